"""A trial point, judged by the nonmonotone test of Zhang and Hager (2004)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree

_FORGETTING = 0.85
_SHORTER = 0.4
_MAX_REJECTIONS = 64


class Pace(NamedTuple):
    """What one corrective step tells the next."""

    curvature: Array
    """μ, the inverse of the step length."""
    headroom: Array
    """How far f may rise: a running average of past values, less the present one."""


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
    headroom: Array
    least_curvature: Array
    """Below this μ, x would be lost in the rounding of x − ∇f/μ."""

    def is_last(self, rejections: Array) -> Array:
        """Whether the step ends here, after so many rejected trials."""
        return self.accepted | self.futile | (rejections >= _MAX_REJECTIONS)

    def shorter(self) -> Tree:
        """The next move to try. It stays off the bounds, where f may be infinite."""
        share = jnp.clip(tree.divide(self.slope, self.bend), 1e-4, _SHORTER)
        return tree.scale(jnp.where(self.finite & (self.bend > 0), share, _SHORTER), self.s)

    def pace(self, curvature: Array) -> Pace:
        limits = jnp.finfo(curvature.dtype)
        least = jnp.maximum(self.least_curvature, 16 * limits.tiny)
        curvature = jnp.where(curvature > least, curvature, least)
        return Pace(jnp.minimum(curvature, limits.max), self.headroom)


def attempt(problem: Problem, state: State, point: Tree, headroom: Array) -> tuple[State, Trial]:
    """Move to the point if f stays below its recent average there."""
    x, g, eps = state.x, state.grad, tree.epsilon(state.x)
    value, grad = problem.objective.evaluate(point)
    s, y = tree.sub(point, x), tree.sub(grad, g)
    rise, length, bend, size, steepness, terms = tree.vdots(
        (g, s), (s, s), (s, y), (x, x), (g, g), (tree.absolute(g), tree.absolute(x))
    )

    # Near a minimum the two values agree to rounding, and the slopes give a better answer.
    change = value - state.value
    hidden = (jnp.abs(change) <= 8 * eps * jnp.abs(state.value)) | (length <= 64 * eps * size)
    change = jnp.where(hidden, rise + bend / 2, change)
    # Any non-finite entry of the gradient shows in the bend.
    finite, noise = jnp.isfinite(value) & jnp.isfinite(bend), 4 * eps * terms
    accepted = finite & (change <= headroom + noise - 1e-4 * jnp.abs(rise))
    futile = ~(rise <= noise) | (finite & (length <= 16 * eps**2 * size))
    left = _FORGETTING * jnp.maximum(headroom - change, 0)
    headroom = jnp.where(accepted & jnp.isfinite(left), left, headroom)

    there = state.replace(x=point, value=value, grad=grad, certified=jnp.array(False))
    state = tree.where(accepted, there, state).replace(gradient_calls=state.gradient_calls + 1)
    least = eps**0.75 * jnp.sqrt(tree.divide(steepness, size + length))
    least = jnp.where(jnp.isfinite(least), least, 0)
    return state, Trial(s, y, -rise, length, bend, finite, accepted, futile, headroom, least)
