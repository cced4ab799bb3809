"""An oracle's projection and its Jacobian, as maps of real vectors."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxfw._base.checks import NOT_DIFFERENTIABLE
from jaxfw._kernels import work
from jaxfw._kernels.tree import Tree
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw.lmo.abilities import Projection, Tangent, supports

Jacobian = Callable[[Array, Array, Array], Array]
"""(y, project(y), v) to the derivative of the projection at y along v."""


def on_vectors(function: Callable[..., Tree], like: Tree) -> Callable[..., Array]:
    """A function of variables, as one of vectors."""
    return lambda *vectors: as_vector(function(*(from_vector(v, like) for v in vectors)))


def light_jacobian(lmo: Any, like: Tree) -> Jacobian | None:
    """The projection's Jacobian, if it has one that costs a few passes over the variable."""
    if not supports(lmo, Projection):
        return None

    def jacobian(y: Array, z: Array, v: Array) -> Array:
        if supports(lmo, Tangent):
            return on_vectors(lmo.tangent, like)(z, v)
        return jax.jvp(on_vectors(lmo.project, like), (y,), (v,))[1]

    vector = as_vector(like)
    try:
        return jacobian if work.is_light(jacobian, vector, vector, vector) else None
    except NOT_DIFFERENTIABLE:
        return None
