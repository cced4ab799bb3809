"""The Newton correction: sketch the Hessian, then take steps in the metric that it gives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.checks import NOT_DIFFERENTIABLE
from jaxfw._core.problem import Problem
from jaxfw._core.projection import light_jacobian, on_vectors
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import tree, work
from jaxfw._kernels.cholesky import inverse_factor
from jaxfw._kernels.matrices import noise
from jaxfw._kernels.tree import Tree, matmul
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw.methods.barzilai_borwein import Stepper, Trial, attempt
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
    W: Array
    factor: Array
    taken: Array
    record: Array
    record_step: Array


def is_affordable(problem: Problem, x: Tree) -> bool:
    """The correction applies the projection's Jacobian thousands of times, and needs precision."""
    return tree.epsilon(x) < 1e-6 and light_jacobian(problem.lmo, x) is not None


def correction(
    problem: Problem, state: State, stepper: Stepper, seed: Array
) -> tuple[State, Stepper]:
    """Minimise models with Hessian μI + WᵀW while the gap falls.

    W starts as a sketch of the Hessian at x. What it fails to explain of each step's change of
    gradient becomes a further row, and sets μ.
    """
    project = on_vectors(problem.lmo.project, state.x)
    jacobian: Any = light_jacobian(problem.lmo, state.x)
    sketch = _sketch(problem, jacobian, state, seed)
    least_mu = tree.epsilon(state.x) ** 0.8 * tree.vdot(sketch, sketch)
    secants = min(max(len(sketch) // 3, 12), 32)

    def step(run: _Correction) -> _Correction:
        before, W = run.state, run.W
        x, g = as_vector(before.x), as_vector(before.grad)
        mu = jnp.maximum(run.stepper.curvature, least_mu)
        best = minimum(LowRankModel(x, g, W, mu, project, jacobian), run.factor)
        target = from_vector(jnp.where(best.found, best.z, x), before.x)
        after, trial = _approach(problem, before, target, run.stepper.allowance)

        s = as_vector(trial.s)
        unexplained = as_vector(trial.y) - matmul(matmul(W, s), W)
        along = jacobian(x + s - g / mu, as_vector(after.x), unexplained)
        bend, turn = tree.vdots((s, unexplained), (along, along))
        curvature = tree.divide(bend, trial.length)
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
    start = _Correction(state, stepper, W, jnp.eye(len(W), dtype=W.dtype), zero, state.gap, zero)
    end = lax.while_loop(pays, step, start)
    return end.state.replace(step_kind=jnp.int32(StepKind.CORRECTION)), end.stepper


class _Approach(NamedTuple):
    state: State
    trial: Trial
    point: Tree
    rejections: Array
    ended: Array


def _approach(
    problem: Problem, state: State, target: Tree, allowance: Array
) -> tuple[State, Trial]:
    """Go to the target, or a part of the way, and ask the oracle."""

    def round_(last: _Approach) -> _Approach:
        state, trial = attempt(problem, last.state, last.point, allowance)
        point = tree.add(state.x, trial.shorter())
        return _Approach(state, trial, point, last.rejections + 1, trial.is_last(last.rejections))

    blank = tree.zeros_like(jax.eval_shape(lambda: attempt(problem, state, target, allowance)[1]))
    start = _Approach(state, blank, target, jnp.int32(0), jnp.array(False))
    end = lax.while_loop(lambda last: ~last.ended, round_, start)
    return problem.consult(end.state), end.trial


def _sketch(problem: Problem, jacobian: Callable[..., Array], state: State, seed: Array) -> Array:
    """W with WᵀW ≈ ∇²f, by Nyström's method; zero unless f is convex and twice differentiable."""
    x = as_vector(state.x)

    def gradient(point: Array) -> Array:
        return as_vector(problem.objective.value_and_grad(from_vector(point, state.x))[1])

    rank = _rank(len(x), work.estimate(gradient, x))
    if rank == len(x):
        probes = jnp.eye(rank, dtype=x.dtype)
    else:
        # Mostly within the face of x, where the next steps will be.
        probes = noise((rank, len(x)), seed, x.dtype)
        probes = jax.vmap(lambda v: jacobian(x, x, v))(probes) + 0.1 * probes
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
