"""`FullyCorrective` in the region itself, for an oracle with a projection."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._base.dependence import is_constant
from jaxfw._base.pytree import pytree, replace, static
from jaxfw._core.problem import Problem
from jaxfw._core.projection import takes_metric
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw._kernels.vectors import from_vector
from jaxfw.lmo.abilities import InFace, supports
from jaxfw.methods.base import Method, Stages
from jaxfw.methods.corrective import caratheodory, newton
from jaxfw.methods.corrective.gradient import Descent, gradient_steps
from jaxfw.methods.corrective.metric import Metric, Run, has_widths, metric_steps

_FIRST_PERIOD, _LONGEST_PERIOD = 16, 1024  # so many gradients cost about one Newton correction
_GOOD_PERIOD = 10  # gradient steps do well enough if the gap falls by this factor in a period
_GOOD_CORRECTION = 3  # a correction has paid if the gap falls by this factor


class Review(NamedTuple):
    """When to ask whether gradient steps still do well enough."""

    step: Array
    period: Array
    goal: Array
    """The gap that they must reach by then."""
    curvature: Array
    """The μ with which a Newton correction that paid has ended; else infinite."""
    failed: Array
    """Whether they have not, so that a correction is due."""

    @classmethod
    def after(cls, now: Array, period: Array, gap: Array) -> "Review":
        # Reviews fall on multiples of the period, so that the members of a batch share them.
        step = (now // period + 1) * period
        return cls(step, period, gap / _GOOD_PERIOD, jnp.full_like(gap, jnp.inf), jnp.array(False))


class Rest(enum.IntEnum):
    """What a step still lacks."""

    NOTHING = 0
    MEASUREMENT = 1
    """Of the metric, after a failed review; and what follows from it."""
    PLAIN_CORRECTION = 2
    WORK_IN_THE_METRIC = 3

    def is_due(self, state: State) -> Array:
        return state.method_state.rest == self.value


class ProjectedMemory(NamedTuple):
    descent: Descent
    review: Review
    metric: Metric | None
    """None unless the oracle takes one."""
    rest: Array


@pytree
class ProjectedSteps(Method):
    """Projected gradient steps, and whenever they are slow, a metric and a Newton correction.

    repeat:  x ← project(x − ∇f/μ), or a step in the metric once that is in use
             at a review, if the gap has not fallen tenfold:
                 measure the metric
                 x ← `newton.correction`
    """

    finishes: bool = static(True)
    """False leaves the rare part of a step to `RareSteps`."""
    first_period: int = static(_FIRST_PERIOD)

    def init(self, problem: Problem, state: State) -> State:
        review = Review.after(jnp.int32(0), jnp.int32(self.first_period), state.gap)
        metric = Metric.first(problem, state) if takes_metric(problem.lmo, state.x) else None
        descent = Descent.first(problem, state, _plain_units(problem, state, metric))
        memory = ProjectedMemory(descent, review, metric, jnp.int32(Rest.NOTHING))
        return state.replace(active_set=None, method_state=memory)

    def step(self, problem: Problem, state: State) -> State:
        if _is_linear(problem, state):
            return _to_the_vertex(problem, state)
        descent, review, metric, _ = memory = state.method_state
        if not _has_rare_part(problem, state):
            state, descent = gradient_steps(problem, state, descent, 1 + problem.spare_steps(state))
            return state.replace(method_state=memory._replace(descent=descent))

        in_metric, units = _is_in_metric(memory), _plain_units(problem, state, metric)
        count = jnp.where(in_metric, 0, _steps_to_review(problem, state))
        state, descent = gradient_steps(problem, state, descent, count, units)
        review = tree.where(in_metric, review, _reviewed(problem, state, review, descent.taken))
        if metric is not None:
            metric = metric._replace(met_edge=metric.met_edge | state.blocked)
        rest = jnp.where(review.failed, jnp.int32(Rest.MEASUREMENT), jnp.int32(Rest.NOTHING))
        rest = jnp.where(in_metric, jnp.int32(Rest.WORK_IN_THE_METRIC), rest)
        state = state.replace(method_state=ProjectedMemory(descent, review, metric, rest))
        return when(rest, lambda s: _finished(problem, s), state) if self.finishes else state

    def steps_taken(self, state: State) -> Array:
        memory = state.method_state
        return jnp.where(
            _is_in_metric(memory), memory.descent.taken, jnp.maximum(memory.descent.taken, 1)
        )

    def stages(self, problem: Problem, state: State) -> Stages | None:
        if not _has_rare_part(problem, state):
            return None
        stages = Stages(ProjectedSteps(False), RareSteps(), lambda s: ~Rest.NOTHING.is_due(s))
        if state.method_state.metric is None or has_widths(problem, state.x):
            return stages
        parts = Rest.MEASUREMENT, Rest.PLAIN_CORRECTION
        return stages._replace(shortcuts=tuple((RareSteps(part), part.is_due) for part in parts))

    def decompose(self, lmo: Any, state: State) -> tuple[Array, Tree]:
        if supports(lmo, InFace):
            return caratheodory.decompose(lmo, state.x)
        return super().decompose(lmo, state)


@pytree
class RareSteps(Method):
    """What `ProjectedSteps` left unfinished, after the steps that it did take have been counted."""

    only: Rest | None = static(None)
    """A hard problem in like units needs no code for steps in the metric."""

    def step(self, problem: Problem, state: State) -> State:
        state = _with(state, descent=state.method_state.descent._replace(taken=jnp.int32(0)))
        if self.only is None:
            return _finished(problem, state)
        metric, stepper = state.method_state.metric, state.method_state.descent.stepper
        if self.only is Rest.PLAIN_CORRECTION:
            state = _corrected(problem, _with(state, metric=None), jnp.array(True))
            return _with(state, metric=metric, rest=jnp.int32(Rest.NOTHING))
        measured, metric = metric.measured(problem, state, stepper.curvature)
        return tree.where(
            metric.in_use,
            _with(state, rest=jnp.int32(Rest.WORK_IN_THE_METRIC)),
            _with(measured, metric=metric, rest=jnp.int32(Rest.PLAIN_CORRECTION)),
        )

    def steps_taken(self, state: State) -> Array:
        return state.method_state.descent.taken


def _finished(problem: Problem, state: State) -> State:
    """Steps in the metric, or what a failed review calls for."""
    descent, review, metric, _ = state.method_state
    slow, coupled = review.failed, jnp.array(True)
    if metric is not None:
        count = jnp.where(slow, 1, _steps_to_review(problem, state))
        start = Run(state, descent.stepper, metric, jnp.int32(0))
        state, stepper, metric, taken = metric_steps(problem, start, count, slow)
        # The first step in a metric belongs to the plain step whose review asked for it.
        descent = descent._replace(
            stepper=stepper, taken=jnp.where(start.metric.in_use, taken, descent.taken)
        )
        review = tree.where(slow, review, _reviewed(problem, state, review, descent.taken))
        coupled = ~metric.alone.all()

    def correct(state: State) -> State:
        return _corrected(problem, state, coupled)

    state = state.replace(
        method_state=ProjectedMemory(descent, review, metric, jnp.int32(Rest.NOTHING))
    )
    return when(slow, correct, state)


def _with(state: State, **changes: Any) -> State:
    return state.replace(method_state=state.method_state._replace(**changes))


def _corrected(problem: Problem, state: State, needed: Array) -> State:
    """Newton's method goes on while it pays. Each time that it does not, it waits twice as long."""
    descent, review, metric, _ = memory = state.method_state
    now, before = state.steps + descent.taken, jnp.minimum(state.gap, state.monitor.best_gap)
    stepper, was_blocked = descent.stepper, state.blocked
    if newton.is_affordable(problem, state.x):
        stepper = stepper._replace(curvature=jnp.minimum(stepper.curvature, review.curvature))
        state, stepper = when(
            needed, lambda c: newton.correction(problem, *c, now, metric), (state, stepper)
        )

    at_once = Review(
        now, review.period, jnp.zeros_like(before), stepper.curvature, jnp.array(False)
    )
    later = Review.after(now, jnp.minimum(2 * review.period, _LONGEST_PERIOD), before)
    has_paid = state.gap < before / _GOOD_CORRECTION
    review = tree.where(has_paid, at_once, later)
    # Its tiny moves along the edge of the domain are no way around it.
    state = state.replace(blocked=state.blocked | (was_blocked & ~has_paid))
    descent = descent._replace(stepper=stepper, plane=tree.zeros_like(descent.plane))
    return state.replace(method_state=memory._replace(descent=descent, review=review))


