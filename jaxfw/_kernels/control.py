"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

T = TypeVar("T")


def when(condition: ArrayLike, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if the condition holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. This runs `update` only if some member of
    the batch needs it.
    """
    condition = jnp.asarray(condition, bool)

    def for_those_in_need(value: T) -> T:
        return lax.cond(condition, update, _same, value)

    return lax.cond(batch_maximum(condition), for_those_in_need, _same, value)


def in_place_when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`when` for large arrays, which XLA would copy around a branch, but not around a loop."""
    start, done = (condition, value), jnp.array(False)
    return lax.while_loop(lambda c: c[0], lambda c: (done, update(c[1])), start)[1]


@custom_vmap
def batch_maximum(value: Array) -> Array:
    """The value; under `vmap`, the largest in the batch. For a condition, whether any holds."""
    return value


@batch_maximum.def_vmap
def _over_the_batch(_: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_maximum(value.max(0) if batched[0] else value), False


@custom_vmap
def batch_mean(value: Array) -> Array:
    """The value in float32; under `vmap`, its mean over the batch."""
    return value.astype(jnp.float32)


@batch_mean.def_vmap
def _mean_of_the_batch(_: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_mean(value.mean(0) if batched[0] else value), False


def _same(value: T) -> T:
    return value
