"""What a jaxpr computes, as a key that holds none of its arrays.

Two functions can share a jaxpr's text and still differ: in constants, in custom derivative rules
and in callbacks. The key tells all three apart.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxfw._base.checks import is_from

_ORDERS = 2  # of derivatives that a solve takes: the gradient, and products with the Hessian
_DEEPEST = 12  # closures within closures; a recursive one would never end
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_NESTED: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
"""The keys of inner jaxprs, which `jnp` functions bring along unchanged at every trace."""


def fingerprint(jaxpr: Any, orders: int = _ORDERS) -> Hashable:
    """Equal for jaxprs that do the same with their arguments and constants."""
    numbers: dict[Any, int] = {}

    def define(variable: Any) -> Any:
        numbers[variable] = len(numbers)
        return variable.aval

    def read(atom: Any) -> Hashable:
        return (atom.aval, _contents(atom.val)) if isinstance(atom, core.Literal) else numbers[atom]

    key: list[Hashable] = [tuple(map(define, (*jaxpr.constvars, *jaxpr.invars)))]
    for equation in jaxpr.eqns:
        inputs, parameters = tuple(map(read, equation.invars)), _parameters(equation, orders)
        key.append((equation.primitive, inputs, parameters, tuple(map(define, equation.outvars))))
    return (*key, tuple(map(read, jaxpr.outvars)))


def describe(value: Any, orders: int = _ORDERS) -> Any:
    """A key for any value: arrays by their contents, and functions by their code and closure."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        if orders not in (known := _NESTED.setdefault(value, {})):
            jaxpr, constants = getattr(value, "jaxpr", value), getattr(value, "consts", ())
            known[orders] = fingerprint(jaxpr, orders), tuple(map(_contents, constants))
        return known[orders]
    if isinstance(value, tuple | list):
        return type(value), *(describe(item, orders) for item in value)
    if isinstance(value, dict):
        return tuple((name, describe(item, orders)) for name, item in value.items())
    if isinstance(value, np.ndarray | jax.Array):
        return _contents(value)
    if callable(value) or not _is_hashable(value):
        return _Live(value)
    return type(value), value


def _contents(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return object()  # it belongs to one transformation, so nothing else is equal
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 64 else hashlib.blake2b(data).digest()


def _parameters(equation: core.JaxprEqn, orders: int) -> Hashable:
    name, parameters = equation.primitive.name, equation.params
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return describe(parameters["call_jaxpr"], orders), _rule(equation, orders)
    if name == "custom_vmap_call":  # its rule must agree with its function
        return describe(parameters["call"], orders)
    return describe(parameters, orders)


def _rule(equation: core.JaxprEqn, orders: int) -> Hashable:
    """A custom derivative, by the jaxpr that it makes; for one of JAX's own, by its place."""
    source = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    place = getattr(source, "func_src_info", "")
    if orders == 0 or (_JAX_FOLDER in place and "custom_derivatives" not in place):
        return place
    inputs: list = [core.Var(atom.aval) for atom in equation.invars]
    outputs = [core.Var(variable.aval) for variable in equation.outvars]
    equations = [equation.replace(invars=inputs, outvars=outputs)]
    whole: Any = getattr(equation.params["call_jaxpr"], "jaxpr", equation.params["call_jaxpr"])
    alone = whole.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
    function = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))
    fixed = equation.params.get("num_consts", 0)

    def pulled_back(*arguments: Any) -> Any:
        def floating(*moving: Any) -> list:
            results = function(*arguments[:fixed], *moving)
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        results, pull_back = jax.vjp(floating, *arguments[fixed:])
        return pull_back(results)

    with contextlib.suppress(Exception):
        return describe(jax.make_jaxpr(pulled_back)(*(atom.aval for atom in inputs)), orders - 1)
    return object()  # a rule that cannot be traced is taken to be like no other


class _Live:
    """A callback, or another object that a compiled program keeps using.

    A `lambda` within a traced function is new at each trace, so functions are equal if their code
    and their closures are. They are compared as they are now, since a closure can be rebound.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Live) and _is_same(self.value, other.value, True, _DEEPEST)


def _is_same(a: Any, b: Any, private: bool, depth: int) -> bool:
    """`private` containers belong to JAX or jaxfw, so nobody holds on to them as a record."""
    if a is b or type(a) is not type(b) or depth == 0:
        return a is b
    if isinstance(a, types.FunctionType):
        if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
            return False
        private = a.__globals__.get("__name__", "").partition(".")[0] in ("jax", "jaxfw")
    ours, theirs = _members(a, private), _members(b, private)
    if ours is None or theirs is None:
        return _is_hashable(a) and _is_hashable(b) and (a == b) is True
    return len(ours) == len(theirs) and all(
        _is_same(*pair, private, depth - 1) for pair in zip(ours, theirs, strict=True)
    )


def _members(value: Any, private: bool) -> list | None:
    """What a function or a container is made of; None for anything else."""
    if isinstance(value, types.FunctionType):
        keywords = tuple((value.__kwdefaults__ or {}).items())
        return [value.__defaults__, keywords, *map(_held, value.__closure__ or ())]
    if isinstance(value, functools.partial):
        return [value.func, value.args, tuple(value.keywords.items())]
    if isinstance(value, tuple) or (private and isinstance(value, list)):
        return list(value)
    if private and isinstance(value, dict):
        return list(value.items())
    if dataclasses.is_dataclass(value) and is_from(type(value), "jax", "jaxfw"):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def _held(cell: types.CellType) -> Any:
    with contextlib.suppress(ValueError):  # not assigned yet
        return cell.cell_contents
    return None


def _is_hashable(value: Any) -> bool:
    with contextlib.suppress(TypeError):
        return isinstance(hash(value), int)
    return False
