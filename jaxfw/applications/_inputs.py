"""Argument checks that the applications share."""

import operator
from typing import Any

import jax
import numpy as np


def as_count(value: Any, name: str, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, got {value!r}.") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}.")
    return count


def as_positive(value: Any, name: str) -> float:
    if np.ndim(value) != 0 or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be one positive, finite number, got {value!r}.")
    return float(value)


def as_array(values: Any) -> Any:
    """A DataFrame or the like as a NumPy array. Arrays and lists, which may be traced, pass."""
    if isinstance(values, jax.Array | list | tuple):
        return values
    array = np.asarray(values)
    # Columns of mixed or nullable types come out as objects.
    return np.array(array.tolist()) if array.dtype == object else array


def as_finite(values: Any, name: str) -> np.ndarray:
    """A float64 array on the host."""
    array = np.asarray(as_array(values))
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of real numbers, got dtype {array.dtype}.")
    if array.size == 0 or array.ndim == 0:
        raise ValueError(f"{name} must be an array with entries, got shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Remove or replace those entries.")
    return array.astype(np.float64)
