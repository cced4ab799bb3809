"""The Newton correction: sketch the Hessian, then take steps in the metric that it gives."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.checks import NOT_DIFFERENTIABLE
from jaxfw._core.problem import Problem
from jaxfw._core.projection import light_jacobian
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import tree, work
from jaxfw._kernels.cholesky import inverse_factor
from jaxfw._kernels.matrices import noise
from jaxfw._kernels.tree import Tree, matmul
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw.methods.barzilai_borwein import Stepper
from jaxfw.methods.corrective.metric import Euclidean, Metric
from jaxfw.methods.corrective.model import LowRankModel, minimum

_PRODUCTS_AT_ONCE = 32  # enough for matrix products to run at full speed
_MAX_ENTRIES = 2**23  # of W: 64 MB
_STEP_OVERHEAD = 200_000  # what any step costs, in multiply-adds
_MAX_STEPS = 64  # by then the sketch is stale
_PATIENCE = 12  # steps in which the gap must fall to `_RECORD_SHARE` of its best
_RECORD_SHARE = 0.3


class _Correction(NamedTuple):
    state: State
    stepper: Stepper
    metric: Metric | Euclidean
    W: Array
    factor: Array
    taken: Array
    record: Array
    record_step: Array


def is_affordable(problem: Problem, x: Tree) -> bool:
    """The correction applies the projection's Jacobian thousands of times, and needs precision."""
    return tree.epsilon(x) < 1e-6 and light_jacobian(problem.lmo, x) is not None


def correction(
    problem: Problem, state: State, stepper: Stepper, seed: Array, metric: Metric | None
) -> tuple[State, Stepper]:
    """Minimise models with Hessian μD + WᵀW while the gap falls. D is the metric, or the identity.

    W starts as a sketch of the Hessian at x. What it fails to explain of each step's change of
    gradient becomes a further row, and sets μ.
    """
    first = Euclidean(jnp.ones_like(as_vector(state.x))) if metric is None else metric
    sketch = _sketch(problem, first, state, seed)
    least_mu = tree.epsilon(state.x) ** 0.8 * jnp.sum((sketch * first.coupled_units[None]) ** 2)
    secants = min(max(len(sketch) // 3, 12), 32)

    def step(run: _Correction) -> _Correction:
        (before, metric), W = run.metric.followed(problem, run.state), run.W
        x, g = as_vector(before.x), as_vector(before.grad) / metric.reach
        mu = jnp.maximum(run.stepper.curvature, least_mu)
        proximal = metric.proximal(problem, before, mu)
        best = minimum(LowRankModel(x, g, W, proximal), run.factor)
        z = jnp.where(best.found, best.z, x)
        after, trial, metric = metric.move(problem, before, z, run.stepper.allowance)

        s, units = as_vector(trial.s), metric.coupled_units
        unexplained = jnp.where(units > 0, as_vector(trial.y) - matmul(matmul(W, s), W), 0)
        along = proximal.response(g - s / proximal.weights, as_vector(after.x))(unexplained)
        move, along = tree.divide(s, units), tree.divide(mu * along, units)
        length, bend, turn = tree.vdots((move, move), (s, unexplained), (along, along))
        curvature = tree.divide(bend, length)
        sound = (curvature > mu / 100) & (turn < 1e3 * curvature * bend)
        row = jnp.where(sound, unexplained * lax.rsqrt(jnp.where(sound, bend, 1)), 0)
        # The new row carries a part of that curvature.
        curvature *= 0.8

        # A small μ makes the model hard to minimise, so it falls slowly then.
        least = mu / jnp.where(best.rounds < 6, 8, 2).astype(mu.dtype)
        mu = jnp.where(best.found & trial.accepted, jnp.clip(curvature, least, 4 * mu), 4 * mu)
        improved = after.gap < _RECORD_SHARE * run.record
        return _Correction(
            after,
            trial.stepper(mu),
            metric,
            W.at[len(sketch) + run.taken % secants].set(row),
            best.factor,
            run.taken + 1,
            jnp.where(improved, after.gap, run.record),
            jnp.where(improved, run.taken, run.record_step),
        )

    def pays(run: _Correction) -> Array:
        lively = run.taken < jnp.minimum(run.record_step + _PATIENCE, _MAX_STEPS)
        return lively & ~problem.halted(run.state)

    W, zero = jnp.pad(sketch, ((0, secants), (0, 0))), jnp.int32(0)
    start = _Correction(
        state, stepper, first, W, jnp.eye(len(W), dtype=W.dtype), zero, state.gap, zero
    )
    end = lax.while_loop(pays, step, start)
    return end.state.replace(step_kind=jnp.int32(StepKind.CORRECTION)), end.stepper


def _sketch(problem: Problem, metric: Metric | Euclidean, state: State, seed: Array) -> Array:
    """W with WᵀW ≈ ∇²f, by Nyström's method; zero unless f is convex and twice differentiable."""
    x, units = as_vector(state.x), metric.coupled_units

    def gradient(point: Array) -> Array:
        return as_vector(problem.objective.value_and_grad(from_vector(point, state.x))[1])

    rank = _rank(len(x), work.estimate(gradient, x))
    if rank == len(x):
        probes = jnp.diag(units)
    else:
        # Mostly within the face of x, where the next steps will be.
        in_face = metric.proximal(problem, state, jnp.ones_like(x[0])).response(0 * x, x)

        def probe(v: Array) -> Array:
            return jnp.where(units > 0, in_face(tree.divide(v, units)) + 0.1 * units * v, 0)

        probes = jax.vmap(probe)(noise((rank, len(x)), seed, x.dtype))
    # A last, smaller batch would compile the objective once more.
    at_once = rank if rank % _PRODUCTS_AT_ONCE else _PRODUCTS_AT_ONCE
    try:
        products = lax.map(lambda v: jax.jvp(gradient, (x,), (v,))[1], probes, batch_size=at_once)
    except NOT_DIFFERENTIABLE:
        # A host objective or a custom_vjp rule: the secant rows are all there is.
        return jnp.zeros_like(x)[None]
    core = matmul(probes, products.T)
    shift = tree.epsilon(state.x) ** 0.8 * jnp.trace(core)
    W = matmul(inverse_factor(core + shift * jnp.eye(rank, dtype=x.dtype)), products)
    return jnp.where(jnp.isfinite(W).all(), W, 0)


def _rank(dimension: int, gradient_work: int) -> int:
    """So many rows that to factorise the model costs about as much as a few gradients."""
    rank = round(2.2 * math.sqrt((gradient_work + _STEP_OVERHEAD) / dimension + 40))
    rank = max(1, min(rank, _MAX_ENTRIES // dimension, 512))
    if rank > _PRODUCTS_AT_ONCE:
        rank = round(rank / _PRODUCTS_AT_ONCE) * _PRODUCTS_AT_ONCE
    return min(rank, dimension)
