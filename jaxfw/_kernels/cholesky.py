"""The inverse of a Cholesky factor."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfw._kernels.tree import matmul

_BLOCK = 16


def inverse_factor(matrix: Array) -> Array:
    """The lower triangular C with CᵀC = matrix⁻¹; NaN unless the matrix is positive definite.

    LAPACK sees small blocks only. For larger ones it starts threads of its own, and to wait for
    them beside XLA's takes up to a hundred times as long as the work.
    """
    size = len(matrix)
    block = min(size, _BLOCK)
    padding = -size % block
    index = jnp.arange(size + padding, dtype=jnp.int32)
    matrix = jnp.pad(matrix, (0, padding)) + jnp.diag(index >= size).astype(matrix.dtype)
    identity = jnp.eye(block, dtype=matrix.dtype)

    def eliminate(table: Array, start: Array) -> tuple[Array, None]:
        # The columns before `start` hold C so far, and the others what is left of the matrix.
        rows = lax.dynamic_slice_in_dim(table, start, block)
        pivot = lax.linalg.cholesky(
            lax.dynamic_slice_in_dim(rows, start, block, 1), symmetrize_input=False
        )
        rows = lax.dynamic_update_slice_in_dim(rows, identity, start, 1)
        rows = matmul(solve_triangular(pivot, identity, lower=True), rows)
        later = (index >= start + block)[None]
        table = jnp.where((index >= start)[None] & ~later, 0, table)
        table -= matmul(jnp.where(later, rows, 0).T, rows)
        return lax.dynamic_update_slice_in_dim(table, jnp.where(later, 0, rows), start, 0), None

    return lax.scan(eliminate, matrix, index[::block])[0][:size, :size]
