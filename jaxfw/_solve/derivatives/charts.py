"""The region near a solution, as the derivative of the projection onto it at y = x − ηg."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.tangents import has_derivative
from jaxfw._kernels import conjugate_residuals, tree
from jaxfw._kernels.tree import matmul
from jaxfw._solve.derivatives.closures import Closure, moves
from jaxfw._solve.derivatives.face import Point, across, find_face
from jaxfw._solve.derivatives.model import Block
from jaxfw._solve.derivatives.refusal import first_order_only


class Chart(NamedTuple):
    """d project = along(dy) + shift. The last two are None if the oracle's numbers are fixed."""

    along: Callable[[Array], Array]
    """Symmetric, with eigenvalues in [0, 1]: 1 along a flat face, 0 across it."""
    shift: Array | None
    cost: Array | None
    """⟨g, shift⟩: what the region's move does to the optimal value."""


def chart(block: Block, tangent: Block, point: Point) -> Chart:
    build = _from_projection if block.projects else _from_face
    result = build(block, tangent.oracle, point)
    return result if block.radius is None else result._replace(cost=price(block, tangent, point))


def price(block: Block, tangent: Block, point: Point) -> Array | None:
    """The cost of a change of radius, without the projection or the search that only x needs."""
    if tangent.radius is None or block.unit_vertex is None:
        return None
    radius, change = (jnp.asarray(r).astype(point.x.dtype) for r in (block.radius, tangent.radius))
    unit = tree.divide(point.x, radius, block.unit_vertex())
    return tree.vdot(point.grad, unit * change)


def joined(charts: list[Chart], points: list[Point]) -> tuple[Callable[[Array], Array], Array]:
    """`along` and `shift` of all blocks together."""

    def along(vector: Array) -> Array:
        parts = zip(charts, lax.split(vector, [point.x.size for point in points]), strict=True)
        return jnp.concatenate([chart.along(part) for chart, part in parts])

    shifts = [
        jnp.zeros_like(point.x) if chart.shift is None else chart.shift
        for chart, point in zip(charts, points, strict=True)
    ]
    return along, jnp.concatenate(shifts)


def _from_projection(block: Block, tangent: Closure, point: Point) -> Chart:
    y = point.x - point.step * point.grad
    shift = block.oracle.varied(tangent, lambda project: project(y))
    cost = None if shift is None else tree.vdot(point.grad, shift)
    return Chart(jax.linearize(block.oracle, y)[1], shift, cost)


def _from_face(block: Block, tangent: Closure, point: Point) -> Chart:
    """Near the solution x = Σ wᵢvᵢ, for vertices that all tie: ⟨g, vᵢ − v₀⟩ = 0.

    Each vᵢ is argmin(g + its tie-breaker), so it follows the oracle's numbers and, where the
    region is curved, the gradient.
    """
    argmin, g, eps = block.oracle, point.grad, point.eps
    curved = has_derivative(argmin, g)
    # Where vertices must be followed, `argmin` has to find them again.
    in_face = None if curved or moves(tangent) else block.in_face
    face = find_face(*lax.stop_gradient((argmin, in_face, point)), curved=curved)
    reason = f"x has first derivatives only, where the face of a {block.name} moves or is curved."
    known = jnp.where(face.known, 1, jnp.nan)
    basis = face.basis * first_order_only(known, (argmin, g if curved else None), reason)

    def vertices(argmin: Closure, g: Array) -> Array:
        return jax.vmap(lambda breaker: argmin(g + breaker))(face.tie_breakers)

    if curved:
        _, turn = jax.linearize(lambda g: matmul(face.weights, vertices(argmin, g)), g)

    def resist(push: Array) -> Array:
        """What is left of a push across the face once the vertices have turned with it."""
        if not curved:
            return across(basis, push)
        accuracy = eps**0.8  # the finest that the system around this one asks for
        return conjugate_residuals.solve(
            lambda v: v - across(basis, turn(across(basis, v))) / point.step,
            across(basis, push),
            accuracy,
            eps,
        )

    def along(vector: Array) -> Array:
        return vector - resist(vector)

    if not moves(tangent):
        return Chart(along, None, None)
    if not has_derivative(*argmin.by_moving_numbers(tangent, lambda argmin: argmin(g))):
        raise TypeError(
            f"A solve has no derivative by the numbers of this {block.name}: its argmin is not "
            "differentiable in them. Write it in JAX, or pass them through jax.lax.stop_gradient."
        )

    # The correction is zero, but its derivative is that of the weights.
    weights = face.weights + face.weight_change(point.x - matmul(face.weights, vertices(argmin, g)))
    changes = argmin.varied(tangent, lambda argmin: vertices(argmin, g))
    drift, costs = matmul(weights, changes), matmul(changes, g)
    tilt = -matmul(face.slopes(costs), basis)  # the change of g that keeps the ties
    shift = point.step * tilt + resist(drift + turn(tilt) if curved else drift)
    return Chart(along, shift, tree.vdot(g, drift) * jnp.where(face.fits, 1, jnp.nan))
