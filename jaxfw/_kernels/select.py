"""Selection without sorting. Ties go to the lowest index."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SHORT = 1024
_DIGIT_BITS = 22  # few enough for float32 to hold a digit exactly


def at(stacked: Array, index: Array) -> Array:
    """`stacked[index]`, without the kernels that allow for a negative index."""
    return lax.dynamic_index_in_dim(stacked, index, keepdims=False, allow_negative_indices=False)


def first_true(mask: Array) -> Array:
    """The first True along the last axis, or the last index if there is none."""
    positions = lax.broadcasted_iota(jnp.int32, mask.shape, mask.ndim - 1)
    return jnp.min(jnp.where(mask, positions, mask.shape[-1] - 1), axis=-1)


def argmin(values: Array) -> Array:
    """Along the last axis. On a long one, two plain reductions are faster than a paired one."""
    values, axis = lax.stop_gradient(values), values.ndim - 1
    if values.shape[-1] > _SHORT or not jnp.issubdtype(values.dtype, jnp.floating):
        return first_true(values == jnp.min(values, axis=-1, keepdims=True))

    # `lax.argmin` also looks for NaN, which takes nearly as long again.
    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        lower = a[0] < b[0]
        earlier = (a[0] == b[0]) & (a[1] < b[1])
        return lax.select(lower, a[0], b[0]), lax.select(lower | earlier, a[1], b[1])

    positions = lax.broadcasted_iota(jnp.int32, values.shape, axis)
    worst = np.array(np.inf, values.dtype), np.int32(values.shape[-1] - 1)
    return lax.reduce((values, positions), worst, better, (axis,))[1]


def argmax(values: Array) -> Array:
    return argmin(-values)


def largest(values: Array, k: int) -> Array:
    """The indices of the k largest entries along the last axis, in no particular order."""
    values = lax.stop_gradient(values)
    if k == 1:
        return argmax(values)[..., None]
    if values.dtype != jnp.float64:
        return lax.top_k(values.astype(jnp.float32), k)[1]

    # XLA selects fast in float32 only, so settle the 64 bits one digit at a time.
    bits = lax.bitcast_convert_type(values, jnp.int64)
    ordered = jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int64).max, bits)
    keys = (ordered >> 2 * _DIGIT_BITS).astype(jnp.float32)
    for shift in (_DIGIT_BITS, 0):
        cut = jnp.min(lax.top_k(keys, k)[0], axis=-1, keepdims=True)
        digit = ((ordered >> shift) & (2**_DIGIT_BITS - 1)).astype(jnp.float32)
        keys = jnp.where(keys == cut, digit, jnp.where(keys > cut, jnp.inf, -jnp.inf))
    return lax.top_k(keys, k)[1]
