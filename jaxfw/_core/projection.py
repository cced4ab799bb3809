"""An oracle's projections and their Jacobians, as maps of real vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base.checks import NOT_DIFFERENTIABLE
from jaxfw._kernels import tree, work
from jaxfw._kernels.tree import Tree
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw.lmo.abilities import DiagonalMetric, Projection, Tangent, project_from, supports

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


def takes_metric(lmo: Any, like: Tree) -> bool:
    """Whether steps in a diagonal metric are on offer. They need real numbers, and precision."""
    is_real = not any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(like))
    return supports(lmo, DiagonalMetric) and is_real and tree.epsilon(like) < 1e-6


class Proximal(NamedTuple):
    """Steps from x to the z of the region that minimises ⟨g, z⟩ + Σ (zᵢ − xᵢ)² / 2 weightsᵢ."""

    weights: Array
    step: Callable[[Array], Array]
    """From g to z."""
    response: Callable[[Array, Array], Callable[[Array], Array]]
    """From g and its z to the linear map by which z moves as g falls."""

    @classmethod
    def euclidean(cls, lmo: Any, x: Tree, weight: Array) -> "Proximal":
        """For an oracle with a `light_jacobian`."""
        start, project = as_vector(x), on_vectors(lambda y: project_from(lmo, x, y), x)
        jacobian: Any = light_jacobian(lmo, x)
        return cls(
            weight,
            lambda g: project(start - weight * g),
            lambda g, z: lambda v: weight * jacobian(start - weight * g, z, v),
        )

    @classmethod
    def in_metric(cls, lmo: Any, x: Tree, weights: Array, prices: Tree = None) -> "Proximal":
        """For an oracle that `takes_metric`."""
        rates = from_vector(weights, x)
        return cls(
            weights,
            on_vectors(lambda g: lmo.metric_step(x, g, rates, prices)[0], x),
            lambda _, z: on_vectors(lmo.metric_tangent(from_vector(z, x), rates), x),
        )
