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

_MOST_ENTRIES = 2**22  # of the basis
_PATIENCE = 4  # pushes in a row that find nothing new
_WEAKEST_PUSH = 1e-8  # a linear programming solver would overlook less


@pytree
class Point:
    """A solution within one block."""

    x: Array
    grad: Array
    gap: Array
    step: Array
    """η: about the inverse of the objective's curvature."""
    eps: float = static()


class Face(NamedTuple):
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


def find_face(
    argmin: Callable[[Array], Array],
    in_face: Callable[[Array, Array], Array] | None,
    point: Point,
    *,
    curved: bool,
) -> Face:
    """With `in_face`, a vertex that ties within the error of g counts only if x leans on it."""
    x, g, eps = point.x, point.grad, point.eps
    capacity = min(x.size, max(64, _MOST_ENTRIES // x.size))

    def noise(seed: Array | int) -> Array:
        return matrices.noise(x.shape, seed, x.dtype)

    ends = lax.map(argmin, jnp.stack([noise(0), -noise(0)]))
    # An oracle may have no answer for arbitrary costs, as in a graph with cycles.
    diameter = jnp.where(tree.all_finite(ends), _length(ends[0] - ends[1]), _length(x))
    rounding = eps ** (2 / 3) * (diameter + _length(x))
    # A push must outweigh the error of g along the face, but no true difference of costs.
    scale = _length(g) + diameter / point.step
    error = jnp.clip(tree.divide(point.gap, scale * diameter), eps, 1)
    strength = jnp.where(scale > 0, scale * jnp.maximum(error**0.75, _WEAKEST_PUSH), 1)

    def best(costs: Array) -> Array:
        return argmin(costs) if in_face is None else in_face(costs, x)

    def probe(breaker: Array) -> tuple[Array, Array]:
        """The vertex, and how far the push has merely bent it."""
        if not curved:
            return best(g + breaker), jnp.zeros_like(rounding)
        vertex, bend = jax.jvp(argmin, (g + breaker,), (breaker,))
        return vertex, _length(bend)

    def left_out(basis: Array, first: Array) -> tuple[Array, Array]:
        """The part of x outside what has been found, and whether it exceeds the error of x."""
        rest = across(basis, x - first)
        return rest, _length(rest) > jnp.sqrt(point.gap * point.step) + rounding

    def explore(carry: tuple) -> tuple:
        breakers, basis, edges, first, blur, found, misses, rounds = carry
        # A push that finds nothing is tried once more, reversed.
        push = jnp.where(misses % 2 == 0, strength, -strength) * noise(rounds - misses % 2)
        if not curved:
            # The face holds x, and a push that makes x cheaper than v₀ is sure to find a vertex.
            rest, missing = left_out(basis, first)
            unit = tree.divide(rest, _length(rest))
            aimed = -(strength + 2 * jnp.maximum(tree.vdot(g, unit), 0)) * unit
            push = jnp.where(missing & (misses == _PATIENCE - 1), aimed, push)
        # Taking out g's own slope along the known part keeps the ties there exact.
        breaker = across(basis, g + push) - g
        vertex, bend = probe(breaker)
        first, blur = jnp.where(found == 0, vertex, first), jnp.maximum(blur, bend)
        rise = across(basis, across(basis, vertex - first))
        new = (found == 0) | (_length(rise) > rounding + 8 * blur)
        row = jnp.where(new & (found > 0), found - 1, capacity)
        basis = basis.at[row].set(tree.divide(rise, _length(rise)), mode="drop")
        edges = edges.at[row].set(matmul(basis, vertex - first), mode="drop")
        breakers = breakers.at[jnp.where(new, found, capacity + 1)].set(breaker, mode="drop")
        found, misses = found + new.astype(jnp.int32), jnp.where(new, 0, misses + 1)
        return breakers, basis, edges, first, blur, found, misses, rounds + 1

    def unfinished(carry: tuple) -> Array:
        *_, found, misses, _ = carry
        return (misses < _PATIENCE) & (found <= min(capacity + 1, x.size))

    def rows(count: int) -> Array:
        return jnp.broadcast_to(jnp.zeros_like(x), (count, x.size))

    zero, identity = jnp.zeros_like(rounding, jnp.int32), jnp.eye(capacity, dtype=x.dtype)
    start = rows(capacity + 1), rows(capacity), identity, x, 0 * rounding, zero, zero, zero + 1
    breakers, basis, edges, first, _, found, _, _ = lax.while_loop(unfinished, explore, start)

    used = jnp.arange(capacity + 1, dtype=jnp.int32) < found
    breakers = jnp.where(used[:, None], breakers, breakers[:1])
    known = fits = found <= capacity + 1
    if curved:
        # A lone vertex has no tie to break, and is more accurate unbent.
        breakers = jnp.where(found == 1, 0, breakers)
    else:
        # A polytope's vertex stays or jumps. One that creeps belongs to a curved region.
        crept = _length(best(g + breakers[0] + strength / 64 * noise(0)) - first)
        shortest = jnp.where(used[1:], jnp.abs(jnp.diagonal(edges)), jnp.inf).min()
        known &= (found == 1) | (crept <= eps * _length(first) * 16) | (crept > shortest / 4)
        known &= ~left_out(basis, first)[1]
    face = Face(breakers, basis, edges, x, fits, known)
    return face._replace(weights=face.weight_change(x - first).at[0].add(1))


def across(basis: Array, vector: Array) -> Array:
    """The part of the vector that is orthogonal to the rows."""
    return vector - matmul(matmul(basis, vector), basis)


def _length(vector: Array) -> Array:
    """The Euclidean norm, where the squares would overflow."""
    unit, size = matrices.normalised(vector)
    return size * tree.norm(unit)
