"""A point well inside the region, for an objective that is not finite on its boundary."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.status import Status
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels.matrices import noise
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw.lmo.abilities import Centre, supports

_KINDS = 3  # of directions: up and down in the entries that have not varied, and at random
_MAX_MISSES = 2 * _KINDS  # calls in a row that vary no further entry


def from_projections(problem: Problem, state: State) -> State:
    """At the mean of the projections of 0 and of two far points on the diagonal.

    That is the centre of a simplex, a ball or the Birkhoff polytope, and has full rank in the
    spectraplex. An oracle may know a better one.
    """
    lmo, x = problem.region(state.x), state.x
    if supports(lmo, Centre):
        return state.replace(x=lmo.centre(x))
    ones = 0 * as_vector(x) + 1  # sharded like x, which a constant would not be
    reach = jnp.abs(ones * as_vector(lmo.argmin(from_vector(-ones, x)))).max()
    levels = jnp.stack([0 * reach, -reach, reach])
    points = lax.map(lambda level: as_vector(lmo.project(from_vector(level * ones, x))), levels)
    return state.replace(x=from_vector(points.mean(0), x))


class _Average(NamedTuple):
    state: State
    mean: Array
    varied: Array
    """Whether an entry differs between two of the vertices."""
    vertices: Array
    misses: Array
    kind: Array


def from_vertices(problem: Problem, state: State) -> State:
    """At a mean of vertices, among which each entry that can vary does.

    So no bound on an entry is tight there unless it is everywhere, and seldom any other constraint.
    """
    lmo, x = problem.region(state.x), state.x

    def add_vertex(last: _Average) -> _Average:
        state = last.state
        random = noise(last.mean.shape, state.oracle_calls, last.mean.dtype)
        push = jnp.where(last.varied, 0, 1 + random / 2)
        costs = jnp.stack([-push, push, random])[last.kind % _KINDS]
        answer: Any = problem.search(
            from_vector(costs, x), state.oracle_memory, x, jnp.full_like(state.gap, jnp.inf)
        )
        vertex = as_vector(lmo.expand(answer.atom, x))
        # An oracle may have no answer for arbitrary costs, as in a graph with cycles.
        usable = (answer.status == Status.RUNNING.value) & jnp.isfinite(vertex).all()
        varied = last.varied | (usable & (last.vertices > 0) & (vertex != last.mean))
        is_new = jnp.any(varied != last.varied) | (usable & (last.vertices == 0))
        vertices = last.vertices + usable.astype(jnp.int32)
        mean = last.mean + (vertex - last.mean) / vertices.astype(vertex.dtype)
        return _Average(
            state.replace(oracle_calls=state.oracle_calls + 1),
            jnp.where(usable, jnp.where(last.vertices > 0, mean, vertex), last.mean),
            varied,
            vertices,
            jnp.where(is_new, 0, last.misses + 1),
            jnp.where(is_new, last.kind, last.kind + 1),
        )

    start, zero = as_vector(x), jnp.int32(0)
    first = _Average(state, start, jnp.zeros_like(start, bool), zero, zero, zero)
    end = lax.while_loop(lambda last: last.misses < _MAX_MISSES, add_vertex, first)
    return end.state.replace(x=from_vector(end.mean, x))
