"""Lets `jax.export` serialise a function that takes or returns a `Solution` or a `State`."""

import dataclasses
import functools
import pickle
import sys
from typing import Any

import jax


def register_containers() -> None:
    """Name every dataclass and named tuple of the modules imported so far."""
    for name, module in list(sys.modules.items()):
        if not name.startswith("jaxfw."):
            continue
        for cls in set(filter(lambda value: isinstance(value, type), vars(module).values())):
            if cls.__module__ == name:
                _register(cls, f"{name}.{cls.__qualname__}")


@functools.cache  # JAX refuses a second registration, which reloading the package would make
def _register(cls: type, name: str) -> None:
    if issubclass(cls, tuple):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    elif dataclasses.is_dataclass(cls) and jax.tree_util.is_tree_node(cls):
        jax.export.register_pytree_node_serialization(
            cls, serialized_name=name, serialize_auxdata=_dump, deserialize_auxdata=pickle.loads
        )


def _dump(static_fields: Any) -> bytes:
    try:
        return pickle.dumps(static_fields)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"A Solution holds its oracle and its method, and these cannot be saved: {error}. "
            "Define their functions at the top level of a module, or export a function that "
            "returns arrays, such as (solution.x, solution.gap, solution.status)."
        ) from error
