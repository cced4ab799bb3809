"""The arguments of a compiled program, sorted into numbers and the user's own objects."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxfw._base.checks import is_from
from jaxfw._base.programs.array_likes import call_with_arrays
from jaxfw._base.programs.fingerprint import describe
from jaxfw._base.programs.hoisting import Hoisted, hoist
from jaxfw._base.pytree import Packed, is_traceable, pytree

Answerer = Callable[[int, tuple, dict], Any]
"""From the place of a function among the objects, and its arguments, to its result."""


class Role(enum.Enum):
    """What a leaf that is no number is to a program."""

    VALUE = enum.auto()
    """A string, a flag or the like."""
    FUNCTION = enum.auto()
    ORACLE = enum.auto()
    PART = enum.auto()
    """A method or a step rule."""
    DATA = enum.auto()
    """Anything else, such as a DataFrame."""

    @classmethod
    def of(cls, leaf: Any) -> "Role":
        kind = type(leaf)
        if isinstance(leaf, bool | str | bytes | enum.Enum | np.dtype):
            return cls.VALUE
        if hasattr(kind, "__array__") or hasattr(kind, "nnz"):  # these have an `argmin` too
            return cls.DATA
        if hasattr(leaf, "argmin"):
            return cls.ORACLE
        is_rule = hasattr(leaf, "init") and hasattr(leaf, "update")
        if is_rule or any(is_from(base, "jaxfw") for base in kind.__mro__):
            return cls.PART
        return cls.FUNCTION if callable(leaf) else cls.DATA


@dataclasses.dataclass(frozen=True)
class Placeholder:
    """Stands for one of the user's objects, by its place among them."""

    place: int


@dataclasses.dataclass(frozen=True)
class StandIn(Placeholder):
    """What a program calls in place of a user's function."""

    answer: Answerer = dataclasses.field(repr=False)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.answer(self.place, args, keywords)


class Use(NamedTuple):
    """One way in which a program calls a function: all that it takes to trace it again."""

    place: int
    structure: Any
    others: tuple
    """For each leaf of the arguments: None for a number, else its placeholder or its value."""
    types: tuple
    precision: Any
    mesh: Any


