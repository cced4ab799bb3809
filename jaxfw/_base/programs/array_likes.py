"""Calls to a user's JAX function whose arguments hold DataFrames, Series or sparse matrices."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from jaxfw._base.checks import as_array
from jaxfw._base.pytree import Packed, is_traceable
from jaxfw._base.sparse import as_sparse, is_scipy_sparse

_MOST_TRIES = 16  # every choice among up to four objects
_ADVICE = (
    "Here the tables and sparse matrices in args were converted for JAX. As they are, they gave "
    "{}. Use each one either as in `X @ w`, or through its attributes."
)


def call_with_arrays(function: Callable[..., Any], args: tuple, keywords: dict) -> Any:
    """Call the function with as few of its frames and sparse matrices converted as it takes.

    It may read `frame.values` or `matrix.data`, or it may write `X @ w`, for which JAX needs them
    converted. Each try has a trace of its own, so that a failed one leaves nothing in the program.
    """
    leaves, structure = jax.tree.flatten((args, keywords))
    if not (places := tuple(i for i, leaf in enumerate(leaves) if _is_convertible(leaf))):
        return function(*args, **keywords)

    def call(converted: tuple[int, ...]) -> Packed:
        read = (_converted(leaf) if i in converted else leaf for i, leaf in enumerate(leaves))
        args, keywords = jax.tree.unflatten(structure, read)
        return Packed.of(function(*args, **keywords))

    as_they_are = None
    for converted in _choices(places):
        try:
            traced, result = jax.make_jaxpr(functools.partial(call, converted), return_shape=True)()
        except Exception as error:
            as_they_are = as_they_are or f"{error!r:.200}"
            if converted == places:
                error.add_note(_ADVICE.format(as_they_are))
                raise
        else:
            break
    return Packed(jaxpr_as_fun(traced)(), result.remainder).unpack()


def _choices(places: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """From none of them to all."""
    some = (itertools.combinations(places, count) for count in range(len(places)))
    return itertools.chain(itertools.islice(itertools.chain(*some), _MOST_TRIES - 1), [places])


def _is_convertible(leaf: Any) -> bool:
    return (hasattr(type(leaf), "__array__") and not is_traceable(leaf)) or is_scipy_sparse(leaf)


def _converted(leaf: Any) -> Any:
    return as_sparse(leaf) if is_scipy_sparse(leaf) else jnp.asarray(as_array(leaf))
