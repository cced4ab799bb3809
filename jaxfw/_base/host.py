"""Calls from compiled code into NumPy code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._base.pytree import Packed
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree


class HostFunction:
    """A NumPy function that works under `jit` and `vmap`, and never raises there.

    An exception would abort the whole batch, so it turns into NaN (−1 in integer results) and is
    kept in `failure` for the error message. Instances compare by the function they wrap, so
    wrapping it again does not compile again.
    """

    def __init__(self, function: Callable[..., Tree]) -> None:
        self.function = function
        self.failure: Exception | None = None

    def __hash__(self) -> int:
        return hash(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostFunction) and other.function == self.function

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))

    def __call__(self, like: Tree, *args: Any) -> Tree:
        """Call the function on `args`; its result takes the shapes and dtypes of `like`."""
        results = tree.shapes(like)
        # What is no array, such as a sparse matrix, stays on the host and is passed as it is.
        packed = Packed.of(args)
        remainder = packed.remainder

        def guarded(*numbers: Any) -> Tree:
            try:
                values = Packed(list(numbers), remainder).unpack()
                return jax.tree.map(_conform, results, self.function(*values))
            except Exception as error:
                self.failure = error
                return jax.tree.map(_invalid, results)

        return _call_back(guarded, results, lax.stop_gradient(tuple(packed.numbers)))

    def explain(self) -> str | None:
        """The last exception, in words."""
        if self.failure is None:
            return None
        return f"{self!r} raised {type(self.failure).__name__}: {self.failure}"


def _call_back(function: Callable[..., Tree], results: Tree, args: tuple) -> Tree:
    """`jax.pure_callback`, with 64-bit numbers sent as 32-bit words.

    `jax.enable_x64` is local to a thread. The callback may run on another, where JAX would round
    its arguments and its results to 32 bits.
    """
    args = jax.tree.map(jnp.asarray, args)
    types = tree.shapes(args)

    def read(kind: jax.ShapeDtypeStruct, words: Array) -> np.ndarray:
        return np.array(words).ravel().view(kind.dtype).reshape(kind.shape)

    def write(kind: jax.ShapeDtypeStruct, value: np.ndarray) -> np.ndarray:
        return np.ravel(value).view(kind.dtype).reshape(kind.shape)

    def on_host(*words: Tree) -> Tree:
        return jax.tree.map(write, sent, function(*jax.tree.map(read, types, words)))

    sent = jax.eval_shape(lambda tree: jax.tree.map(_as_words, tree), results)
    words = jax.pure_callback(
        on_host, sent, *jax.tree.map(_as_words, args), vmap_method="sequential"
    )
    return jax.tree.map(_from_words, results, words)


def _as_words(array: Array) -> Array:
    if array.dtype == np.complex128:
        array = jnp.stack([array.real, array.imag], axis=-1)
    is_wide = array.dtype in (np.float64, np.int64, np.uint64)
    return lax.bitcast_convert_type(array, np.uint32) if is_wide else array


def _from_words(kind: jax.ShapeDtypeStruct, words: Array) -> Array:
    if kind.dtype == np.complex128:
        parts = lax.bitcast_convert_type(words, np.float64)
        return lax.complex(parts[..., 0], parts[..., 1])
    return words if words.dtype == kind.dtype else lax.bitcast_convert_type(words, kind.dtype)


def _conform(expected: jax.ShapeDtypeStruct, value: Any) -> np.ndarray:
    if value is None or np.shape(value) != expected.shape:
        found = "None" if value is None else f"shape {np.shape(value)}"
        raise ValueError(f"it returned {found} where shape {expected.shape} is needed")
    return np.asarray(value, expected.dtype)


def _invalid(expected: jax.ShapeDtypeStruct) -> np.ndarray:
    inexact = jnp.issubdtype(expected.dtype, np.inexact)
    return np.full(expected.shape, np.nan if inexact else -1).astype(expected.dtype)
