"""A user's function as a jaxpr with all its data outside, so that new data need no new program."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxfw._base.programs.fingerprint import describe, fingerprint
from jaxfw._base.pytree import Packed


class Hoisted(NamedTuple):
    """A traced function. Its constants are the arrays it read, and a vector of scalars a dtype."""

    jaxpr: core.Jaxpr
    scalars: tuple[int, ...]
    """The length of each of those vectors."""
    result: Any
    """The structure of the result, and its leaves that are no numbers."""

    def key(self) -> Hashable:
        return fingerprint(self.jaxpr), self.scalars, describe(self.result)

    def zeros(self) -> Any:
        """A result of the right types."""
        types: list = [atom.aval for atom in self.jaxpr.outvars]
        return Packed([jnp.zeros_like(kind) for kind in types], self.result).unpack()

    def __call__(self, constants: list, numbers: list) -> Any:
        count = len(constants) - len(self.scalars)
        scalars = [scalar for vector in constants[count:] for scalar in jnp.unstack(vector)]
        run = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, [*constants[:count], *scalars]))
        return Packed(run(*numbers), self.result).unpack()


def hoist(function: Callable[..., Any], types: tuple) -> tuple[Hoisted, list]:
    """Trace the function for arguments of these types; also give the constants that it read."""
    results = []

    def flat(*numbers: Any) -> list:
        result = Packed.of(function(*numbers))
        results.append(result.remainder)
        return result.numbers

    traced, rewriter = jax.make_jaxpr(flat)(*types), _Rewriter()
    inputs = [core.Var(variable.aval) for variable in traced.jaxpr.invars]
    outputs = rewriter.splice(traced, inputs)
    groups = rewriter.scalars.values()
    jaxpr = traced.jaxpr.replace(
        constvars=[*rewriter.arrays, *(variable for group in groups for variable in group)],
        invars=inputs,
        outvars=outputs,
        eqns=rewriter.equations,
    )
    vectors = [np.array(list(group.values()), dtype) for dtype, group in rewriter.scalars.items()]
    return Hoisted(jaxpr, tuple(map(len, groups)), results[0]), [
        *rewriter.arrays.values(),
        *vectors,
    ]


class _Rewriter:
    """Copies equations, with a variable in place of each constant and each floating literal."""

    def __init__(self) -> None:
        self.equations: list[core.JaxprEqn] = []
        self.arrays: dict[core.Var, Any] = {}
        self.scalars: dict[np.dtype, dict[core.Var, Any]] = {}

    def splice(self, closed: core.ClosedJaxpr, inputs: list) -> list:
        jaxpr = closed.jaxpr
        renamed = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, constant in zip(jaxpr.constvars, closed.consts, strict=True):
            renamed[variable] = core.Var(variable.aval)
            is_numpy = isinstance(constant, np.ndarray) and constant.ndim  # see `detaching`
            self.arrays[renamed[variable]] = np.asarray(constant) if is_numpy else constant

        def read(atom: Any) -> Any:
            return atom if isinstance(atom, core.Literal) else renamed[atom]

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if _is_jit_over_data(equation):
                results = self.splice(equation.params["jaxpr"], operands)
            else:
                if equation.primitive.name != "pow":  # XLA simplifies a known exponent
                    operands = list(map(self._lifted, operands))
                results = [core.Var(variable.aval) for variable in equation.outvars]
                self.equations.append(equation.replace(invars=operands, outvars=results))
            renamed.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _lifted(self, atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        kind: Any = atom.aval
        if kind.shape or not jnp.issubdtype(kind.dtype, jnp.inexact):
            return atom
        variable = core.Var(kind)
        self.scalars.setdefault(kind.dtype, {})[variable] = atom.val
        return variable


def _is_jit_over_data(equation: core.JaxprEqn) -> bool:
    if equation.primitive is not core.primitives.jit_p:
        return False
    inner = equation.params["jaxpr"]
    return bool(inner.consts) or any(map(_is_jit_over_data, inner.jaxpr.eqns))
