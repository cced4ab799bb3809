"""What a step rule sees: the objective along a segment, and a step on it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfw._base.pytree import assign, pytree, replace, static
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree

MAX_HALVINGS = 128  # enough to take a step of 1 to the least float32
# In units of the precision: a value of f, and a squared length, each end a long sum.
_VALUE_ROUNDING, _LENGTH_ROUNDING = 8, 64


@pytree
class Step:
    """A step size γ, and what is known at x − γd if `Line.evaluate` has been there.

    A rule that returns an evaluated step saves the solver a gradient.

    >>> float(fw.steps.Step(jnp.array(0.5)).resized(0.25).size)
    0.25
    """

    size: Array
    value: Any = None
    slope: Any = None
    """⟨∇f(x − γd), d⟩: positive while f still falls."""
    grad: Tree = None
    evaluations: Any = 0
    """Gradients spent on the way to this step."""
    blocked: Any = False
    """Whether any of them was outside the domain."""
    proposed: bool = static(True)
    """False for the longest step, which is what the first rule receives."""

    def resized(self, size: ArrayLike) -> "Step":
        """Another size, not yet evaluated."""
        size = jnp.asarray(size).astype(self.size.dtype)
        return Step(size, evaluations=self.evaluations, blocked=self.blocked)

    def at_most(self, size: ArrayLike) -> "Step":
        return self.resized(jnp.minimum(self.size, jnp.asarray(size).astype(self.size.dtype)))

    @property
    def finite(self) -> Array:
        # Any non-finite entry of the gradient shows in the slope.
        return jnp.isfinite(self.value) & jnp.isfinite(self.slope)


@dataclasses.dataclass(frozen=True)
class Line:
    """The objective along x − γd, for 0 ≤ γ ≤ `longest`.

    `count` is the number of steps taken so far, from 0; `value` and `grad` belong to x.

    >>> from jaxfw.testing import line_through
    >>> line = line_through(lambda x: x @ x, jnp.array([1.0, 0.0]), jnp.array([1.0, -1.0]))
    >>> float(line.slope), float(line.evaluate(line.start.resized(0.5)).slope)
    (2.0, 0.0)
    """

    objective: Any
    x: Tree
    direction: Tree
    value: Array
    grad: Tree
    longest: Array
    count: Array
    snap: Callable[[Tree], Tree] | None = None
    """Applied to each point of the line, to clear rounding error at the bounds."""
    slope: Array = dataclasses.field(init=False)
    """⟨∇f(x), d⟩: positive if the line leads downhill."""
    squared_length: Array = dataclasses.field(init=False)
    """‖d‖²."""
    slope_noise: Array = dataclasses.field(init=False)
    """The rounding error of a slope."""
    value_noise: Array = dataclasses.field(init=False)
    """How much it changes f to round x."""
    _negligible: Array = dataclasses.field(init=False)
    """The squared length of a move whose effect on f rounding can hide."""

    def __post_init__(self) -> None:
        x, d, g, eps = self.x, self.direction, self.grad, tree.epsilon(self.x)
        slope, squared_length, size, slope_terms, value_terms = tree.vdots(
            (g, d), (d, d), (x, x), *((tree.absolute(g), tree.absolute(v)) for v in (d, x))
        )
        assign(self, slope=slope, squared_length=squared_length)
        assign(self, _negligible=_LENGTH_ROUNDING * eps * size)
        assign(self, slope_noise=2 * eps * slope_terms, value_noise=4 * eps * value_terms)

    @property
    def start(self) -> Step:
        """The step of size 0, which is evaluated already."""
        zero = jnp.zeros_like(self.longest)
        return Step(zero, self.value, self.slope, self.grad, jnp.int32(0), jnp.array(False))

    def point(self, size: ArrayLike) -> Tree:
        """x − size · d."""
        point = tree.add_scaled(self.x, -jnp.asarray(size), self.direction)
        return point if self.snap is None else self.snap(point)

    def evaluate(self, step: Step) -> Step:
        """The step with its value, slope and gradient; free if it has them."""
        if step.grad is not None:
            return step
        value, grad = self.objective.evaluate(self.point(step.size))
        step = Step(step.size, value, tree.vdot(grad, self.direction), grad, *_tally(step))
        return replace(step, evaluations=step.evaluations + 1, blocked=step.blocked | ~step.finite)

    def stay(self, step: Step) -> Step:
        """`start`, with the tally of `step`."""
        return Step(self.start.size, self.value, self.slope, self.grad, *_tally(step))

    def change(self, step: Step) -> Array:
        """f(x − γd) − f(x) for an evaluated step; infinite outside the domain.

        Near a minimum the two values agree to rounding, and the slopes give a better answer.
        """
        difference = step.value - self.value
        hidden = jnp.abs(difference) <= _VALUE_ROUNDING * tree.epsilon(self.x) * jnp.abs(self.value)
        hidden |= step.size**2 * self.squared_length <= self._negligible
        trapezoid = -step.size * (self.slope + step.slope) / 2
        return jnp.where(step.finite, jnp.where(hidden, trapezoid, difference), jnp.inf)

    def downhill(self, step: Step) -> Step:
        """The step, or none at all if the line does not lead downhill."""
        return step.resized(jnp.where(self.slope > 0, step.size, 0))

    def shrink_until(
        self, acceptable: Callable[[Step], Array], step: Step, factor: ArrayLike = 0.5
    ) -> Step:
        """The first of γ, factor · γ, factor² · γ, … that is acceptable once evaluated, else 0."""
        factor = jnp.asarray(factor).astype(step.size.dtype)

        def attempt(last: Step, size: Array) -> tuple[Step, Array, Array]:
            trial = self.evaluate(last.resized(size))
            return trial, acceptable(trial), factor * size

        return backtrack(self, attempt, self.stay(step), step.size).step


class Attempt(NamedTuple):
    step: Step
    accepted: Array
    guess: Tree
    """What the next attempt goes by."""
    number: Array


def backtrack(line: Line, attempt: Callable[..., tuple], start: Step, guess: Tree) -> Attempt:
    """Repeat `step, accepted, guess = attempt(step, guess)` until it accepts; else stay at x."""

    def again(last: Attempt) -> Attempt:
        step, accepted, guess = attempt(last.step, last.guess)
        return Attempt(step, accepted | (step.size == 0), guess, last.number + 1)

    first = Attempt(start, jnp.array(False), guess, jnp.int32(0))
    end = lax.while_loop(lambda last: ~last.accepted & (last.number < MAX_HALVINGS), again, first)
    return end._replace(step=tree.where(end.accepted, end.step, line.stay(end.step)))


def _tally(step: Step) -> tuple[Array, Array]:
    return jnp.asarray(step.evaluations, jnp.int32), jnp.asarray(step.blocked, bool)
