"""The natural unit of each variable, from products with a symmetric matrix alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfw._kernels import tree
from jaxfw._kernels.matrices import noise

_ROUNDS = 6  # each halves the logarithm of the imbalance, so these undo a factor of 1e19
_PROBES = 8  # for each round: enough that no row seems empty, or diagonal, by chance
_BALANCED = 4  # so few probes tell a length only to within this factor
_DIAGONAL = 0.995  # the share of its length that a row must have on the diagonal to be alone


class Equilibrium(NamedTuple):
    """Units u for which every row of diag(u) H diag(u) has about length 1."""

    units: Array
    """As guessed, where a row is empty or not finite."""
    lengths: Array
    """Of the rows, before the last round."""
    alone: Array
    """Whether a row has nothing beside its diagonal entry, whose size is then 1/u²."""
    products: Array

    @property
    def curved(self) -> Array:
        return (self.lengths > 0) & (self.lengths < jnp.inf)


def equilibrate(product: Callable[[Array, Array], Array], guess: Array) -> Equilibrium:
    """Ruiz's iteration, with lengths estimated from random signs (Bradley and Murray, 2011).

    `product(v, u)` gives Hv, and may use the present units to size a finite difference.
    """

    def round_(last: Equilibrium) -> Equilibrium:
        units = last.units
        probes = signs(jnp.broadcast_to(units, (_PROBES, len(units))), 0)
        images = jax.vmap(lambda probe: units * product(units * probe, units))(probes)
        peaks = jnp.abs(images).max(0)
        images = tree.divide(images, peaks[None])
        across, along, probed = (
            (a * b).sum(0) for a, b in ((images, images), (images, probes), (probes, probes))
        )
        alone = jnp.abs(along) > _DIAGONAL * jnp.sqrt(across * probed)
        new = Equilibrium(units, peaks * jnp.sqrt(across / probed), alone, last.products + _PROBES)
        return new._replace(units=units * lax.rsqrt(jnp.where(new.curved, new.lengths, 1)))

    def goes_on(last: Equilibrium) -> Array:
        off = (last.lengths > _BALANCED) | (last.lengths < 1 / _BALANCED)
        unsettled = jnp.any(off & last.curved & ~last.alone) | (last.products == 0)
        return unsettled & (last.products < _ROUNDS * _PROBES)

    first = Equilibrium(guess, guess, jnp.zeros_like(guess, bool), jnp.int32(0))
    return lax.while_loop(goes_on, round_, first)


def guess(x: Array) -> Array:
    """Units to start from: the sizes of the entries of x."""
    sizes = jnp.maximum(tree.divide(jnp.abs(x), jnp.abs(x).max()), tree.epsilon(x))
    return jnp.where(x == 0, 1, sizes)


def signs(like: Array, seed: ArrayLike) -> Array:
    """Random signs, of slightly unequal sizes so that equal columns cannot cancel."""
    uniform = noise(like.shape, seed, like.dtype)
    return jnp.where(uniform < 0, -0.9, 0.9) + uniform / 5
