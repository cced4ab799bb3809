"""Small matrix helpers, and factorisations that are safe for any input."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxfw._kernels import tree


def working_dtype(x: Array) -> jnp.dtype:
    """Nothing factorises in half precision."""
    return x.dtype if jnp.finfo(x.dtype).bits >= 32 else jnp.dtype("float32")


def widen(x: Array) -> Array:
    return x.astype(working_dtype(x))


def adjoint(matrix: Array) -> Array:
    return jnp.conj(matrix.T)


def adjoint_times(matrix: Array, block: Array) -> Array:
    """matrixᴴ · block, reading the matrix in its own order."""
    return adjoint(tree.matmul(adjoint(block), matrix))


def hermitian_part(matrix: Array) -> Array:
    return matrix / 2 + adjoint(matrix) / 2


def scale_columns(matrix: Array, factors: Array) -> Array:
    return matrix * factors.astype(matrix.dtype)[None, :]


def outer_sum(left: Array, weights: Array, right: Array) -> Array:
    """Σ wᵢ lᵢ rᵢᴴ over columns."""
    return tree.matmul(scale_columns(left, weights), adjoint(right))


def with_width(x: Array, width: int) -> Array:
    """Cut the last axis to this length, or pad it with zeros."""
    padding = [(0, 0)] * (x.ndim - 1) + [(0, max(width - x.shape[-1], 0))]
    return jnp.pad(x[..., :width], padding)


def orthonormal(columns: Array) -> Array:
    """As many orthonormal columns, whose span includes these."""
    return jnp.linalg.qr(columns)[0]


def sketched_range(matrix: Array, width: int) -> Array:
    """So many orthonormal columns. They span those of a matrix whose rank is lower."""
    return orthonormal(tree.matmul(matrix, noise((matrix.shape[1], width), 0, matrix.dtype)))


def orthonormal_beside(basis: Array, columns: Array) -> Array:
    """Orthonormal columns that are orthogonal to `basis`, and with it span these.

    Two narrow factorisations take less time than one of both blocks side by side.
    """
    # Where the columns add nothing, noise the size of rounding supplies the directions.
    size = tree.epsilon(columns) * (tree.max_abs(columns) + jnp.finfo(columns.dtype).tiny ** 0.75)
    columns = tree.add_scaled(columns, size, noise(columns.shape, 1, columns.dtype))
    for _ in range(2):
        columns = orthonormal(columns - tree.matmul(basis, tree.matmul(adjoint(basis), columns)))
    return columns


def normalised(x: Array) -> tuple[Array, Array]:
    """x over its largest magnitude, and that magnitude. Zeros stand in for a non-finite x."""
    scale = tree.max_abs(x)
    usable = (scale > 0) & tree.all_finite(x)
    return jnp.where(usable, x / jnp.where(usable, scale, 1).astype(x.dtype), 0), scale


def unit(vector: Array) -> Array:
    """The vector at length one; the first axis if it is zero."""
    vector = finite(vector)
    scale = tree.max_abs(vector)
    first = (jnp.arange(len(vector)) == 0).astype(vector.dtype)
    vector = jnp.where(
        scale > 0, vector / jnp.where(scale > 0, scale, 1).astype(vector.dtype), first
    )
    return vector / tree.norm(vector).astype(vector.dtype)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of the Hermitian part, largest first."""
    # LAPACK reads by columns. Given the transpose, XLA leaves the caller's layout alone.
    negated = adjoint(-hermitian_part(finite(matrix)))
    vectors, values = lax.linalg.eigh(negated, symmetrize_input=False)
    return -values, vectors


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin factors of matrix = outer_sum(left, values, right), largest first."""
    right, values, left = jnp.linalg.svd(finite(matrix).T, full_matrices=False)
    return left.T, values, jnp.conj(right)


def finite(matrix: Array) -> Array:
    """LAPACK may never return from an infinity or a NaN."""
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def is_semidefinite(matrix: Array, slack: ArrayLike) -> Array:
    """Whether no eigenvalue of a Hermitian matrix is below −slack."""
    diagonal = jnp.real(jnp.diagonal(matrix))
    dominant = jnp.all(jnp.abs(matrix).sum(1) - jnp.abs(diagonal) <= diagonal + slack)

    def has_cholesky_factor() -> Array:
        shifted = tree.add_scaled(matrix, slack, jnp.eye(len(matrix), dtype=matrix.dtype))
        return tree.all_finite(lax.linalg.cholesky(shifted, symmetrize_input=False))

    return lax.cond(dominant, lambda: dominant, has_cholesky_factor)


def noise(shape: tuple[int, ...], seed: ArrayLike, dtype: DTypeLike) -> Array:
    """Numbers spread over (−1, 1) by an integer hash, which compiles faster than `jax.random`."""
    bits = jnp.asarray(seed).astype(jnp.uint32)
    for axis in range(len(shape)):
        bits = bits * jnp.uint32(0x9E3779B9) + lax.broadcasted_iota(jnp.uint32, shape, axis) + 1
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return (bits.astype(jnp.float32) / 2.0**31 - 1).astype(dtype)


def above_rounding(values: Array) -> Array:
    """Singular values in falling order, with 0 for those that are only rounding error."""
    return jnp.where(values > len(values) * tree.epsilon(values) * values[0], values, 0)
