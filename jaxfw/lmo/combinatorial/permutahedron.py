"""The permutahedron."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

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
        weights = self._weights_for(x)
        # No j entries may sum to more than the j largest weights.
        excess = jnp.cumsum(jnp.sort(tree.ravel(x))[::-1] - weights)
        slack = feasibility_slack(x) * jnp.ptp(weights) + face_slack(x) * jnp.abs(weights).sum()
        return jnp.all(excess <= slack) & (excess[-1] >= -slack)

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
        nearest = isotonic.onto_permutahedron(entries[order], self._weights_for(y))
        return tree.unravel(isotonic.unsort(nearest, order), y)

    def _weights_for(self, x: Tree) -> Array:
        return jnp.asarray(self.weights).astype(tree.real_dtype(x))
