"""`FullyCorrective` in the region itself, for an oracle with a projection."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree, static
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import InFace, supports
from jaxfw.methods.base import Method, Stages
from jaxfw.methods.corrective import caratheodory, newton
from jaxfw.methods.corrective.gradient import Descent, gradient_steps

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


class ProjectedMemory(NamedTuple):
    descent: Descent
    review: Review


@pytree
class ProjectedSteps(Method):
    """Projected gradient steps, and a Newton correction whenever they are slow.

    repeat:  x ← project(x − ∇f/μ)
             at a review, if the gap has not fallen tenfold:  x ← `newton.correction`
    """

    corrects: bool = static(True)
    """False leaves a correction that is due to `NewtonStep`."""

    def init(self, problem: Problem, state: State) -> State:
        review = Review.after(jnp.int32(0), jnp.int32(_FIRST_PERIOD), state.gap)
        memory = ProjectedMemory(Descent.first(problem, state), review)
        return state.replace(active_set=None, method_state=memory)

    def step(self, problem: Problem, state: State) -> State:
        descent, review = state.method_state
        count, has_newton = 1 + problem.spare_steps(state), newton.is_affordable(problem, state.x)
        count = jnp.clip(review.step - state.steps, 1, count) if has_newton else count
        state, descent = gradient_steps(problem, state, descent, count)
        if not has_newton:
            return state.replace(method_state=ProjectedMemory(descent, review))

        now, best = state.steps + descent.taken, jnp.minimum(state.gap, state.monitor.best_gap)
        due = now >= review.step
        slow = due & (best > review.goal) & ~problem.halted(state)
        review = tree.where(due & ~slow, Review.after(now, review.period, best), review)
        state = state.replace(method_state=ProjectedMemory(descent, review._replace(failed=slow)))
        return when(slow, lambda s: _corrected(problem, s, now), state) if self.corrects else state

    def steps_taken(self, state: State) -> Array:
        return jnp.maximum(state.method_state.descent.taken, 1)

    def stages(self, problem: Problem, state: State) -> Stages | None:
        if not newton.is_affordable(problem, state.x):
            return None
        return Stages(ProjectedSteps(False), NewtonStep(), lambda s: s.method_state.review.failed)

    def decompose(self, lmo: Any, state: State) -> tuple[Array, Tree]:
        if supports(lmo, InFace):
            return caratheodory.decompose(lmo, state.x)
        return super().decompose(lmo, state)


@pytree
class NewtonStep(Method):
    """The correction alone. It is the end of a step that has been counted."""

    def step(self, problem: Problem, state: State) -> State:
        return _corrected(problem, state, state.steps)

    def steps_taken(self, state: State) -> int:
        return 0


def _corrected(problem: Problem, state: State, now: Array) -> State:
    """Newton's method goes on while it pays. Each time that it does not, it waits twice as long."""
    descent, review = state.method_state
    before = jnp.minimum(state.gap, state.monitor.best_gap)
    curvature = jnp.minimum(descent.stepper.curvature, review.curvature)
    state, stepper = newton.correction(
        problem, state, descent.stepper._replace(curvature=curvature), now
    )

    at_once = Review(
        now, review.period, jnp.zeros_like(before), stepper.curvature, jnp.array(False)
    )
    later = Review.after(now, jnp.minimum(2 * review.period, _LONGEST_PERIOD), before)
    review = tree.where(state.gap < before / _GOOD_CORRECTION, at_once, later)
    descent = descent._replace(stepper=stepper, plane=tree.zeros_like(descent.plane))
    return state.replace(method_state=ProjectedMemory(descent, review))
