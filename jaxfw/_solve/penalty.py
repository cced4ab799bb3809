"""The rules by which rounds with a quadratic penalty set that penalty, and their own accuracy.

The penalty is (ρ/2)·r² for a distance r in the space of x: between two blocks of an intersection,
or from x to a constraint. So ρ is a curvature, and follows the scales of f and of x.
"""

import jax.numpy as jnp
from jax import Array

from jaxfw._base.status import Status
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.norms import euclidean

_PROBE = 1e-3  # of the way to the vertex, over which the curvature is measured
_GROWTH = 4  # of ρ; the next round then starts near enough to its minimum


def first_penalty(problem: Problem, state: State, size: Array) -> Array:
    """A ρ that matches the slope of f over a region of this size, or its curvature across it."""
    probe = tree.scale(_PROBE, tree.sub(problem.vertex(state), state.x))
    _, grad = problem.objective.evaluate(tree.add(state.x, probe))
    curvature = tree.divide(euclidean(tree.sub(grad, state.grad)), euclidean(probe))
    slope = euclidean(state.grad) / size
    rho = jnp.maximum(slope, jnp.where(jnp.isfinite(curvature), curvature, 0))
    return jnp.where(rho > 0, rho, 1 / size)


def next_penalty(rho: Array, inner: State, gap: Array, slow: Array, may_fall: bool = True) -> Array:
    """ρ after a round that ended at `inner`, and may have been `slow` to close the distance.

    The whole `gap` is the round's own plus the price of that distance. A higher ρ lowers the price,
    but makes the round harder and its rounding errors larger. It may fall only if multipliers take
    over.
    """
    too_far = inner.gap < gap / 2
    rises = too_far & slow & (inner.status != Status.MAX_STEPS.value)
    falls = ~too_far & (inner.status != Status.CONVERGED.value) & may_fall
    return jnp.where(rises, _GROWTH * rho, jnp.where(falls, rho / 2, rho))


def first_tolerance(gap: Array) -> Array:
    """For the first round, from the gap at its start."""
    return gap / 100


def next_tolerance(tolerance: Array, inner: State, gap: Array) -> Array:
    """Tighter after each round that met its own, and well below the whole gap."""
    solved = inner.status == Status.CONVERGED.value
    return jnp.where(solved, jnp.minimum(tolerance / 2, gap / 10), tolerance)
