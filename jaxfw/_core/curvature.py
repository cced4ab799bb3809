"""Products with the objective's Hessian, on real vectors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.checks import NOT_DIFFERENTIABLE
from jaxfw._base.tangents import has_derivative
from jaxfw._core.objective import Objective
from jaxfw._core.projection import on_vectors
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw._kernels.vectors import as_vector, from_vector

HessianProduct = Callable[[Array, Array, Array], Array]
"""(point, v, units) to the Hessian at the point times v."""


def hessian_product(
    objective: Objective, like: Tree, near_edge: Array | bool = False
) -> HessianProduct:
    """By differentiating the gradient, or else from a difference of two.

    With `near_edge` of the domain, a difference changes each entry by a share of itself. That keeps
    tiny entries positive, but gives only the diagonal right.
    """
    gradient = on_vectors(lambda point: objective.value_and_grad(point)[1], like)

    def derivative(point: Array, v: Array, units: Array) -> Array:
        return jax.jvp(gradient, (point,), (v,))[1]

    def in_domain(point: Array) -> Array:
        value, grad = objective.evaluate(from_vector(point, like))
        return jnp.where(jnp.isfinite(value), as_vector(grad), jnp.nan)

    def difference(point: Array, v: Array, units: Array) -> Array:
        sizes, length = jnp.abs(tree.divide(point, units)), jnp.abs(tree.divide(v, units)).max()
        size = jnp.where(sizes.max() > 0, sizes.max(), 1)
        size = jnp.where(near_edge & (sizes > 0), sizes, size)
        step = tree.epsilon(like) ** (1 / 3) * tree.divide(size, length)
        here, there = lax.map(in_domain, jnp.stack([point, point + step * v]))
        return tree.divide(there - here, step)

    return derivative if has_hessian(objective, like) else difference


def has_hessian(objective: Objective, like: Tree) -> bool:
    """At trace time: whether JAX can differentiate the gradient."""
    gradient = on_vectors(lambda point: objective.value_and_grad(point)[1], like)
    x = as_vector(like)
    try:  # a `custom_vjp` rule objects only once the products are batched
        jax.eval_shape(jax.vmap(lambda v: jax.jvp(gradient, (x,), (v,))[1]), x[None])
    except NOT_DIFFERENTIABLE:
        return False
    return has_derivative(gradient, x)
