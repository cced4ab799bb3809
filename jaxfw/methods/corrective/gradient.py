"""Spectral projected gradient steps: the cheapest correction, and often all that is needed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import tree, work
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import Tangent, has_dear_search, project_from, supports, tangent_at
from jaxfw.methods.barzilai_borwein import Stepper, Trial, attempt, in_units, per_unit
from jaxfw.methods.corrective.conjugate import Plane, SecantPair

_FIRST_REACH = 0.3  # of the way to the oracle's vertex: far enough to measure the curvature
_SAME_FACE = 1e-3  # two curvatures that agree this well come from a move within one face


class Descent(NamedTuple):
    """What one run of gradient steps tells the next."""

    stepper: Stepper
    plane: Plane | None
    """None unless the oracle has `tangent`, at the cost of a few passes over x."""
    taken: Array
    """The steps of the last run."""

    @classmethod
    def at_rest(cls, problem: Problem, x: Tree, stepper: Stepper) -> "Descent":
        return cls(stepper, Plane.none(x) if _has_cheap_faces(problem, x) else None, jnp.int32(0))

    @classmethod
    def first(cls, problem: Problem, state: State, units: Tree = None) -> "Descent":
        x, away = state.x, in_units(tree.sub(state.x, problem.vertex(state)), units)
        along = (
            per_unit(problem.lmo.tangent(x, state.grad), units)
            if _has_cheap_faces(problem, x)
            else tree.zeros_like(x)
        )
        distance, steepness = map(jnp.sqrt, tree.vdots((away, away), (along, along)))
        steepness = jnp.maximum(steepness, tree.divide(state.gap, distance))
        return cls.at_rest(
            problem, x, Stepper.first(tree.divide(steepness, _FIRST_REACH * distance))
        )


class _Progress(NamedTuple):
    state: State
    descent: Descent
    shorter: Tree
    rejections: Array
    leverage: Array | None
    """The last gap over the projected gradient that went with it; None if each step consults."""


def gradient_steps(
    problem: Problem, state: State, descent: Descent, count: Array, units: Tree = None
) -> tuple[State, Descent]:
    """Go to the projection of x − ∇f/μ, `count` times or until the run has halted.

    After a rejected point, the next round tries a shorter move. So each round costs one gradient,
    and no member of a batch waits for the line search of another. The steps are those of x / units,
    which must leave the projection as it is, like `DiagonalMetric.widths`.
    """

    def round_(last: _Progress) -> _Progress:
        (stepper, plane, taken), rejections = last.descent, last.rejections
        point = lax.cond(
            rejections > 0,
            lambda: tree.add(last.state.x, last.shorter),
            lambda: _downhill(problem, last.state, stepper, last.descent.plane, units),
        )
        state, trial = attempt(problem, last.state, point, stepper.allowance, units)
        ends, moves = trial.is_last(rejections), trial.accepted & (trial.length > 0)
        taken += ends.astype(jnp.int32)
        due, leverage = jnp.array(True), last.leverage
        if leverage is not None:
            # The gap falls about as the projected gradient does, so a dear oracle can wait.
            steepness = stepper.curvature * jnp.sqrt(trial.length)
            leverage = jnp.where(
                last.state.certified, tree.divide(last.state.gap, steepness), leverage
            )
            due = (taken >= count) | ~(leverage * steepness > problem.threshold(state))
        state = problem.consult_if(due, state)

        secant = tree.divide(trial.bend, trial.length)
        if plane is not None:
            plane, secant = _in_face(problem, state, trial, plane, secant, units)
        state = state.replace(
            step_size=moves.astype(state.step_size.dtype),
            blocked=~trial.finite | (state.blocked & ((rejections > 0) | ~moves)),
            monitor=state.monitor.noting(state.gap, state.steps + last.descent.taken + 1),
        )
        descent = Descent(trial.next_stepper(stepper, secant), plane, taken)
        return _Progress(
            state, descent, trial.shorter(), jnp.where(ends, 0, rejections + 1), leverage
        )

    def goes_on(last: _Progress) -> Array:
        return (last.descent.taken < count) & ~problem.halted(last.state)

    zero = jnp.int32(0)
    leverage = jnp.zeros_like(state.gap) if has_dear_search(problem.lmo) else None
    start = _Progress(state, descent._replace(taken=zero), tree.zeros_like(state.x), zero, leverage)
    end = lax.while_loop(goes_on, round_, start)
    return end.state.replace(step_kind=jnp.int32(StepKind.DESCENT)), end.descent


def _downhill(
    problem: Problem, state: State, stepper: Stepper, plane: Plane | None, units: Tree
) -> Tree:
    here = SecantPair(state.x, state.grad)
    x, grad = here if plane is None else tree.add(here, plane.ahead)
    grad = per_unit(per_unit(grad, units), units)
    return project_from(problem.lmo, state.x, tree.add_scaled(x, -1 / stepper.curvature, grad))


def _in_face(
    problem: Problem, state: State, trial: Trial, plane: Plane, long: Array, units: Tree
) -> tuple[Plane, Array]:
    """Extend the plane if the step stayed in one face; else take a Barzilai-Borwein rule."""
    y, grad = map(tangent_at(problem.lmo, state.x), (trial.y, state.grad))
    bend, turn = tree.vdots((trial.s, y), (per_unit(y, units),) * 2)
    # The part of y across the face shows in ⟨s, y⟩ only if s has such a part too.
    stayed = trial.accepted & (jnp.abs(bend - trial.bend) <= _SAME_FACE * trial.bend)
    plane, curvature = plane.after(SecantPair(trial.s, trial.y), grad, stayed, units)
    # Only the face counts for the short rule: across it, y is large and harmless.
    short = tree.divide(turn, trial.bend)
    plain = jnp.where(short > 2 * long, short, long)
    return plane, jnp.where(curvature > 0, curvature, plain)


def _has_cheap_faces(problem: Problem, x: Tree) -> bool:
    return supports(problem.lmo, Tangent) and work.is_light(problem.lmo.tangent, x, x)
