"""Argument checks that the applications share."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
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


def is_traced(values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_matrix(values: Any, name: str, shape: tuple[int, int] | None = None) -> Any:
    """A dense, real matrix of this shape, or else square. Its entries are checked unless traced."""
    values = values.toarray() if hasattr(values, "toarray") else values
    matrix = jnp.asarray(values) if is_traced(values) else np.asarray(as_array(values))
    if matrix.dtype.kind not in "biu" and not jnp.issubdtype(matrix.dtype, jnp.floating):
        raise TypeError(f"{name} must be a matrix of real numbers, got dtype {matrix.dtype}.")
    if matrix.size == 0 or matrix.ndim != 2 or matrix.shape != (shape or matrix.shape[::-1]):
        wanted = f"a matrix of shape {shape}" if shape else "a square matrix"
        raise ValueError(f"{name} must be {wanted}, but has shape {matrix.shape}.")
    if not is_traced(matrix) and not np.isfinite(matrix).all():
        raise ValueError(f"{name} holds NaN or infinity. Remove or replace those entries.")
    if matrix.dtype.kind in "biu":
        return matrix.astype(float)
    return matrix.astype(np.float32) if matrix.dtype.itemsize < 4 else matrix
