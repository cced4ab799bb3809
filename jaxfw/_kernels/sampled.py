"""Products with a sparse matrix given by coordinates, a cache-sized chunk of entries at a time."""

import jax.numpy as jnp
from jax import Array, lax

_CHUNK_NUMBERS = 2**15


def times(entries: Array, rows: Array, columns: Array, block: Array, height: int) -> Array:
    """S · block, where S has `height` rows and holds `entries` at (rows, columns)."""

    def add(total: Array, chunk: tuple) -> tuple[Array, None]:
        entries, rows, columns = chunk
        terms = entries[:, None] * _take(wide, columns)
        return total.at[rows].add(
            terms, mode="promise_in_bounds", wrap_negative_indices=False
        ), None

    wide = block.reshape(len(block), -1)
    total = jnp.zeros_like(wide, shape=(height, wide.shape[1]))
    total, _ = lax.scan(add, total, _chunks(wide.shape[1], entries, rows, columns))
    return total.reshape(height, *block.shape[1:])


def sample(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """The entries of left · rightᴴ at (rows, columns)."""

    def entries(chunk: tuple) -> Array:
        return (_take(left, chunk[0]) * jnp.conj(_take(right, chunk[1]))).sum(1)

    return lax.map(entries, _chunks(left.shape[1], rows, columns)).ravel()[: len(rows)]


def _take(matrix: Array, rows: Array) -> Array:
    return matrix.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _chunks(width: int, *vectors: Array) -> tuple[Array, ...]:
    """Equally long vectors, padded with zeros and cut into rows."""
    length = len(vectors[0])
    size = max(min(_CHUNK_NUMBERS // width, length), 1)
    return tuple(jnp.pad(vector, (0, -length % size)).reshape(-1, size) for vector in vectors)
