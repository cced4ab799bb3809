"""The natural unit of each variable, from products with a symmetric matrix alone."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfw._kernels import tree
from jaxfw._kernels.matrices import noise

_ROUNDS = 6  # each halves the logarithm of the imbalance, so these undo a factor of 1e19
_PROBES = 4  # for each round: enough that no row seems empty by chance
PRODUCTS = _ROUNDS * _PROBES


def equilibrate(product: Callable[[Array, Array], Array], x: Array) -> Array:
    """Units u for which every row of diag(u) H diag(u) has about length 1; 0 for an empty row.

    This is Ruiz's iteration with lengths estimated from random signs (Bradley and Murray, 2011).
    `product(v, u)` gives Hv, and may use the present units to size a finite difference. The
    sizes of the entries of x are the first guess.
    """

    def round_(number: Array, units: Array) -> Array:
        def add_probe(probe: Array, lengths: Array) -> Array:
            image = product(units * signs(units, number * _PROBES + probe), units)
            return lengths + jnp.abs(units * image) / _PROBES

        lengths = lax.fori_loop(jnp.int32(0), _PROBES, add_probe, jnp.zeros_like(units))
        return jnp.where(jnp.isfinite(lengths), tree.divide(units, jnp.sqrt(lengths)), 0)

    guess = jnp.where(
        x == 0, 1, jnp.maximum(tree.divide(jnp.abs(x), jnp.abs(x).max()), tree.epsilon(x))
    )
    return lax.fori_loop(jnp.int32(0), _ROUNDS, round_, guess)


def signs(like: Array, seed: ArrayLike) -> Array:
    """Random signs, of slightly unequal sizes so that equal columns cannot cancel."""
    uniform = noise(like.shape, seed, like.dtype)
    return jnp.where(uniform < 0, -0.9, 0.9) + uniform / 5
