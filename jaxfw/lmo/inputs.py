"""Checks and conversions for the arrays that describe a region."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfw._base import checks
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree


def as_integers(value: Any, name: str) -> np.ndarray:
    """Integers that give a region its structure, so they must be known."""
    if checks.is_traced(value):
        raise TypeError(
            f"{name} cannot be traced. Create the oracle outside jax.jit, and pass it in."
        )
    try:
        array = checks.as_array(value)
    except ValueError:
        raise ValueError(f"{name} must be one array, with rows of equal length.") from None
    if array.dtype.kind not in "biuf" or not np.all(
        (abs(array) < 2**31) & (array == array.round())
    ):
        raise TypeError(f"{name} must be 32-bit integers, got {value!r}.")
    return array.astype(np.int32)


def as_labels(labels: Tree, name: str) -> np.ndarray:
    """Any integer labels as one vector that counts from 0."""
    leaves = jax.tree.leaves(labels, is_leaf=tree.is_number_list)
    flat = [as_integers(leaf, name).ravel() for leaf in leaves]
    if not sum(map(len, flat)):
        raise ValueError(f"{name} are empty. Give one label for each entry of the variable.")
    return np.unique(np.concatenate(flat), return_inverse=True)[1].astype(np.int32)


def as_falling_weights(weights: Any, owner: str) -> Any:
    weights = checks.as_numbers(weights, f"{owner}'s weights")
    if jnp.ndim(weights) != 1 or not len(weights):
        raise ValueError(
            f"{owner}'s weights have shape {jnp.shape(weights)}. "
            "Give a vector with one weight for each entry of the variable."
        )
    return (jnp if isinstance(weights, jax.Array) else np).sort(weights)[::-1]


def require_entries(x: Tree, count: int, owner: str, things: str, *, real: bool = True) -> None:
    if real:
        checks.require_real(x, owner)
    if tree.size(x) != count:
        raise ValueError(
            f"{owner} has {count} {things}, but the variable has {tree.size(x)} entries. "
            f"Use an x0 with {count} entries."
        )


def derived(*, static: bool, default: Any = dataclasses.MISSING) -> Any:
    """A field that the constructor works out. Files from before it was added get the default."""
    return dataclasses.field(default=default, init=False, repr=False, metadata={"static": static})


def only_if(condition: str) -> Callable[[Callable[..., Any]], Any]:
    """Make a method None, and so withhold its ability, unless the named attribute is true."""
    return lambda method: property(
        lambda self: method.__get__(self) if getattr(self, condition) else None, doc=method.__doc__
    )
