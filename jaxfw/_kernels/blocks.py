"""Work on the first `extent` rows of a stack, block by block. Without an extent, on all at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import tree
from jaxfw._kernels.control import batch_maximum
from jaxfw._kernels.tree import Tree

_ENTRIES = 2**14  # of a block: it fits the cache, and outweighs the overhead of a loop
_FEWEST_ROWS, _MOST_ROWS = 8, 64


def mapped(function: Callable[[Tree], Array], stack: Tree, extent: Array | None) -> Array:
    """A float for each row, by a function of stacked rows; after the last block, the largest."""
    length, rows = _layout(stack)
    if extent is None or length <= 2 * rows:
        return function(stack)

    def fill(first: Array, results: Array) -> Array:
        start = jnp.minimum(first, length - rows)
        return lax.dynamic_update_slice(results, function(_rows(stack, start, rows)), (start,))

    dtype = jax.eval_shape(function, stack).dtype
    return _over_blocks(fill, jnp.full(length, jnp.finfo(dtype).max, dtype), extent, rows)


def summed(
    function: Callable[[Tree, Array], Tree], stack: Tree, weights: Array, extent: Array | None
) -> Tree:
    """A weighted sum of rows, by a function that is linear in the weights."""
    length, rows = _layout(stack)
    if extent is None or length <= 2 * rows:
        return function(stack, weights)

    def add(first: Array, total: Tree) -> Tree:
        # The last block may overlap the one before.
        start = jnp.minimum(first, length - rows)
        fresh = start + jnp.arange(rows, dtype=start.dtype) >= first
        share = jnp.where(fresh, _rows(weights, start, rows), 0)
        return tree.add(total, function(_rows(stack, start, rows), share))

    zero = tree.zeros_like(jax.eval_shape(function, stack, weights))
    return _over_blocks(add, zero, extent, rows)


def _layout(stack: Tree) -> tuple[int, int]:
    """The rows of the stack, and of a block."""
    length = len(jax.tree.leaves(stack)[0])
    return length, min(max(_ENTRIES * length // max(tree.size(stack), 1), _FEWEST_ROWS), _MOST_ROWS)


def _rows(stack: Tree, start: Array, count: int) -> Tree:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, count), stack)


def _over_blocks(visit: Callable[..., Tree], start: Tree, extent: Array, rows: int) -> Tree:
    count = (batch_maximum(extent).astype(jnp.uint32) + (rows - 1)) // rows
    return lax.fori_loop(
        jnp.uint32(0), count, lambda i, held: visit(jnp.uint32(i) * rows, held), start
    )
