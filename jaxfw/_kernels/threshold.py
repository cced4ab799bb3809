"""Projection onto simplices, plain and capped, by a search for the threshold instead of a sort."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import tree
from jaxfw._kernels.control import batch_maximum
from jaxfw._kernels.reductions import together

_MAX_ROUNDS = 200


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


def onto_capped_simplex(y: Array, total: Array, cap: Array) -> Array:
    """The nearest point of {0 ≤ x ≤ cap, Σx = total} to the vector y; needs total ≤ n · cap.

    It is clip(y − θ, 0, cap) for one number θ. Derivatives are those of the face that x lies on.
    """
    threshold = _threshold(*lax.stop_gradient((y, total, cap)))
    shifted = y - threshold
    free = (shifted > 0) & (shifted < cap)
    x = jnp.where(free, shifted, jnp.where(shifted > 0, cap, 0))
    # The last Newton step is taken on x, where a large y cannot swamp it.
    excess = tree.divide(x.sum() - total, free.sum(dtype=y.dtype))
    x = jnp.where(free, x - excess, x)
    return jnp.where(x < 0, 0, jnp.where(x > cap, cap, x))


def _threshold(y: Array, total: Array, cap: Array) -> Array:
    """Newton's method on the piecewise linear sum, kept inside a bracket."""
    rounding = 4 * jnp.finfo(y.dtype).eps

    def refine(carry: tuple) -> tuple:
        threshold, low, high, _, rounds = carry
        shifted = y - threshold
        rising = ((shifted > 0) & (shifted <= cap)).astype(y.dtype)
        spent, slope = together([jnp.clip(shifted, 0, cap), rising])
        excess = spent - total
        low, high = jnp.where(excess > 0, threshold, low), jnp.where(excess > 0, high, threshold)
        newton = threshold + tree.divide(excess, slope)
        guess = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        noise = rounding * (total * jnp.sqrt(1 + slope) + slope * jnp.abs(threshold))
        done = (jnp.abs(excess) <= noise) | (guess == low) | (guess == high)
        return jnp.where(done, threshold, guess), low, high, done, rounds + 1

    whole, high, low = together([y], maxima=[y], minima=[y])
    low -= total / y.size
    # With one unit to share out, no entry further than that below the largest gets any.
    start = jnp.maximum(jnp.where(total <= cap, high - total, low), (whole - total) / y.size)
    carry = (start, low - rounding * jnp.abs(low), high, jnp.array(False), 0)
    return lax.while_loop(lambda c: ~c[3] & (c[4] < _MAX_ROUNDS), refine, carry)[0]
