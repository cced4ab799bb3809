"""A quadratic model of f with Hessian μI + WᵀW, and its minimum over the region.

W has few rows, so the dual of this problem has few variables λ. Each λ gives the feasible point
z = project(y) with y = x − (g + Wᵀλ)/μ, and the minimum is where the residual W(z − x) − λ is 0.
Newton's method on that equation changes many faces at once. With the projection's Jacobian J, its
matrix is μI + WJWᵀ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import tree
from jaxfw._kernels.cholesky import inverse_factor
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import matmul

_MAX_ROUNDS = 20  # a model that needs more has too small a μ
_SHORTFALL = 0.3  # of what the model can gain; it is only a model
_FORCING = 0.1  # of the squared residual, for a direction that a search will shorten anyway


class LowRankModel(NamedTuple):
    """⟨g, z − x⟩ + μ‖z − x‖²/2 + ‖W(z − x)‖²/2 for z in a region of real vectors."""

    x: Array
    g: Array
    W: Array
    mu: Array
    project: Callable[[Array], Array]
    jacobian: Callable[[Array, Array, Array], Array]
    """(y, project(y), v) to the derivative of the projection at y along v."""


class _DualPoint(NamedTuple):
    """A value of λ, and what follows from it."""

    dual: Array
    y: Array
    z: Array
    residual: Array


class Minimum(NamedTuple):
    z: Array
    found: Array
    rounds: Array
    factor: Array
    """The inverse Cholesky factor of a recent Newton matrix."""


class _Ray(NamedTuple):
    """A Newton direction from `origin`, and a bracket of the best length along it."""

    origin: _DualPoint
    direction: Array
    push: Array
    """How y falls along the direction."""
    factor: Array
    low: Array
    high: Array
    length: Array


class _RaySearch(NamedTuple):
    ray: _Ray
    trial: _DualPoint
    turns: Array
    """Whether the next round takes a new direction."""
    found: Array
    rounds: Array


class _Krylov(NamedTuple):
    solution: Array
    residual: Array
    search: Array
    energy: Array
    solved: Array
    count: Array


def minimum(model: LowRankModel, factor: Array) -> Minimum:
    """A point that gains a good part of what the model's minimum does."""
    x, g, W, mu = model[:4]

    def attempt(last: _RaySearch) -> _RaySearch:
        ray, trial, turns, _, rounds = last
        ray = when(turns, lambda ray: _newton_ray(model, trial, ray.factor), ray)
        dual = ray.origin.dual + ray.length * ray.direction
        y = ray.origin.y - ray.length * ray.push
        z = model.project(y)
        trial = _DualPoint(dual, y, z, matmul(W, z - x) - dual)

        # Search on the dual's slope, which rounding blurs less than its value.
        slope, first_slope = tree.vdots(*((t.residual, ray.direction) for t in (trial, ray.origin)))
        too_long = slope < -first_slope / 2
        too_short = (slope > first_slope / 2) & (ray.length < 1)
        # The first direction is a guess, which need not lead uphill at all.
        hopeless = (rounds == 2) & (ray.length < 1 / 32)
        low = jnp.where(too_short, ray.length, ray.low)
        high = jnp.where(too_long, ray.length, ray.high)
        ray = ray._replace(
            low=low, high=high, length=jnp.where(low > 0, (low + high) / 2, high / 8)
        )
        turns = hopeless | ~(too_long | too_short)
        return _RaySearch(ray, trial, turns, _suffices(model, trial), rounds + 1)

    # The first direction supposes that the face of x stays: it is the Newton step in that face.
    y = x - g / mu
    residual = -matmul(W, model.jacobian(y, x, g)) / mu
    start = _DualPoint(jnp.zeros_like(residual), y, x, residual)
    yes = jnp.array(True)
    first = _RaySearch(_Ray(start, residual, y, factor, mu, mu, mu), start, yes, ~yes, jnp.int32(0))
    end = lax.while_loop(lambda last: ~last.found & (last.rounds < _MAX_ROUNDS), attempt, first)
    return Minimum(end.trial.z, end.found, end.rounds, end.ray.factor)


def _suffices(model: LowRankModel, trial: _DualPoint) -> Array:
    """The model's value at z lies ‖residual‖²/2 above the dual's value, which is negative."""
    move = trial.z - model.x
    length, slope = tree.vdots((move, move), (model.g, move))
    dual, residual = trial.dual, trial.residual
    size, cross, excess = tree.vdots((dual, dual), (dual, residual), (residual, residual))
    spring = model.mu * length + size
    # Both are bounds on twice the dual's depth; the first is the one that rounding cannot spoil.
    depth = jnp.maximum(spring, -spring - 2 * (slope + cross))
    return excess <= _SHORTFALL * depth


def _newton_ray(model: LowRankModel, at: _DualPoint, factor: Array) -> _Ray:
    W, mu = model.W, model.mu

    def along_face(vector: Array) -> Array:
        return model.jacobian(at.y, at.z, vector)

    def factorised(_: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix = matmul(jax.vmap(along_face)(W), W.T) + mu * jnp.eye(len(W), dtype=W.dtype)
        factor = inverse_factor(matrix)
        return mu * matmul(matmul(factor, at.residual), factor), factor

    direction, solved = _conjugate_gradients(
        lambda p: p + matmul(W, along_face(matmul(p, W))) / mu, at, factor
    )
    direction, factor = when(~solved, factorised, (direction, factor))
    zero, one = jnp.zeros_like(mu), jnp.ones_like(mu)
    return _Ray(at, direction, matmul(direction, W) / mu, factor, zero, one, one)


def _conjugate_gradients(
    product: Callable[[Array], Array], at: _DualPoint, factor: Array
) -> tuple[Array, Array]:
    """Try for the Newton direction with an earlier factor as the preconditioner."""

    def iterate(last: _Krylov) -> _Krylov:
        p, residual, search, energy, _, count = last
        preconditioned = matmul(matmul(factor, residual), factor)
        energy, before = tree.vdot(residual, preconditioned), energy
        search = preconditioned + tree.divide(energy, before) * search
        image = product(search)
        length = tree.divide(energy, tree.vdot(search, image))
        p, residual = p + length * search, residual - length * image
        excess, size = tree.vdots((residual, residual), (at.dual + p, at.dual + p))
        return _Krylov(p, residual, search, energy, excess <= _FORCING * size, count + 1)

    # The more rows, the more products a new factorisation is worth.
    zeros, most = jnp.zeros_like(at.dual), max(8, len(factor) // 9)
    first = _Krylov(zeros, at.residual, zeros, zeros[0], jnp.array(False), jnp.int32(0))
    end = lax.while_loop(lambda last: ~last.solved & (last.count < most), iterate, first)
    return end.solution, end.solved
