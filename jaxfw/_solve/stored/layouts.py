"""Which class a stored node becomes.

A stored node lists its own fields. A public class is found by its public name, and fields that it
has gained since take their defaults. A private class may be gone, so its node can always load as a
frozen `Record` of those fields.
"""

import collections
import dataclasses
import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxfw._base.pytree import Packed
from jaxfw._core.history import History
from jaxfw._core.state import State
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Oracle, as_oracle
from jaxfw.methods import Method
from jaxfw.methods.default import default_method

TODAYS_TYPES: set[type] = set()
"""The pytree nodes of the modules that have been imported."""
TODAYS_HELPERS: set[type] = set()
"""Their other classes, whose instances may sit in static fields."""
ON_NEW_STAND_IN: list[Callable[[type], None]] = []
"""Makes a stand-in writable in its turn, for a function that wraps a loaded one."""


class Layout(NamedTuple):
    """A class, as far as a stored file knows it."""

    name: str
    """For a public class its path, such as lmo.Simplex. For another, only a label."""
    role: str
    """Either "public", or if private "tuple", "context", "wrapper", "method" or "record"."""
    children: tuple[str, ...]
    static: tuple[str, ...]


class Record:
    """The fields of a private class of another release."""

    layout: Layout

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


class _Wrapper(Record):
    """Held a user's plain object as an oracle."""


class _Context(Record):
    """The oracle and the method of a `Solution`: their numbers, and apart from those the rest."""

    numbers: list
    remainder: tuple

    def unpack(self) -> Any:
        (structure, others), numbers = self.remainder, iter(self.numbers)
        # A record among the leaves boxes an object that has no hash.
        others = (_only_field(other) if isinstance(other, Record) else other for other in others)
        parts = structure.unflatten(next(numbers) if other is None else other for other in others)
        return jax.tree.map(
            lambda node: as_oracle(_only_field(node)) if isinstance(node, _Wrapper) else node,
            parts,
            is_leaf=lambda node: isinstance(node, _Wrapper),
        )


class _Driver(Record, Method):
    """The method of a problem form, which may have run an inner one."""

    def decompose(self, lmo: Any, state: State) -> tuple[Array, Tree]:
        if "inner" not in vars(self):
            return super().decompose(lmo, state)
        return (vars(self)["inner"] or default_method(lmo)).decompose(lmo, state)


_BASES = {"context": _Context, "wrapper": _Wrapper, "method": _Driver, "record": Record}


def _only_field(record: Record) -> Any:
    (value,) = vars(record).values()
    return value


def is_stand_in(cls: type) -> bool:
    """Whether a class was made for a stored layout."""
    return isinstance(vars(cls).get("layout"), Layout)


def holds_stand_ins(structure: Any) -> bool:
    node = structure.node_data()
    return bool(node) and (is_stand_in(node[0]) or any(map(holds_stand_ins, structure.children())))


@functools.cache
def public_types() -> dict[str, type]:
    """Every class that jaxfw hands out, by its path. This imports the modules that define them."""

    def under(module: ModuleType, prefix: str) -> dict[str, type]:
        found: dict[str, type] = {}
        for name in module.__all__:
            if isinstance(value := getattr(module, name), ModuleType):
                found |= under(value, f"{prefix}{name}.")
            elif isinstance(value, type):
                found[prefix + name] = value
        return found

    return {"History": History} | under(importlib.import_module("jaxfw"), "")


@functools.cache
def layout_of(cls: Any) -> Layout:
    if is_stand_in(cls):
        return cls.layout
    static: tuple[str, ...]
    if issubclass(cls, tuple):
        role, children, static = "tuple", cls._fields, ()
    else:
        fields = dataclasses.fields(cls)
        static = tuple(field.name for field in fields if field.metadata.get("static"))
        children = tuple(field.name for field in fields if field.name not in static)
        role = "context" if cls is Packed else "method" if issubclass(cls, Method) else "record"
        role = "wrapper" if cls is type(as_oracle(_PlainOracle())) else role
    path = next((path for path, public in public_types().items() if public is cls), None)
    return Layout(path or cls.__name__, "public" if path else role, children, static)


class _PlainOracle:
    argmin = Oracle.argmin


def class_for(layout: Layout, *, private_as_records: bool) -> type:
    """Today's class for a stored node if it has the same leaves, else a stand-in."""
    if layout.role == "public":
        if (cls := public_types().get(layout.name)) is None:
            raise ValueError(f"This export holds fw.{layout.name}, which needs a newer jaxfw.")
        today, stored = layout_of(cls), {*layout.children, *layout.static}
        if lost := stored - {*today.children, *today.static}:
            raise ValueError(
                f"This export holds a fw.{layout.name} with {', '.join(sorted(lost))}, which needs "
                "a newer jaxfw."
            )
        new = _defaults(cls, stored)
        children = tuple(name for name in today.children if name in stored or new[name] is not None)
        return cls if children == layout.children else stand_in(layout, cls)
    if not private_as_records:
        public_types()
        alike = [cls for cls in TODAYS_TYPES if layout_of(cls)[1:] == layout[1:]]
        named = [cls for cls in alike if cls.__name__ == layout.name]
        if not layout.children and not named:
            alike = [cls for cls in TODAYS_HELPERS if _is_helper_for(cls, layout)]
        if len(found := named or alike) == 1:
            return found[0]
    return stand_in(layout)


def _is_helper_for(cls: type, layout: Layout) -> bool:
    fields = tuple(getattr(cls, "__dataclass_fields__", layout.static))
    return (cls.__name__, fields) == (layout.name, layout.static)


@functools.cache
def stand_in(layout: Layout, public: type | None = None) -> type:
    """A pytree node with the stored fields: a record, or a subclass of the public class."""
    label = layout.name.rpartition(".")[2]
    base: Any = public or _BASES.get(layout.role) or collections.namedtuple(label, layout.children)
    cls = type(label, (base,), {"layout": layout, "__module__": __name__})
    for register in ON_NEW_STAND_IN:
        register(cls)
    if layout.role == "tuple":
        return cls

    def flatten(node: Any) -> tuple[list, tuple]:
        keyed = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in layout.children]
        return keyed, tuple(getattr(node, name) for name in layout.static)

    def unflatten(static: tuple, children: Any) -> Any:
        names = layout.static + layout.children
        return build(cls, dict(zip(names, (*static, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def build(cls: Any, fields: dict[str, Any]) -> Any:
    """An instance with these fields, and defaults for the others. No constructor runs."""
    if issubclass(cls, tuple):
        return cls(**fields)
    node = object.__new__(cls)
    vars(node).update(_defaults(cls, set(fields)), **fields)
    return node


def _defaults(cls: Any, given: set[str]) -> dict[str, Any]:
    if issubclass(cls, tuple):
        return {name: cls._field_defaults[name] for name in cls._fields if name not in given}
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return {
        field.name: field.default_factory() if callable(field.default_factory) else field.default
        for field in fields
        if field.name not in given
    }
