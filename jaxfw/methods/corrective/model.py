"""A quadratic model of f with Hessian D + WᵀW for a diagonal D, and its minimum over the region.

W has few rows, so the dual of this problem has few variables λ. Each λ gives a feasible point z,
by a step against the pull g + Wᵀλ in the metric D, and the minimum is where the residual
W(z − x) − λ is 0. Newton's method on that equation changes many faces at once. With the response R
of z to the pull, its matrix is I + WRWᵀ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core.projection import Proximal
from jaxfw._kernels import tree
from jaxfw._kernels.cholesky import inverse_factor
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import matmul

_MAX_ROUNDS = 20  # a model that needs more has too small a D
_SHORTFALL = 0.3  # of what the model can gain; it is only a model
_FORCING = 0.1  # of the squared residual, for a direction that a search will shorten anyway


class LowRankModel(NamedTuple):
    """⟨g, z − x⟩ + ⟨z − x, D(z − x)⟩/2 + ‖W(z − x)‖²/2 for z in a region of real vectors."""

    x: Array
    g: Array
    W: Array
    proximal: Proximal
    """Its weights are the inverse of D."""


class _DualPoint(NamedTuple):
    """A value of λ, and what follows from it."""

    dual: Array
    pull: Array
    """g + Wᵀλ."""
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
    """How the pull rises along the direction."""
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


class _Conjugate(NamedTuple):
    solution: Array
    residual: Array
    search: Array
    energy: Array
    solved: Array
    rounds: Array


def minimum(model: LowRankModel, factor: Array) -> Minimum:
    """A point that gains a good part of what the model's minimum does."""
    x, g, W, proximal = model

    def attempt(last: _RaySearch) -> _RaySearch:
        ray, trial, turns, _, rounds = last
        ray = when(turns, lambda ray: _newton_ray(model, trial, ray.factor), ray)
        dual = ray.origin.dual + ray.length * ray.direction
        pull = ray.origin.pull + ray.length * ray.push
        z = proximal.step(pull)
        trial = _DualPoint(dual, pull, z, matmul(W, z - x) - dual)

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
    residual = -matmul(W, proximal.response(g, x)(g))
    start = _DualPoint(jnp.zeros_like(residual), g, x, residual)
    yes, zero = jnp.array(True), jnp.zeros_like(g[0])
    ray = _Ray(start, residual, g, factor, zero, zero, zero)
    first = _RaySearch(ray, start, yes, ~yes, jnp.int32(0))
    end = lax.while_loop(lambda last: ~last.found & (last.rounds < _MAX_ROUNDS), attempt, first)
    return Minimum(end.trial.z, end.found, end.rounds, end.ray.factor)


def _suffices(model: LowRankModel, trial: _DualPoint) -> Array:
    """The model's value at z lies ‖residual‖²/2 above the dual's value, which is negative."""
    move = trial.z - model.x
    length, slope = tree.vdots((move, move / model.proximal.weights), (model.g, move))
    dual, residual = trial.dual, trial.residual
    size, cross, excess = tree.vdots((dual, dual), (dual, residual), (residual, residual))
    spring = length + size
    # Both are bounds on twice the dual's depth; the first is the one that rounding cannot spoil.
    depth = jnp.maximum(spring, -spring - 2 * (slope + cross))
    return excess <= _SHORTFALL * depth


def _newton_ray(model: LowRankModel, at: _DualPoint, factor: Array) -> _Ray:
    W, response = model.W, model.proximal.response(at.pull, at.z)

    def factorised(_: tuple[Array, Array]) -> tuple[Array, Array]:
        factor = inverse_factor(matmul(jax.vmap(response)(W), W.T) + jnp.eye(len(W), dtype=W.dtype))
        return matmul(matmul(factor, at.residual), factor), factor

    direction, solved = _conjugate_gradients(
        lambda p: p + matmul(W, response(matmul(p, W))), at, factor
    )
    direction, factor = when(~solved, factorised, (direction, factor))
    zero = jnp.zeros_like(W[0, 0])
    return _Ray(at, direction, matmul(direction, W), factor, zero, zero + 1, zero + 1)


def _conjugate_gradients(
    product: Callable[[Array], Array], at: _DualPoint, factor: Array
) -> tuple[Array, Array]:
    """Try for the Newton direction with an earlier factor as the preconditioner."""

    def iterate(last: _Conjugate) -> _Conjugate:
        p, residual, search, energy, _, rounds = last
        preconditioned = matmul(matmul(factor, residual), factor)
        energy, before = tree.vdot(residual, preconditioned), energy
        search = preconditioned + tree.divide(energy, before) * search
        image = product(search)
        length = tree.divide(energy, tree.vdot(search, image))
        p, residual = p + length * search, residual - length * image
        excess, size = tree.vdots((residual, residual), (at.dual + p, at.dual + p))
        return _Conjugate(p, residual, search, energy, excess <= _FORCING * size, rounds + 1)

    # The more rows, the more products a new factorisation is worth.
    zeros, most = jnp.zeros_like(at.dual), max(8, len(factor) // 9)
    first = _Conjugate(zeros, at.residual, zeros, zeros[0], jnp.array(False), jnp.int32(0))
    end = lax.while_loop(lambda last: ~last.solved & (last.rounds < most), iterate, first)
    return end.solution, end.solved
