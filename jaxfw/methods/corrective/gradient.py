"""Spectral projected gradient steps: the cheapest correction, and often all that is needed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import tree, work
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import Tangent, project_from, supports
from jaxfw.methods.corrective.conjugate import Momentum, Secant
from jaxfw.methods.corrective.trial import Pace, Trial, attempt

_FIRST_REACH = 0.3


class _Run(NamedTuple):
    state: State
    pace: Pace
    momentum: Momentum | None
    shorter: Tree
    rejections: Array


def has_cheap_faces(problem: Problem, x: Tree) -> bool:
    """Whether the oracle has `tangent`, at the cost of a few passes over x."""
    lmo = problem.lmo
    return supports(lmo, Tangent) and work.is_light(lmo.tangent, x, x)


def first_pace(problem: Problem, state: State) -> Pace:
    """A first step that covers a part of the distance to the oracle's vertex."""
    away = tree.sub(state.x, problem.vertex(state))
    along = _within_face(problem, state.x, state.grad)
    distance, steepness = map(jnp.sqrt, tree.vdots((away, away), (along, along)))
    steepness = jnp.maximum(steepness, tree.divide(state.gap, distance))
    curvature = tree.divide(steepness, _FIRST_REACH * distance)
    curvature = jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, 1)
    return Pace(curvature, jnp.zeros_like(curvature))


def first_momentum(problem: Problem, x: Tree) -> Momentum | None:
    return Momentum.none(x) if has_cheap_faces(problem, x) else None


def gradient_steps(
    problem: Problem, state: State, pace: Pace, momentum: Momentum | None, last: Array
) -> tuple[State, Pace, Momentum | None]:
    """Go to the projection of x − ∇f/μ, again and again until `state.steps` is `last`.

    After a rejected point, the next round tries a shorter move. So each round costs one gradient,
    and no member of a batch waits for the line search of another.
    """

    def round_(run: _Run) -> _Run:
        state, pace, momentum, shorter, rejections = run
        point = lax.cond(
            rejections > 0,
            lambda: tree.add(run.state.x, shorter),
            lambda: _downhill(problem, run.state, pace, run.momentum),
        )
        state, trial = attempt(problem, state, point, pace.headroom)
        state = problem.consult_if(jnp.array(True), state)

        curvature = tree.divide(trial.bend, trial.length)
        if momentum is not None:
            momentum, curvature = _in_face(problem, state, trial, momentum, curvature)
        curvature = jnp.where(trial.bend > 0, curvature, pace.curvature / 10)
        ends, moves = trial.is_last(rejections), trial.accepted & (trial.length > 0)
        curvature = jnp.where(trial.accepted, curvature, 4 * pace.curvature)

        state = state.replace(
            steps=state.steps + ends.astype(jnp.int32),
            step_size=moves.astype(state.step_size.dtype),
            blocked=~trial.finite | (state.blocked & ((rejections > 0) | ~moves)),
            monitor=state.monitor.noting(state.gap, state.steps + 1),
        )
        rejections = jnp.where(ends, 0, rejections + 1)
        return _Run(state, trial.pace(curvature), momentum, trial.shorter(), rejections)

    def goes_on(run: _Run) -> Array:
        return (run.state.steps < last) & ~problem.halted(run.state)

    start = _Run(state, pace, momentum, tree.zeros_like(state.x), jnp.int32(0))
    end = lax.while_loop(goes_on, round_, start)
    return end.state.replace(step_kind=jnp.int32(StepKind.DESCENT)), end.pace, end.momentum


def _downhill(problem: Problem, state: State, pace: Pace, momentum: Momentum | None) -> Tree:
    here = Secant(state.x, state.grad)
    x, grad = here if momentum is None else tree.add(here, momentum.ahead)
    return project_from(problem.lmo, state.x, tree.add_scaled(x, -1 / pace.curvature, grad))


def _in_face(
    problem: Problem, state: State, trial: Trial, momentum: Momentum, bold: Array
) -> tuple[Momentum, Array]:
    """Gain momentum if the step stayed in one face; else set μ by Barzilai and Borwein's rules."""
    y, grad = (problem.lmo.tangent(state.x, v) for v in (trial.y, state.grad))
    bend, turn = tree.vdots((trial.s, y), (y, y))
    # The part of y across the face shows in ⟨s, y⟩ only if s has such a part too.
    stayed = trial.accepted & (jnp.abs(bend - trial.bend) <= 1e-3 * trial.bend)
    momentum, curvature = momentum.after(Secant(trial.s, trial.y), grad, stayed)
    # Only the face counts for the cautious rule: across it, y is large and harmless.
    cautious = tree.divide(turn, trial.bend)
    plain = jnp.where(cautious > 2 * bold, cautious, bold)
    return momentum, jnp.where(curvature > 0, curvature, plain)


def _within_face(problem: Problem, x: Tree, direction: Tree) -> Tree:
    """The part of the direction along the face of x; zero if that is dear to find."""
    if has_cheap_faces(problem, x):
        return problem.lmo.tangent(x, direction)
    return tree.zeros_like(direction)
