"""The tangent of something that has no derivative.

A rule gives tangents for all its outputs before anyone knows which are wanted, so it cannot raise.
This tangent raises when reverse mode reaches it. Forward mode has no such moment, since it
computes every tangent, used or not; there it is not finite.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxfw._kernels.tree import Tree


def refusal(like: Array, tangents: Tree, reason: str, fill: float = np.nan) -> Array:
    """A tangent for `like`, in place of one that would depend on `tangents`."""
    number = _refusal.bind(*jax.tree.leaves(tangents), reason=reason, fill=str(fill))
    return jnp.ones_like(like) * number.astype(like.dtype)


def first_order_only(factor: Array, causes: Tree, reason: str) -> Array:
    """The factor, for a rule that holds the causes fixed. It objects if they move after all."""

    @jax.custom_jvp
    def guarded(factor: Array, causes: Tree) -> Array:
        return factor

    @guarded.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        return primals[0], refusal(primals[0], tangents[1], reason)

    return guarded(factor, causes)


def _evaluate(*_: Any, reason: str, fill: str) -> Array:
    return jnp.float32(float(fill))


def _transpose(cotangent: Any, *tangents: Any, reason: str, fill: str) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(tangents)
    raise TypeError(reason)


def _jvp(primals: list, tangents: list, **options: str) -> tuple[Array, Array]:
    moving = [tangent for tangent in tangents if not isinstance(tangent, ad.Zero)]
    return _refusal.bind(*primals, **options), _refusal.bind(*moving, **options)


def _batch(tangents: list, _: Any, **options: str) -> tuple[Array, None]:
    # One number serves the whole batch, so `jacfwd` does not copy the active set for each column.
    return _refusal.bind(*tangents, **options), None


_refusal = Primitive("no_derivative")
_refusal.def_impl(_evaluate)
_refusal.def_abstract_eval(lambda *_, **__: jax.core.ShapedArray((), np.float32))
mlir.register_lowering(_refusal, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_refusal] = _jvp
ad.primitive_transposes[_refusal] = _transpose
batching.primitive_batchers[_refusal] = _batch
