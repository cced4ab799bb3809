"""Reductions by label: sums that stay accurate over long segments, and minima."""

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

SHORT = 256
"""Up to this many terms, the error of a plain sum is within what `contains` allows."""


def sums(values: Array, labels: Array, count: int) -> Array:
    """The sum for each label.

    A scatter adds one term at a time, which in float32 loses 1e-3 of a sum of 100,000 equal terms.
    So each term is split into a multiple of a power of two, whose sum is exact, and a small rest.
    """

    def plain(terms: Array) -> Array:
        return jnp.zeros(count, terms.dtype).at[labels].add(terms)

    if values.dtype != jnp.float32 or values.size <= SHORT:
        return plain(values)
    fixed, limits = lax.stop_gradient(values), jnp.finfo(values.dtype)
    size = jnp.clip(2 * limits.eps * plain(jnp.abs(fixed)), limits.tiny, limits.max)
    exponent_bits = lax.bitcast_convert_type(size, jnp.int32) >> limits.nmant << limits.nmant
    unit = lax.bitcast_convert_type(exponent_bits, values.dtype)[labels]
    coarse = jnp.round(fixed / unit) * unit
    return plain(coarse) + plain(values - coarse)


def argmins(values: Array, segments: Array, count: int) -> Array:
    """For each segment the first index of its least value, or `len(values)` if it has none.

    No value may be NaN, and each segment must be below `count`.
    """

    def by_scatters(values: Array, segments: Array) -> Array:
        least = jnp.full(count, jnp.inf, values.dtype).at[segments].min(values)
        indices = jnp.where(values == least[segments], jnp.arange(size, dtype=jnp.int32), size)
        return jnp.full(count, size, jnp.int32).at[segments].min(indices)

    # On a CPU, XLA compiles a loop over a few numbers into one kernel, but not a batch of them.
    @sequential_vmap
    def in_one_pass(values: Array, segments: Array) -> Array:
        values, segments = jnp.pad(values, (0, 1), constant_values=jnp.nan), jnp.uint32(segments)

        def visit(index: Array, best: Array) -> Array:
            held = best[segments[index]]
            winner = jnp.where(values[held] <= values[index], held, jnp.uint32(index))
            return lax.dynamic_update_index_in_dim(best, winner, segments[index], 0)

        none = jnp.full(count, size, jnp.uint32)
        return lax.fori_loop(jnp.uint32(0), jnp.uint32(size), visit, none).astype(jnp.int32)

    size = len(values)
    return lax.platform_dependent(values, segments, cpu=in_one_pass, default=by_scatters)
