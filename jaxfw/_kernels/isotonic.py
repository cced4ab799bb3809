"""Projection onto a permutahedron, by pooling adjacent violators."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import segments


def onto_permutahedron(y: Array, weights: Array) -> Array:
    """The nearest mixture of permutations of the weights to y; both are sorted in falling order.

    y minus the result is the best falling fit to y − weights: constant on each pool of neighbours.
    """
    index = jnp.arange(len(y), dtype=jnp.int32)

    def pooled(y: Array, weights: Array, starts: Array) -> Array:
        first = lax.cummax(jnp.where(starts, index, 0))
        sizes = jnp.zeros_like(index).at[first].add(1)[first].astype(y.dtype)
        # Measured from the first of its pool, a large y cannot swamp the weights.
        offsets = y - y[first]
        return offsets + segments.sums(weights - offsets, first, len(y))[first] / sizes

    fixed_y, fixed_weights = lax.stop_gradient((y, weights))

    def merge(carry: tuple) -> tuple:
        starts, _ = carry
        rise = _largest_rise(fixed_y, pooled(fixed_y, fixed_weights, starts))
        violates = starts & jnp.pad(rise > 0, (1, 0))
        return starts & ~violates, violates.any()

    starts, _ = lax.while_loop(lambda c: c[1], merge, (jnp.ones_like(y, bool), jnp.array(True)))
    return pooled(y, weights, starts)


def _largest_rise(y: Array, x: Array) -> Array:
    """Between each two entries of the fit y − x: the highest mean after, less the lowest before.

    The best falling fit has no boundary where this is positive. Neighbours alone would show that
    too, but a pool that swallows m others would then take m rounds.
    """
    ahead, behind = jax.vmap(_highest_mean)(jnp.stack([y, -y[::-1]]), jnp.stack([x, -x[::-1]]))
    return (jnp.diff(y) - jnp.diff(x)) + ahead[1:] + behind[::-1][:-1]


def _highest_mean(y: Array, x: Array) -> Array:
    """The highest mean of y − x over the 1, 2, 4, … entries from each one, less that entry."""
    n = len(y)
    remaining = n - jnp.arange(n, dtype=jnp.int32)

    def double(level: Array, carry: tuple) -> tuple:
        sums, highest = carry
        width = jnp.int32(1) << jnp.int32(level)

        def later(values: Array) -> Array:
            return lax.dynamic_slice_in_dim(jnp.pad(values, (0, n)), width, n)

        added = jnp.clip(remaining - width, 0, width).astype(y.dtype)
        sums += later(sums) + added * ((later(y) - y) - (later(x) - x))
        return sums, jnp.maximum(highest, sums / jnp.minimum(remaining, 2 * width).astype(y.dtype))

    return lax.fori_loop(0, (n - 1).bit_length(), double, (jnp.zeros_like(y),) * 2)[1]


def falling_order(values: Array) -> Array:
    return jnp.argsort(-lax.stop_gradient(values)).astype(jnp.int32)


def unsort(values: Array, order: Array) -> Array:
    """The inverse of indexing by `order`."""
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)
