"""Calls to a user's JAX function whose arguments hold DataFrames, Series or sparse matrices."""

import contextlib
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxfw._base.checks import as_array
from jaxfw._base.pytree import Packed, is_traceable
from jaxfw._base.sparse import as_sparse, is_scipy_sparse

Reading = tuple[int, ...]
"""The places of the frames that are passed as arrays."""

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
    frames = tuple(i for i, leaf in enumerate(leaves) if is_array_like(leaf))

    def call(reading: Reading) -> Any:
        read = (jnp.asarray(as_array(x)) if i in reading else x for i, x in enumerate(leaves))
        args, keywords = jax.tree.unflatten(structure, read)
        return function(*args, **keywords)

    if not frames:
        return call(())
    # Failed tries are slow, so start with what this code took the last time.
    last = _LAST_READING.setdefault(getattr(function, "__code__", type(function)), {})
    with contextlib.suppress(Exception):
        return call(last[frames])
    last[frames] = _working_reading(call, frames)
    return call(last[frames])


def _working_reading(call: Callable[[Reading], Any], frames: Reading) -> Reading:
    """Each try has a trace of its own, so that a failed one leaves nothing in the program."""
    mixed = (itertools.combinations(frames, count) for count in range(1, len(frames)))
    errors = {}
    for reading in [(), frames, *itertools.islice(itertools.chain(*mixed), _MOST_TRIES - 2)]:
        try:
            jax.eval_shape(lambda reading=reading: Packed.of(call(reading)))
        except Exception as error:
            errors[reading] = error
        else:
            return reading
    errors[frames].add_note(
        "Here the DataFrames and Series in args were passed as arrays. Passed as they are, they "
        f"gave {errors[()]!r:.200}. Use each one either as an array, or through `.values`."
    )
    raise errors[frames]
