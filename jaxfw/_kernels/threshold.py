"""Projection onto simplices, plain and capped, by a search for the threshold instead of a sort."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import tree
from jaxfw._kernels.control import batch_maximum
from jaxfw._kernels.reductions import together

_MAX_ROUNDS = 200
_COARSE = 8  # times the rounding of the sum; a smaller excess is left to the last Newton step


def onto_simplex(y: Array, total: Array, support: Array | None = None) -> Array:
    """The nearest point of {x ≥ 0, Σx = total} to the vector y: max(y − θ, 0) for one number θ.

    A good guess of where x is positive saves most of the search.
    """
    peak, start = _lower_bound(*lax.stop_gradient((y, total)), support)
    y = y - peak
    threshold, size = _michelot(*lax.stop_gradient((y, total)), start)
    free = y > threshold
    x = jnp.where(free, y - threshold, 0)
    # The last Newton step is taken here, where derivatives see it.
    x = jnp.where(free, x - tree.divide(x.sum() - total, size), 0)
    return jnp.where(x < 0, 0, x)


def _lower_bound(y: Array, total: Array, support: Array | None) -> tuple[Array, Array]:
    """The largest entry, and a bound on θ measured from it: the θ that would suit any support."""
    if support is None:
        return y.max(), -total
    spent, size, peak = together([jnp.where(support, y, 0), support.astype(y.dtype)], [y])
    rounding = jnp.finfo(y.dtype).eps * (jnp.abs(spent) + size * jnp.abs(peak))
    guess = tree.divide(spent - total, size, -jnp.inf) - peak - rounding
    return peak, jnp.where(guess > -total, jnp.minimum(guess, -total / y.size), -total)


def _michelot(y: Array, total: Array, start: Array) -> tuple[Array, Array]:
    """Newton's method from below, until the support stops shrinking; θ and the support's size."""

    def refine(carry: tuple) -> tuple:
        threshold, last_size, _, rounds = carry
        spent, size = together([jnp.maximum(y - threshold, 0), (y > threshold).astype(y.dtype)])
        shrinks = size < last_size
        rise = jnp.where(shrinks, jnp.maximum(tree.divide(spent - total, size), 0), 0)
        return threshold + rise, size, shrinks, rounds + 1

    carry = (start, jnp.full_like(total, jnp.inf), jnp.array(True), 0)
    # A further round changes nothing, so a batch needs no masks.
    return lax.while_loop(lambda c: batch_maximum(c[2]) & (c[3] < _MAX_ROUNDS), refine, carry)[:2]


def onto_capped_simplex(
    y: Array, total: Array, cap: Array, floor: Any = 0, sizes: Any = 1, start: Any = None
) -> Array:
    """The nearest point of {floor ≤ x ≤ cap, ⟨sizes, x⟩ = total} to the vector y, for sizes > 0.

    It is clip(y − θ · sizes, floor, cap) for one number θ, which `start` guesses; only the
    default floor and sizes can do without it. The set must not be empty.
    Derivatives are those of the face that x lies on.
    """
    found = _threshold(*lax.stop_gradient((y, total, cap, floor, sizes)), start)
    shifted = found.shift(y, sizes)
    free = (shifted > floor) & (shifted < cap)
    x = jnp.where(free, shifted, jnp.where(shifted > floor, cap, floor))
    # The last Newton step is taken on x, where a large y cannot swamp it.
    normal = jnp.where(free, sizes, jnp.zeros_like(y))
    x -= normal * tree.divide((sizes * x).sum() - total, (sizes * normal).sum())
    return tree.clip(x, floor, cap)


class _Bracket(NamedTuple):
    """θ is origin + threshold, and the threshold lies between `low` and `high`."""

    origin: Array
    threshold: Array
    low: Array
    high: Array
    done: Any = False
    rounds: Any = 0

    def shift(self, y: Array, sizes: Any) -> Array:
        return (y - self.origin * sizes) - self.threshold * sizes


def _threshold(y: Array, total: Array, cap: Array, floor: Any, sizes: Any, start: Any) -> _Bracket:
    """Newton's method on the piecewise linear sum, kept inside a bracket."""
    rounding, squares = 4 * jnp.finfo(y.dtype).eps, sizes * sizes + jnp.zeros_like(y)

    def refine(last: _Bracket) -> _Bracket:
        threshold, shifted = last.threshold, last.shift(y, sizes)
        rising = jnp.where((shifted > floor) & (shifted <= cap), squares, 0)
        spent, slope = together([sizes * jnp.clip(shifted, floor, cap), rising])
        excess = spent - total
        low = jnp.where(excess > 0, threshold, last.low)
        high = jnp.where(excess > 0, last.high, threshold)
        newton = threshold + tree.divide(excess, slope)
        guess = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        of_sum = rounding * terms * jnp.sqrt(1 + slope / unit)
        noise = of_sum + rounding * slope * jnp.abs(threshold)
        done = (jnp.abs(excess) <= noise) | (guess == low) | (guess == high)
        # Far from the region one number cannot resolve θ, so the search goes on from a new origin.
        coarse = done & (last.origin == 0) & (threshold != 0) & (jnp.abs(excess) > _COARSE * of_sum)
        origin = jnp.where(coarse, threshold, 0)
        threshold = jnp.where(done, threshold, guess) - origin
        ends = low - origin, high - origin
        return _Bracket(last.origin + origin, threshold, *ends, done & ~coarse, last.rounds + 1)

    if start is None:  # for a floor of 0 and sizes of 1
        whole, high, low = together([y], maxima=[y], minima=[y])
        low, terms, unit = low - total / y.size, total, jnp.ones_like(high)
        # With one unit to share out, no entry further than that below the largest gets any.
        start = jnp.maximum(jnp.where(total <= cap, high - total, low), (whole - total) / y.size)
    else:
        negative, unit, high, low = together(
            [sizes * jnp.minimum(jnp.clip(y, floor, cap), 0)],
            maxima=[squares, (y - floor) / sizes],
            minima=[(y - cap) / sizes],
        )
        terms = jnp.abs(total - 2 * negative)
    ends = low - rounding * jnp.abs(low), high
    first = _Bracket(jnp.zeros_like(high), jnp.asarray(start, y.dtype), *ends)
    return lax.while_loop(lambda c: ~c.done & (c.rounds < _MAX_ROUNDS), refine, first)
