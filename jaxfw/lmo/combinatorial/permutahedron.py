"""The permutahedron."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._base.pytree import assign, pytree
from jaxfw._base.status import Status
from jaxfw._kernels import isotonic, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import CompactOracle, Requirement, face_slack, feasibility_slack
from jaxfw.lmo.inputs import as_falling_weights, require_entries


@pytree
class Permutahedron(CompactOracle):
    """The convex hull of all orderings of the vector `weights`.

    The lowest cost gets the largest weight. An atom holds the rank of each entry.

    >>> fw.lmo.Permutahedron([1, 2, 3]).argmin(jnp.array([0.5, -1.0, 2.0]))
    Array([2., 3., 1.], dtype=float64)
    """

    weights: Any

    def __post_init__(self) -> None:
        assign(self, weights=as_falling_weights(self.weights, "Permutahedron"))
        super().__post_init__()

    def requirements(self) -> Iterator[Requirement]:
        message = "a weight is infinite or NaN. Give finite weights."
        yield Requirement(abs(self.weights) < np.inf, message, Status.ORACLE_FAILED)

    def validate(self, x: Tree) -> None:
        require_entries(x, len(self.weights), "Permutahedron", "weights")

    def contains(self, x: Tree) -> Array:
        x = tree.as_inexact(x)
        entries, weights = jnp.sort(tree.ravel(x))[::-1], self._weights_for(x)
        # Given the total, either side implies the other, but only to the rounding of its own terms.
        sides = ((entries, weights), (-entries[::-1], -weights[::-1]))
        excess = jnp.stack([_excess(*side, x) for side in sides])
        return jnp.all(excess <= 0) & tree.all_finite(x)

    def argmin_atom(self, direction: Tree) -> Array:
        order = isotonic.falling_order(-tree.ravel(direction))
        return isotonic.unsort(jnp.arange(len(order), dtype=jnp.int32), order)

    def expand(self, atom: Array, like: Tree) -> Tree:
        return tree.unravel(self._weights_for(like)[atom], like)

    def project(self, y: Tree) -> Tree:
        y = tree.as_inexact(y)
        self.validate(y)
        entries = tree.ravel(y)
        order = isotonic.falling_order(entries)
        weights = self._weights_for(y)
        nearest = isotonic.onto_permutahedron(entries[order], weights)
        # Small entries that share a pool with large ones have the rounding of those.
        nearest -= _overshoot(nearest, weights, y)
        nearest += _overshoot(-nearest[::-1], -weights[::-1], y)[::-1]
        return tree.unravel(isotonic.unsort(nearest, order), y)

    def _weights_for(self, x: Tree) -> Array:
        return jnp.asarray(self.weights).astype(tree.real_dtype(x))


def _excess(entries: Array, weights: Array, like: Tree, share: float = 1.0) -> Array:
    """How far the first j entries sum above the first j weights, beyond a share of the slack."""
    terms = jnp.cumsum(jnp.abs(weights))  # where the bound is tight, those of the entries too
    drift = feasibility_slack(like) * jnp.minimum(terms, weights[0] - weights[-1])
    return jnp.cumsum(entries - weights) - share * (face_slack(like) * terms + drift)


def _overshoot(entries: Array, weights: Array, like: Tree) -> Array:
    """What to take from each entry, so that every sum is well within its slack."""
    excess = _excess(*lax.stop_gradient((entries, weights)), like, share=0.25)
    return jnp.diff(lax.cummax(jnp.maximum(excess, 0)), prepend=jnp.zeros(1, excess.dtype))
