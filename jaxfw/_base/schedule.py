"""Options that are either a number or a function of the step count t."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import as_node


def as_schedule(value: Any, name: str, low: float, high: float, **open_ends: bool) -> Any:
    """A function, or a number within the bounds of `checks.as_bounded`."""
    if callable(value):
        return as_node(value)
    return checks.as_bounded(value, name, low, high, **open_ends)


def value_at(schedule: Any, t: Array) -> Array:
    """In the floating-point dtype of t."""
    return jnp.asarray(schedule(t) if callable(schedule) else schedule).astype(t.dtype)
