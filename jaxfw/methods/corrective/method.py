"""Fully corrective Frank-Wolfe."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import assign, pytree, replace, static
from jaxfw._core.active_set import ActiveSet, default_capacity
from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._core.warm_start import first_active_set
from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import InFace, ManyVertices, Projection, supports
from jaxfw.methods.base import Method, as_optional_size
from jaxfw.methods.corrective import caratheodory, newton
from jaxfw.methods.corrective.gradient import first_momentum, first_pace, gradient_steps
from jaxfw.methods.corrective.trial import Pace
from jaxfw.methods.corrective.weights import over_weights

_REVIEW_PERIOD = 16
_VERTICES_AT_ONCE = 16


class Review(NamedTuple):
    """When to ask whether gradient steps still do well enough."""

    step: Array
    period: Array
    goal: Array
    """The gap that they must reach by then."""
    curvature: Array
    """The μ with which a Newton correction that paid has ended; else infinite."""


@pytree
class FullyCorrective(Method):
    """Correct all of x at each step: by projected gradient steps, and by Newton's method when slow.

    The gradient steps turn into conjugate gradients for as long as x stays in one face.
    Where the oracle has a projection, the correction is made in the region itself and x needs no
    active set. For any other oracle, a step adds the oracle's best vertices to the active set and
    corrects their weights until the gap within their hull is a tenth of the whole gap.

    The Newton correction uses Hessian-vector products to fit a model μI + WᵀW of low rank. Without
    a second derivative, or where f is not convex, the model is built from gradients alone. A step
    is taken only if f stays below its recent average, and the oracle gives the certificate.

    Args:
        capacity: The number of slots for atoms. Setting it asks for an active set also where the
            oracle has a projection.

    >>> method = fw.methods.FullyCorrective()
    >>> fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), [1, 0, 0, 0], method=method).x.round(6)
    Array([0.25, 0.25, 0.25, 0.25], dtype=float64)
    """

    capacity: int | None = static(None)
    always_consults: ClassVar[bool] = True

    def __post_init__(self) -> None:
        assign(self, capacity=as_optional_size(self.capacity, "capacity"))

    def init(self, problem: Problem, state: State) -> State:
        if self.capacity is None and supports(problem.lmo, Projection):
            period = jnp.int32(_REVIEW_PERIOD)
            review = Review(period, period, state.gap / 10, jnp.full_like(state.gap, jnp.inf))
            memory = first_pace(problem, state), first_momentum(problem, state.x), review
            return state.replace(active_set=None, method_state=memory)
        capacity = self.capacity or default_capacity(state.atom, state.x)
        active = first_active_set(problem.lmo, state.x, state.atom, capacity, state.active_set)
        curvature = jnp.where((state.gap > 0) & (state.gap < jnp.inf), state.gap, 1)
        return state.replace(active_set=active, method_state=Pace(curvature, 0 * curvature))

    def step(self, problem: Problem, state: State) -> State:
        if state.active_set is None:
            return _step_in_region(problem, state)
        return _step_in_hull(problem, state, state.active_set)

    def decompose(self, lmo: Any, state: State) -> tuple[Array, Tree]:
        if state.active_set is None and supports(lmo, InFace):
            return caratheodory.decompose(lmo, state.x)
        return super().decompose(lmo, state)


def _step_in_region(problem: Problem, state: State) -> State:
    pace, momentum, review = state.method_state
    first, has_newton = state.steps, newton.is_affordable(problem, state.x)
    last = first + 1 + problem.spare_steps(state)
    last = jnp.clip(review.step, first + 1, last) if has_newton else last
    state, pace, momentum = gradient_steps(problem, state, pace, momentum, last)
    if has_newton:
        due = state.steps >= review.step
        state, review = when(due, lambda c: _reviewed(problem, *c, pace), (state, review))
        jumped = state.step_kind == StepKind.CORRECTION.value
        momentum = tree.where(jumped, tree.zeros_like(momentum), momentum)
    # The loop counts one of the steps.
    steps = jnp.maximum(state.steps - 1, first)
    return state.replace(steps=steps, method_state=(pace, momentum, review))


def _reviewed(problem: Problem, state: State, review: Review, pace: Pace) -> tuple[State, Review]:
    """Correct by Newton's method if the gap has not fallen tenfold since the last review."""
    best = jnp.minimum(state.gap, state.monitor.best_gap)
    slow = (state.steps >= review.step) & (best > review.goal) & ~problem.halted(state)
    pace = pace._replace(curvature=jnp.minimum(pace.curvature, review.curvature))
    state, pace = when(slow, lambda c: newton.correction(problem, *c), (state, pace))

    # Newton's method goes on while it pays. Each time that it does not, it waits twice as long.
    paid = slow & (state.gap < best / 3)
    period = jnp.where(slow & ~paid, jnp.minimum(2 * review.period, 1024), review.period)
    # Reviews fall on multiples of the period, so that the members of a batch share them.
    later = Review((state.steps // period + 1) * period, period, best / 10, best + jnp.inf)
    return state, tree.where(
        paid, Review(state.steps, period, jnp.zeros_like(best), pace.curvature), later
    )


def _step_in_hull(problem: Problem, state: State, active: ActiveSet) -> State:
    active, usable = _with_new_vertices(problem, state, active)
    tolerance = jnp.maximum(state.gap / 10, problem.tolerance(state) / 2)
    inner, weights = over_weights(problem, state, active, usable, tolerance)

    pace, momentum = state.method_state, first_momentum(inner, weights.x)
    weights, pace, _ = gradient_steps(inner, weights, pace, momentum, state.steps + _REVIEW_PERIOD)
    if newton.is_affordable(inner, weights.x):
        slow = ~inner.halted(weights)
        weights, pace = when(slow, lambda c: newton.correction(inner, *c), (weights, pace))

    state = state.replace(gradient_calls=weights.gradient_calls, blocked=weights.blocked)
    moved, finite = problem.jump(state, active.combine(problem.lmo, weights.x))
    return problem.consult(moved).replace(
        active_set=replace(active, weights=jnp.where(finite, weights.x, active.weights)),
        method_state=pace,
        step_size=tree.max_abs(weights.x - active.weights),
        step_kind=jnp.int32(StepKind.CORRECTION),
    )


def _with_new_vertices(
    problem: Problem, state: State, active: ActiveSet
) -> tuple[ActiveSet, Array]:
    """The set with the oracle's best vertices, and which slots may get weight."""
    lmo = problem.lmo
    atoms = tree.take(state.atom, None)
    if supports(lmo, ManyVertices):
        # The minimiser goes last: in a full set, each newcomer takes the place of the one before.
        others = lmo.best_atoms(state.grad, _VERTICES_AT_ONCE)
        atoms = tree.concatenate(others, atoms)
    active, slots = lax.scan(lambda held, atom: held.admit(lmo, atom), active, atoms)
    return active, active.mask.at[slots].set(True)
