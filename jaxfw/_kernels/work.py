"""A rough count of the arithmetic in a function, made at trace time."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.extend import core

from jaxfw._kernels import tree

_ROUNDS = 100
"""What a loop of unknown length is taken to repeat."""
_UNCOUNTED = "uncounted_work"
_IRREGULAR = (core.primitives.while_p, core.primitives.cond_p, core.primitives.scatter_add_p)


def estimate(function: Callable[..., Any], *args: Any) -> int:
    """Multiply-adds of matrix products plus entries of all other results."""
    return _count(jax.make_jaxpr(function)(*args).jaxpr)


def is_light(function: Callable[..., Any], x: Any, *args: Any) -> bool:
    """Whether the function makes a few passes over x, or x is so small that it hardly matters."""
    return estimate(function, x, *args) <= _ROUNDS * tree.size(x) + 50_000


def uncounted() -> AbstractContextManager:
    """What is traced within costs nothing in an estimate, whose rules would misjudge it."""
    return jax.named_scope(_UNCOUNTED)


def is_straight(function: Callable[..., Any], *args: Any) -> bool:
    """Whether the function has no branch, open-ended loop or scatter: `vmap` makes those dear."""
    return not _is_irregular(jax.make_jaxpr(function)(*args).jaxpr)


def _is_irregular(jaxpr: core.Jaxpr) -> bool:
    return any(
        equation.primitive in _IRREGULAR
        or any(map(_is_irregular, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _count(jaxpr: core.Jaxpr) -> int:
    return sum(map(_count_equation, jaxpr.eqns))


def _count_equation(equation: core.JaxprEqn) -> int:
    if _UNCOUNTED in str(equation.source_info.name_stack):
        return 0
    if inner := list(core.jaxprs_in_params(equation.params)):
        is_loop = equation.primitive is core.primitives.while_p
        return (_ROUNDS if is_loop else equation.params.get("length", 1)) * sum(map(_count, inner))
    entries = sum(math.prod(getattr(result.aval, "shape", ())) for result in equation.outvars)
    if equation.primitive is core.primitives.dot_general_p:
        (summed, _), _ = equation.params["dimension_numbers"]
        shape = getattr(equation.invars[0].aval, "shape", ())
        return entries * math.prod(shape[axis] for axis in summed)
    return entries
