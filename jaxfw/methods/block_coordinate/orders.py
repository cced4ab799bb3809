"""Which blocks a round of block-coordinate Frank-Wolfe visits, and in what order."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._kernels import tree

ORDERS = ("all", "cyclic", "random", "gap", "progress")


def visits(order: Any, count: Array, gaps: Array, gains: Array, key: Array) -> Array:
    """I for round number `count`: its blocks in turn, where −1 stands for none."""
    blocks = jnp.arange(len(gaps), dtype=jnp.int32)
    if callable(order):
        return _as_visits(order(count, gaps, key), blocks)
    if order in ("all", "cyclic"):
        return blocks
    merits = {"random": jnp.zeros_like(gaps), "gap": gaps, "progress": gains}[order]
    # Merits are out of date, so half of the draws ignore them and no block starves.
    chances = tree.divide(merits, merits.sum()) + 1 / len(gaps)
    return jax.random.choice(key, blocks, blocks.shape, p=chances / chances.sum())


def _as_visits(chosen: Any, blocks: Array) -> Array:
    chosen = jnp.atleast_1d(jnp.asarray(chosen))
    if chosen.dtype == bool and chosen.shape == blocks.shape:
        return jnp.where(chosen, blocks, -1)
    if chosen.ndim != 1 or chosen.size == 0 or not jnp.issubdtype(chosen.dtype, jnp.integer):
        raise TypeError(
            f"order must return block numbers, or one boolean for each of the {len(blocks)} "
            f"blocks, but it returned {chosen.dtype} with shape {chosen.shape}."
        )
    chosen = chosen.astype(jnp.int32)
    return jnp.where((chosen >= 0) & (chosen < len(blocks)), chosen, -1)
