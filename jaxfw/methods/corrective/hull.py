"""`FullyCorrective` in the hull of an active set, for any oracle.

A new atom's curvature is taken in absolute value and kept above rounding. So a flat, concave or
dependent direction gives a long step downhill, which ends where a weight reaches 0. If f does not
fall as the model said, the factor gets a BFGS update.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.pytree import pytree, replace, static
from jaxfw._base.status import Status, flag
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.admission import admitted
from jaxfw._core.capacity import default_capacity
from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._core.warm_start import first_active_set
from jaxfw._kernels import reductions, select, tree
from jaxfw._kernels.control import in_place_when
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import ManyVertices, supports
from jaxfw.methods.base import Method
from jaxfw.methods.corrective.factor import Factor
from jaxfw.methods.corrective.weights import Mixture, Slopes, Span, model_minimum, search

_VERTICES_AT_ONCE = 16  # each costs a slot, and later ones are seldom used
_SPARE_SLOTS = 64  # beyond the dimension, for newcomers and for dependent atoms
_MOST_SLOTS = 8191  # their factor takes 512 MB in float64
_INNER_SHARE = 0.5  # of the gap; more precision is wasted while vertices are missing
_MAX_ROUNDS = 16  # by then the oracle may know better
_SURPRISE = 0.01  # a relative error in the decrease that is worth a look at all weights
_FLAT_DIGITS = 0.75  # a curvature that shows only after this share of the gap's digits is none


class HullMemory(NamedTuple):
    """What one step tells the next."""

    factor: Factor
    misses: Array
    """The evaluations that a true factor would have saved, since this one was begun."""


class _Intake(NamedTuple):
    active: ActiveSet
    scores: Array
    usable: Array
    changed: Array


class _Correcting(NamedTuple):
    point: Mixture
    slopes: Slopes
    curvature: HullMemory
    number: Array
    done: Array


@pytree
class HullSteps(Method):
    """Add the oracle's vertex, then correct all weights; for a quadratic, Wolfe's method (1976).

    S ← S ∪ {v}
    repeat:
        extend the factor of the Gram matrix to the new atoms, at one Hessian product each
        follow Newton's direction in the weights, and drop the atoms whose weights reach 0
        search the line to that point;  if f fell as the model said, stop
        update the factor;  if the gap within S is a share of the whole gap, stop
    """

    capacity: int | None = static(None)

    def init(self, problem: Problem, state: State) -> State:
        capacity = self.capacity or default_capacity(state, tree.dimension(state.x) + _SPARE_SLOTS)
        checks.require_fits(state.atom, capacity, "An active set", "capacity")
        capacity = min(capacity, _MOST_SLOTS)
        active = first_active_set(problem.lmo, state.x, state.atom, capacity, state.active_set)
        curvature = HullMemory(Factor.empty(active.weights), jnp.int32(0))
        return state.replace(active_set=active, method_state=curvature)

    def step(self, problem: Problem, state: State) -> State:
        span, slopes, changed = _with_new_vertices(problem, state)
        weights, (factor, misses) = span.active.weights, state.method_state
        factor = _forgetting(factor, changed | (weights == 0))

        tolerance = jnp.maximum(_INNER_SHARE * state.gap, problem.tolerance(state) / 2)
        here = Mixture(
            weights, state.x, state.value, state.grad, state.gradient_calls, state.blocked
        )
        end = lax.while_loop(
            lambda last: ~last.done,
            lambda last: _correct(span, last, state.gap, tolerance),
            _Correcting(
                here, slopes, HullMemory(factor, misses), jnp.int32(0), problem.halted(state)
            ),
        )
        moved = state.replace(
            x=end.point.x,
            value=end.point.value,
            grad=end.point.grad,
            certified=jnp.array(False),
            blocked=end.point.blocked,
            gradient_calls=end.point.evaluations,
            active_set=replace(span.active, weights=end.point.weights),
            method_state=end.curvature,
            step_size=tree.max_abs(end.point.weights - weights),
            step_kind=jnp.int32(StepKind.CORRECTION),
        )
        if problem.open:  # an atom of a box with traced bounds cannot say how far out it lies
            is_lost = ~tree.all_finite(problem.lmo.expand(state.atom, state.x))
            moved = moved.replace(status=flag(moved.status, is_lost, Status.ORACLE_FAILED))
        return problem.consult(moved)


def _with_new_vertices(problem: Problem, state: State) -> tuple[Span, Slopes, Array]:
    """The set with the oracle's best vertices, and the slots that now hold another point."""
    lmo, active, has_many = problem.lmo, state.active_set, supports(problem.lmo, ManyVertices)
    assert active is not None
    extent = active.extent(spare=1 + has_many * _VERTICES_AT_ONCE)

    def add(last: _Intake, atom: Tree) -> _Intake:
        # In a full set, each newcomer takes the place of the one before.
        weights = last.active.weights
        free = select.argmin(jnp.where(last.usable, weights, -1)[:-1])
        active, scores, slot, changed = admitted(
            lmo, last.active, last.scores, state.grad, atom, free=free
        )
        return _Intake(active, scores, last.usable.at[slot].set(True), last.changed | changed)

    scores = active.scores(lmo, state.grad, extent)
    intake = _Intake(active, scores, active.mask, jnp.zeros_like(active.mask))
    if has_many:
        runners_up = lmo.best_atoms(state.grad, _VERTICES_AT_ONCE)
        intake, _ = lax.scan(lambda last, atom: (add(last, atom), None), intake, runners_up)
    active, scores, usable, changed = add(intake, state.atom)
    span = Span(problem.objective, lmo, active, usable | active.mask, extent)
    return span, Slopes.of(scores, active.weights, span.usable), changed