def _reviewed(problem: Problem, state: State, review: Review, taken: Array) -> Review:
    now, best = state.steps + taken, jnp.minimum(state.gap, state.monitor.best_gap)
    due = now >= review.step
    slow = due & (best > review.goal) & ~problem.halted(state)
    review = tree.where(due & ~slow, Review.after(now, review.period, best), review)
    return review._replace(failed=slow)


def _steps_to_review(problem: Problem, state: State) -> Array:
    left = state.method_state.review.step - state.steps
    return jnp.clip(left, 1, 1 + problem.spare_steps(state))


def _has_rare_part(problem: Problem, state: State) -> bool:
    helps = state.method_state.metric is not None or newton.is_affordable(problem, state.x)
    return helps and not _is_linear(problem, state)


def _is_in_metric(memory: ProjectedMemory) -> Array:
    return jnp.array(False) if memory.metric is None else memory.metric.in_use


def _plain_units(problem: Problem, state: State, metric: Metric | None) -> Tree:
    """The units of the steps that need only `project`; None if they are sure to be ones."""
    if metric is None or not has_widths(problem, state.x):
        return None
    return from_vector(metric.units, state.x)


def _is_linear(problem: Problem, state: State) -> bool:
    """At trace time. A `domain` may keep x from the vertex."""
    return is_constant(lambda x: problem.objective.evaluate(x)[1], state.x)


def _to_the_vertex(problem: Problem, state: State) -> State:
    if not problem.needs_vertices:
        problem = replace(problem, needs_vertices=True)
        state = problem.consult(state)
    state, finite = problem.jump(state, problem.vertex(state))
    return problem.consult(state).replace(
        step_size=finite.astype(state.step_size.dtype),
        step_kind=jnp.int32(StepKind.FRANK_WOLFE),
        blocked=~finite,
    )
