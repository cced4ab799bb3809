"""Where a sum of ramps reaches a level: the exact line search on a piecewise linear slope."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels.reductions import together

_MAX_PROBES = 200  # each rules out a piece at least, and most of them half of the exponents left


class Ramps(NamedTuple):
    """Each is 0 up to its start ≥ 0, rises at its rate, and has its height from its end on.

    One that ends where it starts is a jump. One that starts at infinity does not count.
    """

    start: Array
    end: Array
    rate: Array
    height: Array


class _Bracket(NamedTuple):
    low: Array
    high: Array
    trial: Array
    probes: Array


def crossing(ramps: Ramps, level: Array, guess: Array, limit: Array, tolerance: Array) -> Array:
    """The least t at which the sum reaches the level, or else the limit, which may be infinite.

    It is Newton's method within a bracket, which needs no sorting. A trial point that misses the
    level by less than the tolerance is taken as it is.
    """
    start, end, rate, height = ramps

    def probe(bracket: _Bracket) -> _Bracket:
        low, high, t, probes = bracket
        over, rising = end <= t, (start <= t) & (t < end)
        passed = jnp.where(over, end, jnp.where(rising, start, 0))
        ahead = jnp.where(over, jnp.inf, jnp.where(rising, end, start))
        risen = jnp.where(over, height, jnp.where(rising, rate * (t - start), 0))
        total, slope, left, last, right = together(
            [risen, jnp.where(rising, rate, 0)],
            [passed, jnp.where(ahead < high, ahead, 0)],
            [ahead],
        )
        # The sum is linear from left to right.
        root = jnp.where(total == level, jnp.where(slope > 0, t, -1), t + (level - total) / slope)
        root = jnp.where(jnp.abs(level - total) < tolerance, t, root)
        low = jnp.where(root < left, low, jnp.minimum(root, right))
        high = jnp.where(root >= right, high, jnp.minimum(high, jnp.maximum(root, left)))
        middle = jnp.sqrt(low) * jnp.sqrt(jnp.where(root < left, high, last))
        trial = jnp.where((low <= root) & (root < high), root, middle)
        return _Bracket(
            low, high, jnp.where((low < trial) & (trial < high), trial, low), probes + 1
        )

    first = _Bracket(jnp.zeros_like(limit), limit, jnp.minimum(guess, limit), jnp.int32(0))
    found = lax.while_loop(lambda b: (b.low < b.high) & (b.probes < _MAX_PROBES), probe, first)
    return jnp.minimum(found.low, found.high)
