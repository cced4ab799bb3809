"""The optimal face of a region that has only `argmin`.

The face is the set of all minimisers of ⟨g, v⟩. The atoms that a method kept may span less, so it
is explored afresh: a slight push of g, across the part found so far, breaks the tie in favour of
a new vertex for as long as there is one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfw._base.pytree import pytree, static
from jaxfw._kernels import matrices, tree
from jaxfw._kernels.tree import matmul

_MOST_ENTRIES, _FEWEST_ROWS = 2**22, 64  # of the basis: 32 MB, unless x itself is huge
_MAX_MISSES = 4  # pushes in a row that find nothing new: two, each in both directions
_WEAKEST_PUSH = 1e-8  # a linear programming solver would overlook less
_BEND_MARGIN = 8  # two bent vertices differ by a few bends, and are still the same one
_NUDGE = 1 / 64  # of a push: so little that a polytope's vertex seldom changes
_SHORTEST_JUMP = 1 / 4  # of the shortest edge: a polytope's vertex moves further, or not at all
_VERTEX_ROUNDING = 16  # in units of the precision: what an oracle's arithmetic may lose


@pytree
class Point:
    """A solution within one block."""

    x: Array
    grad: Array
    gap: Array
    step: Array
    """η: about the inverse of the objective's curvature."""
    eps: float = static()


class OptimalFace(NamedTuple):
    """Affinely independent vertices v₀, …, vₖ, padded with copies of v₀ of weight zero."""

    tie_breakers: Array
    """vᵢ = argmin(g + tie_breakers[i])."""
    basis: Array
    """Orthonormal rows along the face, then rows of zeros."""
    edges: Array
    """Lower triangular: vᵢ − v₀ = edges[i − 1] @ basis."""
    weights: Array
    """x = Σ wᵢvᵢ with Σwᵢ = 1; some may be negative."""
    fits: Array
    """Whether the basis had room for the whole face."""
    known: Array
    """Whether it fits and holds x, and the region has no curvature that autodiff cannot see."""

    def weight_change(self, move: Array) -> Array:
        """The change of weights that moves x this far along the face."""
        others = solve_triangular(self.edges, matmul(self.basis, move), lower=True, trans=1)
        return jnp.concatenate([-others.sum(keepdims=True), others])

    def slopes(self, costs: Array) -> Array:
        """In the basis, the gradient of the affine function with these values at the vertices."""
        return solve_triangular(self.edges, costs[1:] - costs[0], lower=True)


class _Exploration(NamedTuple):
    """The part of the face found so far. The first three are as in `OptimalFace`."""

    tie_breakers: Array
    basis: Array
    edges: Array
    first: Array
    """v₀."""
    bend: Array
    """In a curved region, the furthest that a push has moved a vertex without changing it."""
    found: Array
    misses: Array
    pushes: Array


class _Scales(NamedTuple):
    rounding: Array
    """Points that are closer than this count as one."""
    push: Array
    """A push must outweigh the error of g along the face, but no true difference of costs."""