class Arguments:
    """Pytrees, taken apart."""

    def __init__(self, args: tuple) -> None:
        self.has_own_oracle = self._has_host = False
        self._for_host: set[int] = set()
        leaves, self._structure = jax.tree.flatten(args, is_leaf=self._is_function)
        if any(map(_binds_arguments, leaves)):
            leaves, self._structure = jax.tree.flatten(_opened(args), is_leaf=self._is_function)
        self._are_numbers = tuple(map(is_traceable, leaves))
        # For an array that it has seen before, JAX may reuse an old float32 copy. A view is new.
        numbers = (leaf for leaf in leaves if is_traceable(leaf))
        self.numbers = [leaf.view() if type(leaf) is np.ndarray else leaf for leaf in numbers]
        self._objects = [leaf for leaf in leaves if not is_traceable(leaf)]
        self._roles = [Role.DATA if id(o) in self._for_host else Role.of(o) for o in self._objects]
        self.has_functions = Role.FUNCTION in self._roles
        kinds = (
            value if role is Role.VALUE else role if role is Role.FUNCTION else type(value)
            for value, role in zip(self._objects, self._roles, strict=True)
        )
        self.shape = self._structure, self._are_numbers, tuple(kinds)

    def rebuilt(self, numbers: Iterable, answer: Answerer, uses: Iterable[Use] = ()) -> tuple:
        """The pytrees with these numbers, and without the objects that only functions see."""
        hidden = self._hidden(uses)

        def stand_in(place: int) -> Any:
            if self._roles[place] is Role.FUNCTION:
                return StandIn(place, answer)
            return Placeholder(place) if place in hidden else self._objects[place]

        numbers, objects = iter(numbers), map(stand_in, range(len(self._objects)))
        leaves = (next(numbers if is_number else objects) for is_number in self._are_numbers)
        return jax.tree.unflatten(self._structure, leaves)

    def key_of_objects(self, uses: Iterable[Use]) -> Hashable:
        """For those that the program itself sees: parts by their attributes, data by identity."""
        hidden = self._hidden(uses)
        return tuple(
            describe(getattr(value, "__dict__", value) if role is Role.PART else value)
            for place, (value, role) in enumerate(zip(self._objects, self._roles, strict=True))
            if place not in hidden and role in (Role.PART, Role.DATA)
        )

    def use(self, place: int, args: tuple, keywords: dict) -> tuple[Use, list]:
        """A call to a function, as its kind and its numbers."""
        leaves, structure = jax.tree.flatten((args, keywords))
        numbers = [leaf for leaf in leaves if is_traceable(leaf)]
        others = tuple(None if is_traceable(leaf) else self._placed(leaf) for leaf in leaves)
        context = jax.default_matmul_precision.value, jax.sharding.get_abstract_mesh()
        return Use(place, structure, others, tuple(map(jax.typeof, numbers)), *context), numbers

    def traced(self, use: Use) -> tuple[Hoisted, list]:
        """What the function does today, with the constants that it reads."""

        def function(*numbers: Any) -> Any:
            supply = iter(numbers)
            leaves = (next(supply) if other is None else other for other in use.others)
            return self.answer(use.place, *use.structure.unflatten(leaves))

        with jax.default_matmul_precision(use.precision), jax.sharding.use_abstract_mesh(use.mesh):
            return hoist(function, use.types)

    def answer(self, place: int, args: tuple, keywords: dict) -> Any:
        """Call the function itself."""
        return call_with_arrays(self._objects[place], *self._live((args, keywords)))

    def without_objects(self, result: Any) -> Any:
        """A program's result, which other calls will share, with placeholders."""
        return _within_packed(functools.partial(jax.tree.map, self._placed), result)

    def with_objects(self, result: Any) -> Any:
        """The inverse of `without_objects`, with the objects of this call."""
        return _within_packed(self._live, result)

    def _is_function(self, node: Any) -> bool:
        if is_from(type(node), "jaxfw"):
            if getattr(node, "calls_the_host", False):
                self._has_host, passed = True, jax.tree.leaves(getattr(node, "args", ()))
                self._for_host.update(id(leaf) for leaf in passed if callable(leaf))
            return False
        if type(node) in (tuple, list, dict, float, int, type(None)):
            return False
        self.has_own_oracle |= Role.of(node) is Role.ORACLE
        return isinstance(node, Partial)

    def _hidden(self, uses: Iterable[Use]) -> set[int]:
        """The data that functions are passed. NumPy code gets the objects themselves."""
        passed = {o.place for use in uses for o in use.others if isinstance(o, Placeholder)}
        return set() if self._has_host else {i for i in passed if self._roles[i] is Role.DATA}

    def _placed(self, leaf: Any) -> Any:
        if isinstance(leaf, Placeholder):
            return Placeholder(leaf.place)
        places = (i for i, value in enumerate(self._objects) if value is leaf)
        return leaf if isinstance(leaf, bool | str) else next(map(Placeholder, places), leaf)

    def _live(self, tree: Any) -> Any:
        """With the user's own objects."""

        def live(node: Any) -> Any:
            if isinstance(node, _Opened):
                func, args, keywords = self._live((node.func, node.args, node.keywords))
                return Partial(func.func, *args, **keywords)
            return self._objects[node.place] if isinstance(node, Placeholder) else node

        return jax.tree.map(live, tree, is_leaf=lambda node: isinstance(node, _Opened))


@pytree
class _Opened:
    """A `Partial` whose function is a leaf, so that its numbers are traced like any others."""

    func: Any
    args: tuple
    keywords: dict

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.func(*self.args, *args, **self.keywords | keywords)


def _binds_arguments(node: Any) -> bool:
    return isinstance(node, Partial) and bool(node.args or node.keywords)


def _opened(tree: Any) -> Any:
    def opened(node: Any) -> Any:
        if not _binds_arguments(node):
            return node
        return _Opened(Partial(node.func), *_opened((node.args, node.keywords)))

    return jax.tree.map(opened, tree, is_leaf=lambda node: isinstance(node, Partial))


def holds_objects(result: Any) -> bool:
    """Whether `with_objects` may have anything to put back."""
    return any(map(_holds_objects, jax.tree.leaves(result, is_leaf=_holds_objects)))


def _holds_objects(node: Any) -> bool:
    return isinstance(node, Packed) and any(other is not None for other in node.remainder[1])


def _within_packed(change: Callable[[Any], Any], result: Any) -> Any:
    def repacked(node: Any) -> Any:
        return Packed.of(change(node.unpack())) if _holds_objects(node) else node

    return jax.tree.map(repacked, result, is_leaf=_holds_objects)
