"""A trial point, judged by the nonmonotone test of Zhang and Hager (2004)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.problem import Problem
from jaxfw.state import State

_FORGETTING = 0.85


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
    headroom: Array
    least_curvature: Array
    """Below this μ, x would be lost in the rounding of x − ∇f/μ."""

    def pace(self, curvature: Array) -> Pace:
        limits = jnp.finfo(curvature.dtype)
        least = jnp.maximum(self.least_curvature, 16 * limits.tiny)
        curvature = jnp.where(curvature > least, curvature, least)
        return Pace(jnp.minimum(curvature, limits.max), self.headroom)


def attempt(problem: Problem, state: State, point: Tree, headroom: Array) -> tuple[State, Trial]:
    """Move to the point if f stays below its recent average there, and ask the oracle."""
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
    finite = jnp.isfinite(value) & jnp.isfinite(bend)
    accepted = finite & (change <= headroom + 4 * eps * terms - 1e-4 * jnp.abs(rise))
    left = _FORGETTING * jnp.maximum(headroom - change, 0)
    headroom = jnp.where(accepted & jnp.isfinite(left), left, headroom)

    there = state.replace(x=point, value=value, grad=grad)
    state = tree.where(accepted, there, state).replace(gradient_calls=state.gradient_calls + 1)
    least = eps**0.75 * jnp.sqrt(tree.divide(steepness, size + length))
    least = jnp.where(jnp.isfinite(least), least, 0)
    trial = Trial(s, y, -rise, length, bend, finite, accepted, headroom, least)
    return problem.consult(state), trial
