"""Argument checks whose messages name the cause and the remedy."""

import importlib
import operator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfw._kernels.tree import Tree, structure

NOT_DIFFERENTIABLE = (TypeError, ValueError, NotImplementedError)
"""What JAX raises when it meets code without a derivative."""


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_from(cls: type, *packages: str) -> bool:
    return cls.__module__.partition(".")[0] in packages


def as_array(value: Any) -> np.ndarray:
    """A NumPy array as it is, and a copy of anything else that NumPy reads, such as a DataFrame."""
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    array = np.asarray(value)
    # Columns of mixed or nullable types come out as objects.
    return np.array(array.tolist()) if array.dtype == object else array.copy()


def as_numbers(value: Any, name: str) -> Any:
    """Real numbers as floats, so that `2` and `2.0` share one compiled program."""
    if is_traced(value):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    plain = as_array(value)
    if plain.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers, got {value!r}.")
    if plain.ndim == 0:
        return float(plain)
    return plain if plain.dtype.kind == "f" else plain.astype(float)


def as_scalar(value: Any, name: str) -> Any:
    if type(value) in (int, float):  # the common case, on the path of every call
        return float(value)
    value = as_numbers(value, name)
    if jnp.ndim(value) != 0:
        raise ValueError(
            f"{name} must be one number, got shape {jnp.shape(value)}. "
            "Use jax.vmap to solve for several values."
        )
    return value


def as_bounded(
    value: Any,
    name: str,
    low: float,
    high: float = np.inf,
    *,
    above: bool = False,
    below: bool = False,
) -> Any:
    """One number in [low, high]; `above` leaves out low, and `below` high. Traced numbers pass."""
    value = as_scalar(value, name)
    if type(value) is float or not is_traced(value):
        number = float(value)
        if not low <= number <= high or (above and number == low) or (below and number == high):
            interval = f"{'(' if above else '['}{low:g}, {high:g}{')' if below else ']'}"
            raise ValueError(f"{name} must lie in {interval}, got {number:g}.")
    return value


def as_size(value: Any, name: str, least: int = 1) -> int:
    """An integer that fixes array shapes, so it cannot be traced."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets array shapes, so it cannot be traced. "
            "Pass a Python int (a static argument under jax.jit)."
        )
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}.") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}.")
    return count


def as_args(args: Any) -> tuple[Any, ...]:
    """The further arguments of a user's function. A bare array would be split into its rows."""
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For one argument, write args=(data,).")
    return tuple(args)


def describe(x: Tree) -> str:
    """The structure of a tree, with a shape for each leaf."""
    return str(jax.tree.map(lambda leaf: f"shape {jnp.shape(leaf)}", x)).replace("'", "")


def require_like(result: Tree, x: Tree, source: str) -> None:
    """Raise unless `result` has the structure and the shapes of the variable x."""
    if structure(result) != structure(x) or describe(result) != describe(x):
        raise ValueError(
            f"{source} has {describe(result)}, but the variable has {describe(x)}. "
            "Give both the same structure and shapes."
        )


def require_real(x: Tree, owner: str) -> None:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x)):
        raise TypeError(
            f"{owner} is a region of real numbers, but the variable is complex. "
            "Use a real x0, or a norm ball."
        )


def import_extra(module: str, extra: str, package: str | None = None) -> ModuleType:
    """Import an optional dependency on first use. `package` is its name for pip."""
    package = package or module.split(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module}. Install jaxfw with its `{extra}` extra: "
            f"pip install '.[{extra}]' in a clone, or pip install {package}."
        ) from error


MEMORY_LIMIT = 2**31
"""The most bytes that one problem's active set, or its history, may take."""


def require_fits(entry: Tree, count: int, what: str, option: str) -> None:
    """Refuse a buffer of `count` entries before it is allocated."""
    needed = count * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(entry))
    if needed > MEMORY_LIMIT:
        raise ValueError(
            f"{what} of {count:,} entries would take {needed / 2**30:.1f} GiB, and the limit is "
            f"{MEMORY_LIMIT / 2**30:.0f} GiB. Lower `{option}`."
        )
