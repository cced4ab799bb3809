"""Lets a package import its modules on first use, so that a solve loads only what it needs."""

import importlib
import sys
from collections.abc import Callable
from typing import Any

from jaxfw._base import old_paths


def on_first_use(
    package: str, names_by_module: dict[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of a package.

    The table gives the names that each module defines, separated by spaces. Any other name in the
    package's `__all__` is a submodule.
    """
    module = sys.modules[package]
    homes = {name: home for home, names in names_by_module.items() for name in names.split()}

    def find(name: str) -> Any:
        if name in homes:
            value = getattr(importlib.import_module(f"{package}.{homes[name]}"), name)
            setattr(module, name, value)
            return value
        if name in vars(module).get("__all__", ()):
            return importlib.import_module(f"{package}.{name}")
        return old_paths.old_name(module, name)

    return find, lambda: sorted({*vars(module), *module.__all__})
