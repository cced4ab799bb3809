"""Tells `jax.export` how to write and read jaxfw's nodes."""

import dataclasses
import functools
import json
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax

from jaxfw._solve.stored import layouts, plain, version1

_VERSION_2 = "jaxfw.v2"


class _SharedName(str):
    """A name that several classes are written under: to JAX's registry, each copy is another.

    JAX reads a node only if its name is registered. With one name for all, a file still opens when
    its classes have been renamed, or their modules have not been imported.
    """

    __hash__ = object.__hash__
    __eq__ = object.__eq__


def register_module(module: ModuleType) -> None:
    """Make the nodes that a module defines writable."""
    if module.__name__.startswith("jaxfw.applications"):
        return  # they use the public API alone, and their types are the user's to register
    for cls in list(vars(module).values()):
        if not isinstance(cls, type) or cls.__module__ != module.__name__:
            continue
        is_node = dataclasses.is_dataclass(cls) and jax.tree_util.is_tree_node(cls)
        if not is_node and not issubclass(cls, tuple):
            layouts.TODAYS_HELPERS.add(cls)
        elif cls not in layouts.TODAYS_TYPES:
            layouts.TODAYS_TYPES.add(cls)
            _register(cls, _SharedName(_VERSION_2), _read)


def _register(cls: type, name: str, read: Callable[..., Any]) -> None:
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=functools.partial(_write, cls),
        deserialize_auxdata=bytes,
        from_children=read,
    )


def _write(cls: type, static: Any) -> bytes:
    try:
        static = plain.write(() if issubclass(cls, tuple) else static)
    except (TypeError, RecursionError) as error:
        raise TypeError(
            f"A Solution holds its oracle and its method, and these cannot be saved: {error}. "
            "Define their functions at the top level of a module, or export a function that "
            "returns arrays, such as (solution.x, solution.gap, solution.status)."
        ) from error
    return json.dumps([layouts.layout_of(cls), static]).encode()


def _read(data: bytes, children: Any) -> Any:
    layout, static = json.loads(data)
    return plain.Reader().node(layout, static, children)


def _register_reader(name: str, read: Callable[[bytes, Any], Any]) -> None:
    """JAX asks for a class with each name. This one has no instances, so nothing is written."""
    _register(type("Unused", (), {"__slots__": ()}), name, read)


_register_reader(_VERSION_2, _read)
for _name in version1.NODES:
    _register_reader(_name, functools.partial(version1.read_node, _name))
layouts.ON_NEW_STAND_IN.append(lambda cls: _register(cls, _SharedName(_VERSION_2), _read))
