"""Projection onto a permutahedron, by pooling adjacent violators."""

import jax.numpy as jnp
from jax import Array, lax


def onto_permutahedron(y: Array, weights: Array) -> Array:
    """The nearest mixture of permutations of the weights to y; both are sorted in falling order.

    y minus the result is the best falling fit to y − weights: constant on each pool of neighbours.
    """
    index = jnp.arange(len(y), dtype=jnp.int32)

    def pooled(y: Array, weights: Array, starts: Array) -> Array:
        first = lax.cummax(jnp.where(starts, index, 0))
        sizes = jnp.zeros_like(y).at[first].add(1)[first]
        # Measured from the first of its pool, a large y cannot swamp the weights.
        offsets = y - y[first]
        return offsets + jnp.zeros_like(y).at[first].add(weights - offsets)[first] / sizes

    fixed_y, fixed_weights = lax.stop_gradient((y, weights))

    def merge(carry: tuple) -> tuple:
        starts, _ = carry
        rises = jnp.diff(fixed_y) > jnp.diff(pooled(fixed_y, fixed_weights, starts))
        violates = starts & jnp.pad(rises, (1, 0))
        return starts & ~violates, violates.any()

    # Every round but the last removes a start, so there are at most n.
    starts, _ = lax.while_loop(lambda c: c[1], merge, (jnp.ones_like(y, bool), jnp.array(True)))
    return pooled(y, weights, starts)


def falling_order(values: Array) -> Array:
    return jnp.argsort(-lax.stop_gradient(values)).astype(jnp.int32)


def unsort(values: Array, order: Array) -> Array:
    """The inverse of indexing by `order`."""
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)
