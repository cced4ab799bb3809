"""How far around x a solve looks in an unbounded region."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree


def reach_of(x: Tree) -> Array:
    """The power of 2 that is 2 to 4 times the largest entry of x; 1 for x = 0.

    A box of that size holds every point within max |xᵢ| of x. It changes seldom, so a method meets
    the same vertices again. It is at least the precision, or a minimum at 0 would have no scale.
    """
    size = lax.stop_gradient(tree.max_abs(x))
    size = jnp.where(size > 0, jnp.maximum(size, tree.epsilon(x)), 0.25)
    mantissa, _ = jnp.frexp(size)
    return 2 * size / mantissa
