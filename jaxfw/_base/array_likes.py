"""Calls to a user's JAX function whose arguments hold DataFrames, Series or sparse matrices."""

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfw._base.pytree import is_traceable
from jaxfw._base.sparse import as_sparse, is_scipy_sparse

_MOST_TRIES = 16  # every reading of up to four frames
_LAST_READING: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def is_array_like(leaf: Any) -> bool:
    """Whether NumPy can read it as an array, though JAX cannot."""
    return hasattr(type(leaf), "__array__") and not is_traceable(leaf)


def call_with_arrays(function: Callable[..., Any], args: tuple, keywords: dict) -> Any:
    """Call the function with its sparse matrices converted, and its frames in a form that it takes.

    A function may read `frame.values` or a column, or it may write `frame @ w`. So each frame is
    passed as it is if that works, and else as an array.
    """
    leaves, structure = jax.tree.flatten((args, keywords))
    leaves = [as_sparse(leaf) if is_scipy_sparse(leaf) else leaf for leaf in leaves]
    frames = [i for i, leaf in enumerate(leaves) if is_array_like(leaf)]

    def call(reading: tuple[int, ...]) -> Any:
        read = (_as_array(leaf) if i in reading else leaf for i, leaf in enumerate(leaves))
        args, keywords = jax.tree.unflatten(structure, read)
        return function(*args, **keywords)

    if not frames:
        return call(())
    mixed = (itertools.combinations(frames, count) for count in range(1, len(frames)))
    readings = [(), tuple(frames), *itertools.islice(itertools.chain(*mixed), _MOST_TRIES - 2)]
    # Failed tries are slow, so start with what this code took the last time.
    last = _LAST_READING.setdefault(getattr(function, "__code__", type(function)), {})
    errors = {}
    for reading in sorted(readings, key=lambda reading: reading != last.get(tuple(frames))):
        try:
            result = call(reading)
        except Exception as error:
            errors[reading] = error
        else:
            last[tuple(frames)] = reading
            return result
    error = errors[tuple(frames)]
    error.add_note(
        "Here the DataFrames and Series in args were passed as arrays. Passed as they are, they "
        f"gave {errors[()]!r:.200}. Use each one either as an array, or through `.values`."
    )
    raise error


def _as_array(frame: Any) -> jax.Array:
    array = np.asarray(frame)
    # Columns of mixed or nullable types come out as objects.
    return jax.numpy.asarray(array.astype(float) if array.dtype == object else array)
