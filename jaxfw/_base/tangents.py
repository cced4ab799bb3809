"""What JAX can differentiate."""

from collections.abc import Callable

import jax

from jaxfw._base import checks
from jaxfw._kernels.tree import Tree


def has_derivative(function: Callable[[Tree], Tree], at: Tree) -> bool:
    """Whether any tangent gets through the function. None does if it only compares and selects."""
    reached = []

    @jax.custom_jvp
    def detector(result: Tree) -> Tree:
        return result

    @detector.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        reached.append(True)
        return primals[0], tangents[0]

    try:
        jax.eval_shape(lambda: jax.jvp(lambda a: detector(function(a)), (at,), (at,)))
    except checks.NOT_DIFFERENTIABLE:
        return False
    return bool(reached)