def _forgetting(factor: Factor, slots: Array) -> Factor:
    def forget(_: Array, factor: Factor) -> Factor:
        slot = select.first_true(slots & factor.known)
        return factor.excluding(slot, jnp.zeros(len(slots), factor.Z.tiles.dtype))[0]

    count = jnp.sum(slots & factor.known, dtype=jnp.int32)
    return lax.fori_loop(jnp.int32(0), count, forget, factor)


def _correct(span: Span, last: _Correcting, gap: Array, tolerance: Array) -> _Correcting:
    """One step of Newton's method on the weights."""
    scores, (factor, misses) = last.slopes.scores, last.curvature
    least = tree.epsilon(last.point.x) ** _FLAT_DIGITS * gap + jnp.finfo(gap.dtype).tiny
    factor, here = span.learn(factor, last.point, scores, least)
    path = model_minimum(factor, here.weights, scores)
    there, size, decrease, moved, _ = search(span, here, last.slopes, path)

    def reconsider(after: _Correcting) -> _Correcting:
        slopes = span.slopes(there.grad, there.weights)
        shift, coordinates = size * path.way, -size * path.coordinates
        expected, length, known, inner_gap = reductions.together(
            [coordinates**2, jnp.abs(shift), path.factor.known.astype(shift.dtype)],
            [-slopes.scores],
        )
        is_measured = moved & (path.legs == 1) & (expected > slopes.noise * length)
        factor = in_place_when(
            is_measured,
            lambda factor: factor.fitted(shift, coordinates, slopes.scores - scores),
            after.curvature.factor,
        )
        # To begin anew costs a Hessian product an atom, so wait until the misses have cost as much.
        solved = inner_gap <= tolerance + slopes.noise
        missed = misses + there.evaluations - here.evaluations - solved.astype(jnp.int32)
        renews = ~moved | (2 * missed > known.astype(jnp.int32) + 2)
        curvature = HullMemory(
            factor._replace(known=factor.known & ~renews), jnp.where(renews, 0, missed)
        )
        done = solved | ~moved | (after.number >= _MAX_ROUNDS)
        return _Correcting(there, slopes, curvature, after.number, done)

    foreseen = moved & (size == 1) & (abs(decrease - path.decrease) < _SURPRISE * path.decrease)
    after = _Correcting(
        there, last.slopes, HullMemory(path.factor, misses), last.number + 1, foreseen
    )
    return in_place_when(~foreseen, reconsider, after)
