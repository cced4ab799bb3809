"""Calls from compiled code into NumPy code."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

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
        results = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)

        def guarded(*values: Any) -> Tree:
            try:
                return jax.tree.map(
                    _conform, results, self.function(*jax.tree.map(np.array, values))
                )
            except Exception as error:
                self.failure = error
                return jax.tree.map(_invalid, results)

        args = jax.lax.stop_gradient(args)
        return jax.pure_callback(guarded, results, *args, vmap_method="sequential")

    def explain(self) -> str | None:
        """The last exception, in words."""
        if self.failure is None:
            return None
        return f"{self!r} raised {type(self.failure).__name__}: {self.failure}"


def _conform(expected: jax.ShapeDtypeStruct, value: Any) -> np.ndarray:
    if value is None or np.shape(value) != expected.shape:
        found = "None" if value is None else f"shape {np.shape(value)}"
        raise ValueError(f"it returned {found} where shape {expected.shape} is needed")
    return np.asarray(value, expected.dtype)


def _invalid(expected: jax.ShapeDtypeStruct) -> np.ndarray:
    inexact = jax.numpy.issubdtype(expected.dtype, np.inexact)
    return np.full(expected.shape, np.nan if inexact else -1).astype(expected.dtype)
