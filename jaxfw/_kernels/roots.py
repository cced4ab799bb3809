"""Roots of increasing functions, with implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import tree

_MAX_ROUNDS = 200


def increasing_root(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The zero in [low, high] of an increasing function, which acts on each entry by itself.

    Newton's method starts from `high`, the right end for a convex function, and bisects whenever
    it would leave the bracket. Scale the unknown so that changes far below 1 do not matter.
    """
    low, high = lax.stop_gradient((low, high))
    small = float(jnp.finfo(high.dtype).eps) ** 0.75

    def solve(function: Callable[[Array], Array], start: Array) -> Array:
        def refine(carry: tuple) -> tuple:
            x, low, high, done, rounds = carry
            value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
            newton = x - tree.divide(
                value, slope, jnp.where(value == 0, 0, jnp.inf).astype(x.dtype)
            )
            tolerance = small * jnp.maximum(jnp.abs(x), 1)
            usable = ((low < newton) & (newton < high)) | (jnp.abs(newton - x) <= tolerance)
            guess = jnp.where(usable, newton, (low + high) / 2)
            settled = ~(jnp.abs(guess - x) > tolerance)
            return jnp.where(done, x, guess), low, high, done | settled, rounds + 1

        carry = (start, low, start, jnp.zeros_like(start, bool), 0)
        return lax.while_loop(lambda c: ~c[3].all() & (c[4] < _MAX_ROUNDS), refine, carry)[0]

    def divide_by_slope(linear: Callable[[Array], Array], change: Array) -> Array:
        ones = jnp.ones_like(change)
        return change * tree.divide(ones, linear(ones))

    return lax.custom_root(function, high, solve, divide_by_slope)
