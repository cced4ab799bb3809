"""The step length of Barzilai and Borwein, with the nonmonotone test of Zhang and Hager (2004).

    try x⁺ ← project(x − ∇f(x)/μ), with s = x⁺ − x and y = ∇f(x⁺) − ∇f(x)
    if f(x⁺) is below a running average of f:  x ← x⁺,  μ ← ⟨s, y⟩/⟨s, s⟩
    else:                                      raise μ

The caller projects, so the same stepper serves vectors and factored matrices.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.matrices import widen
from jaxfw._kernels.tree import Tree

_FORGETTING = 0.85  # of the average, as Zhang and Hager advise
_SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
_SHORTER = 0.4  # the most that is kept of a rejected move; it then stays off the bounds
_MAX_REJECTIONS = 64  # by then a move has shrunk below any rounding
_VALUE_ULPS = 8  # values that are closer than this cannot be told apart


class Stepper(NamedTuple):
    """What one step tells the next."""

    curvature: Array
    """μ, the inverse of the step length."""
    allowance: Array
    """How far f may rise: the running average of its values, less the present one."""

    @classmethod
    def first(cls, curvature: Array) -> "Stepper":
        usable = (curvature > 0) & (curvature < jnp.inf)
        return cls(jnp.where(usable, curvature, 1), jnp.zeros_like(curvature))


class Trial(NamedTuple):
    """The move s from x to a feasible point, over which the gradient changes by y."""

    s: Tree
    y: Tree
    slope: Array
    """−⟨∇f(x), s⟩."""
    length: Array
    """⟨s, s⟩."""
    bend: Array
    """⟨s, y⟩."""
    finite: Array
    accepted: Array
    futile: Array
    """Whether a shorter move could do no better: this one leads uphill, or is lost in rounding."""
    allowance: Array
    least_curvature: Array
    """Below this μ, x would be lost in the rounding of x − ∇f/μ."""

    def is_last(self, rejections: Array) -> Array:
        """Whether the step ends here, after so many rejected trials."""
        return self.accepted | self.futile | (rejections >= _MAX_REJECTIONS)

    def shorter(self) -> Tree:
        """The next move to try along s: to the minimum of a parabola, within limits."""
        share = jnp.clip(tree.divide(self.slope, self.bend), _SUFFICIENT, _SHORTER)
        return tree.scale(jnp.where(self.finite & (self.bend > 0), share, _SHORTER), self.s)

    def next_stepper(self, last: Stepper, secant: Array) -> Stepper:
        """With the secant's curvature. Where f bends down, the length grows tenfold."""
        mu = last.curvature
        raised = jnp.where(self.finite, jnp.clip(secant, 2 * mu, 100 * mu), 8 * mu)
        return self.stepper(
            jnp.where(self.accepted, jnp.where(self.bend > 0, secant, mu / 10), raised)
        )

    def stepper(self, curvature: Array) -> Stepper:
        """With this μ, as far as the dtype can work with it."""
        limits = jnp.finfo(curvature.dtype)
        least = jnp.maximum(self.least_curvature, 16 * limits.tiny)
        curvature = jnp.where(curvature > least, curvature, least)
        return Stepper(jnp.minimum(curvature, limits.max), self.allowance)


def attempt(
    problem: Problem,
    state: State,
    point: Tree,
    allowance: Array,
    units: Tree = None,
    *,
    wide: bool = False,
) -> tuple[State, Trial]:
    """Move to the point if f stays below its recent average there.

    With `units`, lengths and curvatures are those of x / units.
    `wide` is for one large matrix: its sums are taken in one pass, in float32 at least.
    """
    value, grad = problem.objective.evaluate(point)
    arrays = state.x, state.grad, tree.sub(point, state.x), tree.sub(grad, state.grad)
    (x, g, s, y), eps = map(widen, arrays) if wide else arrays, tree.epsilon(state.x)
    x_in_units, s_in_units, g_in_units = in_units(x, units), in_units(s, units), per_unit(g, units)
    rise, length, bend, size, steepness, terms = tree.vdots(
        (g, s),
        (s_in_units, s_in_units),
        (s, y),
        (x_in_units, x_in_units),
        (g_in_units, g_in_units),
        (tree.absolute(g), tree.absolute(x)),
        rough=wide,
    )

    # Near a minimum the two values agree to rounding, and the slopes give a better answer.
    change, level = (number.astype(rise.dtype) for number in (value - state.value, state.value))
    hidden = jnp.abs(change) <= _VALUE_ULPS * eps * jnp.abs(level)
    change = jnp.where(hidden | (length <= _VALUE_ULPS**2 * eps * size), rise + bend / 2, change)
    # Any non-finite entry of the gradient shows in the bend.
    finite, noise = jnp.isfinite(value) & jnp.isfinite(bend), 4 * eps * terms
    accepted = finite & (change <= allowance + noise - _SUFFICIENT * jnp.abs(rise))
    futile = ~(rise <= noise) | (finite & (length <= 16 * eps**2 * size))
    left = _FORGETTING * jnp.maximum(allowance - change, 0)
    allowance = jnp.where(accepted & jnp.isfinite(left), left, allowance)

    there = state.replace(x=point, value=value, grad=grad, certified=jnp.array(False))
    state = tree.where(accepted, there, state).replace(gradient_calls=state.gradient_calls + 1)
    least = eps**0.75 * jnp.sqrt(tree.divide(steepness, size + length))
    least = jnp.where(jnp.isfinite(least), least, 0)
    return state, Trial(s, y, -rise, length, bend, finite, accepted, futile, allowance, least)


class _Approach(NamedTuple):
    state: State
    trial: Trial
    point: Tree
    rejections: Array
    ended: Array


def approach(
    problem: Problem, state: State, target: Tree, allowance: Array, units: Tree = None
) -> tuple[State, Trial]:
    """Go to the target, or a part of the way, and ask the oracle."""

    def round_(last: _Approach) -> _Approach:
        state, trial = attempt(problem, last.state, last.point, allowance, units)
        point = tree.add(state.x, trial.shorter())
        state = state.replace(blocked=state.blocked | ~trial.finite)
        return _Approach(state, trial, point, last.rejections + 1, trial.is_last(last.rejections))

    blank = tree.zeros_like(jax.eval_shape(lambda: attempt(problem, state, target, allowance)[1]))
    no = jnp.array(False)
    start = _Approach(state.replace(blocked=no), blank, target, jnp.int32(0), no)
    end = lax.while_loop(lambda last: ~last.ended, round_, start)
    moved = end.trial.accepted & (end.trial.length > 0)
    blocked = end.state.blocked | (state.blocked & ~moved)
    return problem.consult(end.state.replace(blocked=blocked)), end.trial


def in_units(move: Tree, units: Tree) -> Tree:
    """A move in these units; None stands for units of 1."""
    return move if units is None else jax.tree.map(operator.truediv, move, units)


def per_unit(gradient: Tree, units: Tree) -> Tree:
    """A gradient in these units."""
    return gradient if units is None else tree.multiply(gradient, units)
