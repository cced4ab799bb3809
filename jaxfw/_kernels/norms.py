"""Norms of vectors that neither overflow nor put a NaN in a derivative."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree


def over(vector: Array, divisor: Array) -> Array:
    """A real or complex vector over real numbers; zero where they are zero."""
    if jnp.iscomplexobj(vector):
        return lax.complex(tree.divide(vector.real, divisor), tree.divide(vector.imag, divisor))
    return tree.divide(vector, divisor)


def times(vector: Array, factor: Array) -> Array:
    """A real or complex vector times real numbers."""
    return vector * factor.astype(vector.dtype)


def signs(vector: Array) -> Array:
    """Numbers of modulus one with vector = signs · |vector|."""
    if not jnp.iscomplexobj(vector):
        return jnp.where(vector < 0, -1, jnp.ones_like(vector))
    nonzero = jnp.where(vector == 0, 1, vector)
    return over(nonzero, jnp.abs(nonzero))


def power(base: Array, exponent: ArrayLike) -> Array:
    """base ** exponent for base ≥ 0, with value and derivative 0 at a zero base."""
    return jnp.where(base == 0, 0, jnp.where(base == 0, 1, base) ** exponent)


def peak(vector: Array) -> Array:
    """The largest modulus, as a constant to scale by."""
    return jnp.abs(lax.stop_gradient(vector)).max()


def euclidean(x: Tree) -> Array:
    size = tree.max_abs(lax.stop_gradient(x))
    unit = jax.tree.map(lambda leaf: over(leaf, size.astype(tree.real_dtype(leaf))), x)
    return size * jnp.sqrt(jnp.where(size == 0, 1, tree.vdot(unit, unit)))


def lp(vector: Array, p: Array) -> Array:
    """For 1 ≤ p ≤ ∞."""
    size, finite = peak(vector), jnp.where(p < jnp.inf, p, 2)
    norm = size * power(power(tree.divide(jnp.abs(vector), size), finite).sum(), 1 / finite)
    return jnp.where(p < jnp.inf, norm, jnp.abs(vector).max())
