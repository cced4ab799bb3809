"""The inverse of the atoms' Gram matrix in the objective's curvature, as a product ZZᵀ.

Each column of Z is a change of weights that sums to 0, and the columns are orthonormal in the
curvature. So in their coordinates the Hessian is the identity, and Newton's step for the scores g
is −Z(Zᵀg). Whatever rounding or a change of curvature does to Z, that step leads downhill.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._kernels import tree
from jaxfw._kernels.control import batch_maximum
from jaxfw._kernels.tiled import Tiled

_LEAST_BEND = 0.1  # of the expected one (Powell, 1978): where f is flat, steps grow tenfold
_PIVOT_ULPS = 16  # the rounding of a difference of two curvatures


class Factor(NamedTuple):
    """Z has a row and a column for each known slot. The anchor's come first, before the atoms'."""

    Z: Tiled
    known: Array

    @classmethod
    def empty(cls, weights: Array) -> "Factor":
        return cls(Tiled.zeros(len(weights), weights.dtype), jnp.zeros(len(weights), bool))

    def coordinates(self, scores: Array) -> Array:
        """Zᵀ · scores."""
        return self._times(scores, transposed=True)

    def shift(self, coordinates: Array) -> Array:
        """Z · coordinates."""
        return self._times(coordinates, transposed=False)

    def including(self, slot: Array, edge: Array, products: Array, least: Array) -> "Factor":
        """With a further slot, by a step of Gram and Schmidt.

        `edge` moves weight to it from a known slot, which changes the scores by `products`. What is
        new in it counts as curved by at least `least`, even if it is flat, concave or nothing.
        """
        overlap = self.coordinates(products)
        whole, explained = tree.vdots((edge, products), (overlap, overlap))
        noise = _PIVOT_ULPS * tree.epsilon(edge) * explained
        column = (edge - self.shift(overlap)) / jnp.sqrt(jnp.abs(whole - explained) + noise + least)
        Z = self.Z.bordered((slot + 1) % len(edge), _anchor_first(column))
        return Factor(Z, self.known.at[slot].set(True))

    def excluding(self, slot: Array, coordinates: Array) -> tuple["Factor", Array]:
        """Without a slot; and these coordinates of some scores, in the new columns.

        Householder's reflection leaves one column alone to change that weight, and that one goes.
        """
        size = len(self.known)
        own = jnp.arange(size, dtype=jnp.int32) == slot
        row = jnp.where(self.known, _anchor_last(self.Z.row((slot + 1) % size, size)), 0)
        row = tree.divide(row, tree.norm(row))
        normal = jnp.where(own, row + jnp.where(row < 0, -1, 1).astype(row.dtype), row)
        scaled = normal / jnp.abs(normal[slot])
        reflected = coordinates - tree.vdot(normal, coordinates) * scaled
        Z = self._plus_outer(-self.shift(normal), scaled)
        return Factor(Z, self.known & ~own), jnp.where(own, 0, reflected)

    def fitted(self, shift: Array, coordinates: Array, change: Array) -> "Factor":
        """The BFGS update for a shift with these coordinates, over which the scores changed so."""
        seen = self.coordinates(change)
        expected, bend = tree.vdots((coordinates, coordinates), (coordinates, seen))
        least = _LEAST_BEND * expected
        share = jnp.where(bend < least, tree.divide(expected - least, expected - bend), 1)
        seen, bend = share * seen + (1 - share) * coordinates, jnp.maximum(bend, least)
        right = tree.divide(jnp.sqrt(tree.divide(bend, expected)) * coordinates - seen, bend)
        return self._replace(Z=self._plus_outer(shift, right))

    def _times(self, vector: Array, *, transposed: bool) -> Array:
        vector = _anchor_first(jnp.where(self.known, vector, 0))
        product = self.Z.times(vector, self._extent(), transposed=transposed)
        return jnp.where(self.known, _anchor_last(product), 0)

    def _plus_outer(self, left: Array, right: Array) -> Tiled:
        return self.Z.plus_outer(_anchor_first(left), _anchor_first(right), self._extent())

    def _extent(self) -> Array:
        ends = jnp.arange(2, len(self.known) + 1, dtype=jnp.int32)
        return batch_maximum(jnp.where(self.known[:-1], ends, 1).max())


def _anchor_first(vector: Array) -> Array:
    return jnp.concatenate([vector[-1:], vector[:-1]])


def _anchor_last(vector: Array) -> Array:
    return jnp.concatenate([vector[1:], vector[:1]])