def find_face(
    argmin: Callable[[Array], Array],
    in_face: Callable[[Array, Array], Array] | None,
    point: Point,
    *,
    curved: bool,
) -> OptimalFace:
    """With `in_face`, a vertex that ties within the error of g counts only if x leans on it."""
    x, g, scales = point.x, point.grad, _scales(argmin, point)
    capacity = min(x.size, max(_FEWEST_ROWS, _MOST_ENTRIES // x.size))
    oracle = argmin if in_face is None else lambda costs: in_face(costs, x)

    def explore(part: _Exploration) -> _Exploration:
        # Taking out g's own slope along the known part keeps the ties there exact.
        breaker = across(part.basis, g + _next_push(part, point, scales, curved)) - g
        if not curved:
            return _with_vertex(part, oracle(g + breaker), breaker, scales)
        vertex, bend = jax.jvp(argmin, (g + breaker,), (breaker,))
        part = part._replace(bend=jnp.maximum(part.bend, _length(bend)))
        return _with_vertex(part, vertex, breaker, scales)

    most = min(capacity + 1, x.size)
    end = lax.while_loop(
        lambda part: (part.misses < _MAX_MISSES) & (part.found <= most),
        explore,
        _nothing_found(x, capacity, scales),
    )
    used = jnp.arange(capacity + 1, dtype=jnp.int32) < end.found
    breakers = jnp.where(used[:, None], end.tie_breakers, end.tie_breakers[:1])
    known = fits = end.found <= capacity + 1
    if curved:
        # A lone vertex has no tie to break, and is more accurate unbent.
        breakers = jnp.where(end.found == 1, 0, breakers)
    else:
        # A polytope's vertex stays or jumps. One that creeps belongs to a curved region.
        moved = _length(oracle(g + breakers[0] + scales.push * _NUDGE * _noise(x, 0)) - end.first)
        stays = moved <= point.eps * _length(end.first) * _VERTEX_ROUNDING
        shortest = jnp.where(used[1:], jnp.abs(jnp.diagonal(end.edges)), jnp.inf).min()
        known &= (end.found == 1) | stays | (moved > _SHORTEST_JUMP * shortest)
        known &= ~_left_out(end, point, scales)[1]
    face = OptimalFace(breakers, end.basis, end.edges, x, fits, known)
    return face._replace(weights=face.weight_change(x - end.first).at[0].add(1))


def _scales(argmin: Callable[[Array], Array], point: Point) -> _Scales:
    x, costs = point.x, _noise(point.x, 0)
    ends = lax.map(argmin, jnp.stack([costs, -costs]))
    # An oracle may have no answer for arbitrary costs, as in a graph with cycles.
    diameter = jnp.where(tree.all_finite(ends), _length(ends[0] - ends[1]), _length(x))
    cost_scale = _length(point.grad) + diameter / point.step
    error = jnp.clip(tree.divide(point.gap, cost_scale * diameter), point.eps, 1)
    # Each power below 1 puts its threshold well above an error, and still far below the scale.
    rounding = point.eps ** (2 / 3) * (diameter + _length(x))
    push = cost_scale * jnp.maximum(error**0.75, _WEAKEST_PUSH)
    return _Scales(rounding, jnp.where(cost_scale > 0, push, 1))


def _nothing_found(x: Array, capacity: int, scales: _Scales) -> _Exploration:
    rows = jnp.broadcast_to(jnp.zeros_like(x), (capacity + 1, x.size))
    edges, zero = jnp.eye(capacity, dtype=x.dtype), jnp.zeros_like(scales.rounding, jnp.int32)
    return _Exploration(rows, rows[1:], edges, x, 0 * scales.rounding, zero, zero, zero + 1)


def _next_push(part: _Exploration, point: Point, scales: _Scales, curved: bool) -> Array:
    """A random push; one that finds nothing is tried once more, reversed."""
    retry = part.misses % 2
    push = jnp.where(retry == 0, scales.push, -scales.push) * _noise(point.x, part.pushes - retry)
    if curved:
        return push
    # The face holds x, and a push that makes x cheaper than v₀ is sure to find a vertex.
    rest, missing = _left_out(part, point, scales)
    unit = tree.divide(rest, _length(rest))
    aimed = -(scales.push + 2 * jnp.maximum(tree.vdot(point.grad, unit), 0)) * unit
    return jnp.where(missing & (part.misses == _MAX_MISSES - 1), aimed, push)


def _with_vertex(
    part: _Exploration, vertex: Array, breaker: Array, scales: _Scales
) -> _Exploration:
    """Add the vertex if it leaves the affine hull of the others, by a step of Gram-Schmidt."""
    first, nowhere = jnp.where(part.found == 0, vertex, part.first), len(part.tie_breakers)
    rise = across(part.basis, across(part.basis, vertex - first))
    new = (part.found == 0) | (_length(rise) > scales.rounding + _BEND_MARGIN * part.bend)
    slot = jnp.where(new, part.found, nowhere)
    row = jnp.where(slot > 0, slot - 1, nowhere)
    basis = part.basis.at[row].set(tree.divide(rise, _length(rise)), mode="drop")
    return part._replace(
        tie_breakers=part.tie_breakers.at[slot].set(breaker, mode="drop"),
        basis=basis,
        edges=part.edges.at[row].set(matmul(basis, vertex - first), mode="drop"),
        first=first,
        found=part.found + new.astype(jnp.int32),
        misses=jnp.where(new, 0, part.misses + 1),
        pushes=part.pushes + 1,
    )


def _left_out(part: _Exploration, point: Point, scales: _Scales) -> tuple[Array, Array]:
    """The component of x outside what has been found, and whether it exceeds the error of x."""
    rest = across(part.basis, point.x - part.first)
    return rest, _length(rest) > jnp.sqrt(point.gap * point.step) + scales.rounding


def _noise(like: Array, seed: Array | int) -> Array:
    return matrices.noise(like.shape, seed, like.dtype)


def across(basis: Array, vector: Array) -> Array:
    """The part of the vector that is orthogonal to the rows."""
    return vector - matmul(matmul(basis, vector), basis)


def _length(vector: Array) -> Array:
    """The Euclidean norm, where the squares would overflow."""
    unit, size = matrices.normalised(vector)
    return size * tree.norm(unit)
