"""Spectral projected gradient steps: the cheapest correction, and often all that is needed."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._kernels import tree, work
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import Tangent, project_from, supports
from jaxfw.problem import Problem
from jaxfw.state import State, StepKind
from jaxfw.steps.line import Step

_FIRST_REACH = 0.3
_FORGETTING = 0.85


class Pace(NamedTuple):
    """What one corrective step tells the next."""

    curvature: Array
    """μ, the inverse of the step length."""
    headroom: Array
    """How far f may rise: a running average of past values, less the present one."""


def has_cheap_faces(problem: Problem, x: Tree) -> bool:
    """Whether the oracle has `tangent`, at the cost of a few passes over x."""
    lmo = problem.lmo
    return supports(lmo, Tangent) and work.is_light(lmo.tangent, x, x)


def first_pace(problem: Problem, state: State) -> Pace:
    """A first step that covers a part of the distance to the oracle's vertex."""
    distance = tree.norm(tree.sub(state.x, problem.vertex(state)))
    steepness = tree.divide(state.gap, distance)
    if has_cheap_faces(problem, state.x):
        steepness = jnp.maximum(steepness, tree.norm(problem.lmo.tangent(state.x, state.grad)))
    curvature = tree.divide(steepness, _FIRST_REACH * distance)
    curvature = jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, 1)
    return Pace(curvature, jnp.zeros_like(curvature))


def gradient_step(problem: Problem, state: State, pace: Pace) -> tuple[State, Pace]:
    """Move towards the projection of x − ∇f/μ, with μ by Barzilai and Borwein's two rules."""
    downhill = tree.add_scaled(state.x, -1 / pace.curvature, state.grad)
    target = project_from(problem.lmo, state.x, downhill)
    moved, headroom = approach(problem, state, target, pace.headroom, StepKind.DESCENT)

    s, y = tree.sub(moved.x, state.x), tree.sub(moved.grad, state.grad)
    # Only the face counts for the cautious rule: across it, y is large and harmless.
    along = problem.lmo.tangent(moved.x, y) if has_cheap_faces(problem, s) else tree.zeros_like(y)
    length, bend, turn = tree.vdots((s, s), (s, y), (along, along))
    bold, cautious = tree.divide(bend, length), tree.divide(turn, bend)
    curvature = jnp.where(cautious > 2 * bold, cautious, bold)
    curvature = jnp.where(bend > 0, curvature, pace.curvature / 10)
    return moved, Pace(bounded(curvature, moved, length), headroom)


def approach(
    problem: Problem, state: State, target: Tree, headroom: Array, kind: StepKind
) -> tuple[State, Array]:
    """Go to a feasible target, or as far as f stays below its recent average, and ask the oracle.

    This is the nonmonotone line search of Zhang and Hager (2004).
    """
    line = dataclasses.replace(problem.line(state, tree.sub(state.x, target), 1.0), end=target)

    def acceptable(step: Step) -> Array:
        return line.change(step) <= headroom + line.value_noise - 1e-4 * step.size * line.slope

    step = line.shrink_until(acceptable, Step(line.longest), 0.4)
    headroom = _FORGETTING * jnp.maximum(headroom - line.change(step), 0)
    moved = problem.consult(problem.move(state, line, step, kind))
    return moved, jnp.where(jnp.isfinite(headroom), headroom, 0)


def bounded(curvature: Array, state: State, squared_move: Array) -> Array:
    """Keep μ finite, and ∇f/μ small enough that x is not lost beside it in rounding."""
    size, steepness = tree.vdots((state.x, state.x), (state.grad, state.grad))
    least = tree.epsilon(state.x) ** 0.75 * jnp.sqrt(tree.divide(steepness, size + squared_move))
    limits = jnp.finfo(curvature.dtype)
    return jnp.clip(jnp.maximum(jnp.nan_to_num(curvature), least), 16 * limits.tiny, limits.max)
