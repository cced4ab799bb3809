"""Programs that hold on to nothing of the user's, so that they can stay in a cache.

This is about more than memory. JAX reuses its float32 copy of a NumPy array for as long as anyone
holds that copy, and so misses a change that is made in place.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

T = TypeVar("T")


def detached(call: Callable[..., T], inputs: tuple, keeps_rules: bool) -> tuple[T, list]:
    """`call(*inputs)` at trace time, and the constants that it reads. NumPy arrays are copied.

    Custom derivative rules hold their closures, so they go unless a derivative may yet be taken.
    """
    # JAX keeps a trace for as long as the function lives, so give it one that is soon gone.
    traced, result = jax.make_jaxpr(lambda *parts: call(*parts), return_shape=True)(*inputs)
    leaves = core.jaxpr_as_fun(_copy(traced, keeps_rules))(*jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(result), leaves), traced.consts


def _copy(value: Any, keeps_rules: bool) -> Any:
    """Any part of a jaxpr. One that needs no change is returned itself, and so is lowered once."""

    def copy(part: Any) -> Any:
        return _copy(part, keeps_rules)

    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):  # newer JAX has one class for both
        is_closed = isinstance(value, core.ClosedJaxpr)
        jaxpr: Any = getattr(value, "jaxpr", value)
        constants = getattr(value, "consts", None)
        if (copies := copy(parts := (jaxpr.eqns, constants))) is parts:
            return value
        jaxpr = jaxpr.replace(eqns=copies[0])
        return core.ClosedJaxpr(jaxpr, copies[1]) if is_closed else jaxpr
    if isinstance(value, core.JaxprEqn):
        if not keeps_rules and value.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            plain = {"call_jaxpr": value.params["call_jaxpr"]}
            value = value.replace(primitive=core.primitives.closed_call_p, params=plain)
        old = list(value.params.items())
        return value if (new := copy(old)) is old else value.replace(params=dict(new))
    if type(value) in (list, tuple):
        copies = type(value)(map(copy, value))
        return value if all(a is b for a, b in zip(copies, value, strict=True)) else copies
    return np.array(value) if isinstance(value, np.ndarray) and value.ndim else value
