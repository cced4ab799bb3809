"""A square matrix of which only a leading part is in use, and paid for."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxfw._kernels.tree import matmul

_SIDE = 64  # a tile fits the first cache, and outweighs the overhead of a loop


class Tiled(NamedTuple):
    """Each operation visits the tiles that meet the first `extent` rows and columns.

    Vectors must be zero beyond the extent. Under `vmap`, the extent should not be batched.
    """

    tiles: Array

    @classmethod
    def zeros(cls, size: int, dtype: DTypeLike) -> "Tiled":
        side = size if size <= 2 * _SIDE else _SIDE
        count = -(-size // side)
        return cls(jnp.zeros((count, count, side, side), dtype))

    def times(self, vector: Array, extent: Array, *, transposed: bool = False) -> Array:
        pieces = self._pieces(vector)

        def add(i: Array, j: Array, total: Array) -> Array:
            if transposed:
                term = matmul(_block(pieces, j), _block(self.tiles, j, i))
            else:
                term = matmul(_block(self.tiles, i, j), _block(pieces, j))
            return _with_block(total, _block(total, i) + term, i)

        return self._over_tiles(extent, add, jnp.zeros_like(pieces)).ravel()[: len(vector)]

    def plus_outer(self, left: Array, right: Array, extent: Array) -> "Tiled":
        rows, columns = self._pieces(left), self._pieces(right)

        def add(i: Array, j: Array, tiles: Array) -> Array:
            outer = _block(rows, i)[:, None] * _block(columns, j)[None]
            return _with_block(tiles, _block(tiles, i, j) + outer, i, j)

        return Tiled(self._over_tiles(extent, add, self.tiles))

    def row(self, index: Array, length: int) -> Array:
        count, _, side, _ = self.tiles.shape
        tile, within = divmod(index, side)
        start = (tile, 0 * tile, within, 0 * tile)
        return lax.dynamic_slice(self.tiles, start, (1, count, 1, side)).ravel()[:length]

    def bordered(self, index: Array, column: Array) -> "Tiled":
        """With this column, and with zeros in the rest of the row of the same index."""
        pieces, (tile, within), zero = self._pieces(column), divmod(index, self._side), 0 * index
        start = (zero, tile, zero, within)
        tiles = lax.dynamic_update_slice(self.tiles, pieces[:, None, :, None], start)
        places = jnp.arange(len(column), dtype=index.dtype)
        row = self._pieces(jnp.where(places == index, column, 0))
        start = (tile, zero, within, zero)
        return Tiled(lax.dynamic_update_slice(tiles, row[None, :, None], start))

    @property
    def _side(self) -> int:
        return self.tiles.shape[-1]

    def _pieces(self, vector: Array) -> Array:
        return jnp.pad(vector, (0, len(self.tiles) * self._side - len(vector))).reshape(
            -1, self._side
        )

    def _over_tiles(self, extent: Array, visit: Callable[..., Array], start: Array) -> Array:
        zero = jnp.uint32(0)
        if len(self.tiles) == 1:
            return visit(zero, zero, start)
        count = (extent.astype(jnp.uint32) + (self._side - 1)) // self._side

        def at(number: Array, held: Array) -> Array:
            number = jnp.uint32(number)
            return visit(lax.div(number, count), lax.rem(number, count), held)

        return lax.fori_loop(zero, count * count, at, start)


def _block(array: Array, *index: Array) -> Array:
    rest = array.shape[len(index) :]
    start = (*index, *(jnp.uint32(0) for _ in rest))
    return lax.dynamic_slice(array, start, (1,) * len(index) + rest).reshape(rest)


def _with_block(array: Array, block: Array, *index: Array) -> Array:
    start = (*index, *(jnp.uint32(0) for _ in block.shape))
    return lax.dynamic_update_slice(array, block[(None,) * len(index)], start)
