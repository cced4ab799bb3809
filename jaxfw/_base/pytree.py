"""Frozen dataclasses as pytrees, and trees that hold functions beside their arrays."""

import dataclasses
import operator
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.tree_util import Partial

from jaxfw._base.checks import is_from

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING, **options: Any) -> Any:
    """A field that is part of the tree's structure: a size, a flag or a function."""
    return dataclasses.field(default=default, metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass and register it.

    Unflattening skips the constructor, since JAX rebuilds trees around placeholders that no
    validation would accept.
    """
    cls = dataclasses.dataclass(frozen=True, repr=not _has_written_repr(cls))(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in leaves]
    defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}

    def flatten(node: T) -> tuple[list, tuple]:
        # A pickle from before a field was added finds its default in the class.
        children = [getattr(node, name) for name in leaves]
        return children, tuple([getattr(node, name) for name in fixed])

    def flatten_with_keys(node: T) -> tuple[list, tuple]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple, children: Any) -> T:
        node = object.__new__(cls)
        # A pickled structure may lack the last fields too.
        vars(node).update(defaults)
        vars(node).update(zip(fixed, structure, strict=False))
        vars(node).update(zip(leaves, children, strict=False))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def _has_written_repr(cls: type) -> bool:
    """Whether the class has or inherits a `__repr__` that `dataclass` did not generate."""
    owner = next(base for base in cls.__mro__ if "__repr__" in vars(base))
    options = vars(owner).get("__dataclass_params__")
    return owner is not object and not (options and options.repr)


def replace(node: T, **changes: Any) -> T:
    """A copy with some fields changed, without validating again."""
    if unknown := changes.keys() - vars(node).keys():
        raise TypeError(f"{type(node).__name__} has no field {', '.join(sorted(unknown))}.")
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy


def assign(node: Any, **values: Any) -> None:
    """Store normalised fields from the constructor of a frozen dataclass."""
    vars(node).update(values)


def as_node(value: Any) -> Any:
    """Wrap a plain function so that it can sit in a field that may also hold numbers."""
    if callable(value) and jax.tree_util.all_leaves([value]):
        return Partial(value)
    return as_function(value)


def as_function(value: Any) -> Any:
    """Mark a callable pytree, such as an Equinox module, as a function: elsewhere it is data."""
    if not callable(value) or isinstance(value, Partial) or is_from(type(value), "jaxfw"):
        return value
    return value if jax.tree_util.all_leaves([value]) else Partial(operator.call, value)


class _Opaque:
    """Lets an unhashable object be a `jit` key, by its identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and other.value is self.value


def is_traceable(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def _as_key(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _Opaque(leaf)
    return leaf


@pytree
class Packed:
    """Any tree as one whose leaves are all numbers, so that it can cross JAX transformations."""

    numbers: list
    remainder: Any = static()

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if is_traceable(leaf) else _as_key(leaf) for leaf in leaves)
        numbers = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        return cls(numbers, (structure, others))

    def unpack(self) -> Any:
        structure, others = self.remainder
        supply = iter(self.numbers)
        return structure.unflatten(
            next(supply) if other is None else other.value if isinstance(other, _Opaque) else other
            for other in others
        )
