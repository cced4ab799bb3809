"""Factored matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._kernels import matrices, tree
from jaxfw._kernels.matrices import adjoint, scale_columns


class Factors(NamedTuple):
    """The matrix left · diag(values) · rightᴴ, with values in falling order.

    `left` (m, k) and `right` (n, k) have orthonormal columns, or zero columns as padding.
    """

    left: Array
    values: Array
    right: Array

    @classmethod
    def of_sum(cls, left: Array, weights: Array, right: Array) -> "Factors":
        """The singular value decomposition of Σ wᵢ lᵢ rᵢᴴ over any columns."""
        (left, left_mix), (right, right_mix) = jnp.linalg.qr(left), jnp.linalg.qr(right)
        u, values, v = matrices.svd(matrices.outer_sum(left_mix, weights, right_mix))
        values = matrices.above_rounding(values)
        return cls(tree.matmul(left, u), values, tree.matmul(right, v))

    @property
    def rank(self) -> Array:
        return (self.values > 0).sum(dtype=jnp.int32)

    def resized(self, width: int) -> "Factors":
        """The leading columns, or all of them and padding."""
        return Factors(*(matrices.with_width(part, width) for part in self))

    def times(self, block: Array) -> Array:
        scaled = scale_columns(self.left, self.values)
        return tree.matmul(scaled, tree.matmul(adjoint(self.right), block))

    def adjoint_times(self, block: Array) -> Array:
        return Factors(self.right, self.values, self.left).times(block)

    def squared_distance(self, other: "Factors") -> Array:
        """Split along our right vectors, so that close matrices lose no digits."""
        overlap = tree.matmul(adjoint(self.right), other.right)
        along = scale_columns(self.left, self.values)
        along -= matrices.outer_sum(other.left, other.values, overlap)
        across = scale_columns(other.right - tree.matmul(self.right, overlap), other.values)
        return tree.vdot(along, along) + tree.vdot(across, across)
