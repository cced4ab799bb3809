"""Sums by label that stay accurate over long segments."""

import jax.numpy as jnp
from jax import Array, lax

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
