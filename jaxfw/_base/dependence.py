"""Whether a function's result depends on its argument, as far as its trace shows."""

from collections.abc import Callable

import jax
from jax.extend import core

from jaxfw._kernels.tree import Tree


def is_constant(function: Callable[[Tree], Tree], at: Tree) -> bool:
    """Whether the argument takes no part in the result."""
    jaxpr = jax.make_jaxpr(function)(at).jaxpr
    return not any(_reached(jaxpr, [True] * len(jaxpr.invars)))


def _reached(jaxpr: core.Jaxpr, inputs: list[bool]) -> list[bool]:
    """Which results the marked inputs reach."""
    reached = {name for name, marked in zip(jaxpr.invars, inputs, strict=True) if marked}

    def marks(names: list) -> list[bool]:
        return [isinstance(name, core.Var) and name in reached for name in names]

    for equation in jaxpr.eqns:
        if not any(operands := marks(equation.invars)):
            continue
        results = [True] * len(equation.outvars)
        if equation.primitive is core.primitives.jit_p:
            results = _reached(equation.params["jaxpr"].jaxpr, operands)
        reached.update(name for name, hit in zip(equation.outvars, results, strict=True) if hit)
    return marks(jaxpr.outvars)
