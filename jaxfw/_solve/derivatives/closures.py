"""Functions whose numbers are in plain sight, as `custom_jvp` needs them to be."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxfw._base.pytree import Packed, pytree, replace, static
from jaxfw._kernels.tree import Tree


@pytree
class Closure:
    """`code(numbers, *args)`. Its tangent is a closure with None for each number that is fixed."""

    numbers: list
    code: Callable[..., Any] = static()

    @classmethod
    def of(cls, function: Callable[..., Any], first: Any) -> "Closure":
        """`function` with its first argument bound."""
        packed = Packed.of(first)
        remainder = packed.remainder
        return cls(
            packed.numbers,
            lambda numbers, *args: function(Packed(numbers, remainder).unpack(), *args),
        )

    def __call__(self, *args: Any) -> Any:
        return self.code(self.numbers, *args)

    def hoisted(self, *args: Any) -> "Closure":
        """The same function for arguments of these shapes, with every tracer among its numbers.

        `jax.closure_convert` would miss integer tracers.
        """
        return self.hoisted_with_shapes(*args)[0]

    def hoisted_with_shapes(self, *args: Any) -> tuple["Closure", Any]:
        """`hoisted`, and the shapes of the result."""
        traced, result = jax.make_jaxpr(lambda *a: self(*a), return_shape=True)(*args)
        jaxpr, structure = traced.jaxpr, jax.tree.structure(result)

        def code(numbers: list, *args: Any) -> Any:
            run = jaxpr_as_fun(ClosedJaxpr(jaxpr, numbers))
            return jax.tree.unflatten(structure, run(*jax.tree.leaves(args)))

        return Closure(list(traced.consts), code), result

    def varied(self, tangent: "Closure", use: Callable[["Closure"], Tree]) -> Tree:
        """The derivative of `use(self)` along the tangent; None if no number moves."""
        if not moves(tangent):
            return None
        function, moving = self.by_moving_numbers(tangent, use)
        return jax.jvp(function, (moving,), (jax.tree.leaves(tangent),))[1]

    def by_moving_numbers(self, tangent: "Closure", use: Callable[["Closure"], Tree]) -> tuple:
        """`use(self)` as a function of the numbers that move, and those numbers."""
        slots = [slot for slot, change in enumerate(tangent.numbers) if change is not None]

        def function(moving: list) -> Tree:
            new = dict(zip(slots, moving, strict=True))
            return use(replace(self, numbers=[new.get(*old) for old in enumerate(self.numbers)]))

        return function, [self.numbers[slot] for slot in slots]


def moves(tangent: Tree) -> bool:
    return bool(jax.tree.leaves(tangent))
