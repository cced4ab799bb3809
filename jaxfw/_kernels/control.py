"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

T = TypeVar("T")


def when(condition: ArrayLike, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if the condition holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. A loop of at most one round is skipped
    when no member of the batch needs it.
    """
    carry = (jnp.asarray(condition, bool), value)
    return lax.while_loop(lambda c: c[0], lambda c: (jnp.zeros_like(c[0]), update(c[1])), carry)[1]
