"""The method of multipliers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree, replace
from jaxfw._base.status import Status, flag
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.projection import takes_metric
from jaxfw._core.state import State
from jaxfw._kernels import matrices, tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw._solve import horizon
from jaxfw._solve.penalty import first_penalty, first_tolerance, next_penalty, next_tolerance
from jaxfw._solve.rounds import RoundMethod, Surrogate, absorb
from jaxfw._solve.sharding import View, views_of
from jaxfw._solve.tolerance import relative_error
from jaxfw.constrained.certificate import is_impossible
from jaxfw.constrained.constraint import Constraint, are_ordered
from jaxfw.constrained.rows import Rows
from jaxfw.constrained.scales import RowScales, Survey
from jaxfw.lmo.abilities import Membership, supports
from jaxfw.methods import Method

_GOOD_ROUND = 5  # the factor by which it cuts the distance from the constraints
_POOR_ROUND = 2  # at less than this factor, they may be impossible
_RETRY = 4  # the factor on ρ, for a round that has run off
_TINY = 0.8  # an x that is so many of the digits below the region's size may be noise around 0
_PATIENCE = 6  # rounds without a record, after which a feasible run is at its floor
_LONG_PATIENCE = 30  # likewise while ρ may still be too small; by then it has gained 18 digits
_RECORD_SHARE = 0.7  # a number that jitters at its floor seldom falls below this share of its best


class Point(NamedTuple):
    """The constraints at x."""

    multipliers: tuple[Array, ...]
    """y, in the shapes of the constraints."""
    violation: Array
    residual: Array
    """|c − z|: how far each row is from meeting its bounds, and from the one that y prices."""
    scales: RowScales

    @property
    def y(self) -> Array:
        return tree.ravel(self.multipliers)


class Record(NamedTuple):
    """The best gap and distance so far, and the rounds since either last fell."""

    best: Array
    age: Array

    def after(self, gap: Array, distance: Array, counts: Array) -> "Record":
        now = jnp.stack([gap, distance])
        better = now < _RECORD_SHARE * self.best
        age = jnp.where(better.any(), 0, self.age + counts.astype(jnp.int32))
        return Record(jnp.where(better, now, self.best), age)


class Memory(NamedTuple):
    point: Point
    rho: Array
    tolerance: Array
    """Of the next round."""
    atoms: ActiveSet | None
    survey: Survey
    record: Record


@pytree
class AugmentedLagrangian(RoundMethod):
    """Each step is a round, which is solved more exactly than the last.

    w ← ρ / ‖∇cᵢ(x)‖², row by row
    x ← argmin of f(x) + ⟨y, c(x) − z⟩ + ½Σ wᵢ(cᵢ(x) − zᵢ)², over the region and z in the bounds
    y ← y + w(c(x) − z)
    ρ rises if c(x) − z has not fallen enough
    """

    constraints: tuple[Constraint, ...]
    violation_tol: Any = None
    start: tuple[Array, ...] | None = None
    """The multipliers of a warm start."""
    inner: Method | None = None
    inner_steps: Any = 1000

    def views(self, objective: Objective) -> list[View]:
        return [View(lambda x: tuple(c.value(x, objective.args) for c in self.constraints))]

    def validate(self, problem: Problem, x: Tree) -> None:
        if len(self._rows(problem, x).lower) == 0:
            raise ValueError("The constraints have no entries. Use fw.minimize.")

    def init(self, problem: Problem, state: State) -> State:
        rows = self._rows(problem, state.x)
        zeros = jnp.zeros_like(rows.lower)
        # A round without a penalty finds a start at which the constraints are finite too.
        unpenalised = self._subproblem(problem, rows, zeros, zeros, jnp.zeros_like(state.gap))
        inner = self.begin_round(unpenalised, state.x, state.active_set)
        state, _ = problem.jump(absorb(state, inner), inner.x)

        mixes = inner.active_set is not None or not takes_metric(problem.lmo.region, state.x)
        survey = Survey.of(rows, state.x, problem.vertex(state), mixes)
        y = self._first_multipliers(rows)
        rho = first_penalty(problem, state, survey.size)
        state, point = self._measured(state, rows, y, rho, survey, zeros)
        gap = inner.gap + tree.vdot(point.scales.weights(rho) * point.residual, point.residual)
        record = Record(jnp.full(2, jnp.inf, gap.dtype), jnp.int32(0))
        crossed = ~are_ordered(rows.lower, rows.upper).all()
        return state.replace(
            status=jnp.where(crossed, Status.INFEASIBLE.value, state.status),
            active_set=None,
            method_state=Memory(point, rho, first_tolerance(gap), inner.active_set, survey, record),
        )

    def step(self, problem: Problem, state: State) -> State:
        memory, rows = state.method_state, self._rows(problem, state.x)
        weights = memory.point.scales.weights(memory.rho)
        subproblem = self._subproblem(problem, rows, memory.point.y, weights, memory.tolerance)
        inner = self.solve_round(subproblem, state.x, memory.atoms, searches=False)
        _, y = rows.penalised(rows.function(inner.x), memory.point.y, weights)

        after = self._advanced(problem, absorb(state, inner), rows, inner, y)
        # The audit of a round that has converged has looked out already.
        unsure = inner.status != Status.CONVERGED.value
        _, outlook = horizon.look(subproblem, inner, unsure, thorough=True)
        after = after.replace(oracle_memory=after.oracle_memory._replace(may_fall=outlook.falls))
        state = tree.where(_has_escaped(rows, memory, inner), _to_retry(state, inner), after)
        # Until the constraints hold, a gap that has stopped falling is no sign of an idle run.
        best_gap = jnp.where(state.oracle_memory.met, state.monitor.best_gap, jnp.inf)
        return state.replace(
            monitor=replace(state.monitor, best_gap=best_gap),
            status=flag(state.status, _is_spent(problem, state, inner), Status.STALLED),
            step_size=jnp.ones_like(state.step_size),
        )

    def lagrangian(self, problem: Problem, state: State) -> tuple[Problem, State]:
        """f + ⟨y, c − b⟩ over the region. At a solution its least value changes as that of f."""
        rows, y = self._rows(problem, state.x), state.method_state.point.y

        def value(x: Tree) -> Array:
            return problem.objective.value(x) + tree.vdot(y, rows.residual(rows.function(x), y))

        grad = tree.add(state.grad, state.oracle_memory.force)
        region, is_open = problem.lmo.region, problem.lmo.open
        over_region = replace(problem, objective=Objective(value), lmo=region, open=is_open)
        return over_region, state.replace(grad=grad)

    def _advanced(
        self, problem: Problem, state: State, rows: Rows, inner: State, y: Array
    ) -> State:
        """At the end of a round, with its multipliers y, and with the terms of the next."""
        before, rho, tolerance, _, survey, record = state.method_state
        state, _ = problem.jump(state, _settled(problem, rows, inner.x, y, survey))
        state, point = self._measured(state, rows, y, rho, survey, before.scales.peak_terms)

        # The round's gradient is ∇f + Jᵀy, so the oracle's answer is known.
        prices = state.oracle_memory._replace(memory=inner.oracle_memory)
        gap, threshold = inner.gap + prices.price, problem.threshold(state)
        # No round need be more exact than the run, unless only the constraints hold that up.
        enough = jnp.where(gap > threshold, threshold / 2, 0)
        far, near = ((p.residual / point.scales.slopes).max() for p in (before, point))
        cut_short = inner.status == Status.MAX_STEPS.value
        state = state.replace(
            atom=inner.atom,
            gap=jnp.where(tree.max_abs(state.grad) > 0, gap, 0),
            oracle_memory=prices,
            method_state=Memory(
                point,
                next_penalty(rho, inner, gap, slow=near > far / _GOOD_ROUND),
                jnp.maximum(next_tolerance(tolerance, inner, gap), enough),
                inner.active_set,
                survey,
                record.after(gap, jnp.where(prices.met, jnp.inf, near), ~cut_short),
            ),
        )

        def seek_proof(state: State) -> State:
            last_chance = record.age >= _LONG_PATIENCE - _PATIENCE
            impossible = is_impossible(problem.lmo, rows, inner, y, near, last_chance)
            status = flag(state.status, impossible, Status.INFEASIBLE)
            return state.replace(status=status, oracle_calls=state.oracle_calls + 1)

        return when(~prices.met & (near > far / _POOR_ROUND), seek_proof, state)

    def _rows(self, problem: Problem, x: Tree) -> Rows:
        (values,) = views_of(self, problem.objective)
        return Rows.of(self.constraints, values, x)

    def _first_multipliers(self, rows: Rows) -> Array:
        if self.start is None or [y.shape for y in self.start] != [c.shape for c in rows.shapes]:
            return jnp.zeros_like(rows.lower)
        return rows.admissible(matrices.finite(tree.ravel(self.start).astype(rows.lower.dtype)))

    def _subproblem(
        self, problem: Problem, rows: Rows, y: Array, weights: Array, tolerance: Array
    ) -> Problem:
        def augmented(x: Tree) -> tuple[Array, Tree]:
            (value, grad), (values, pull) = problem.objective.evaluate(x), rows.at(x)
            penalty, next_y = rows.penalised(values, y, weights)
            return value + penalty, tree.add(grad, pull(next_y))

        region, steps = problem.lmo.region, self.inner_steps
        return Problem(
            Surrogate(augmented), region, tolerance, max_steps=steps, open=problem.lmo.open
        )

    def _measured(
        self, state: State, rows: Rows, y: Array, rho: Array, survey: Survey, peak_terms: Array
    ) -> tuple[State, Point]:
        """Look at the constraints at x, and tell the oracle what y makes of them."""
        values = rows.function(state.x)
        excess = jnp.abs(rows.excess(values))
        scales = RowScales.at(rows, state.x, values, survey, peak_terms)
        allowed = scales.tolerance(y, rho) if self.violation_tol is None else self.violation_tol
        met = jnp.all(excess <= jnp.asarray(allowed).astype(excess.dtype))
        prices = state.oracle_memory.at(rows, state.x, y)._replace(met=met)
        residual = jnp.maximum(jnp.abs(rows.residual(values, y)), excess)
        point = Point(tree.unravel(y, tree.zeros_like(rows.shapes)), excess.max(), residual, scales)
        return state.replace(oracle_memory=prices, certified=jnp.array(False)), point


def _settled(problem: Problem, rows: Rows, x: Tree, y: Array, survey: Survey) -> Tree:
    """0 in place of a tiny x that is no better, and would never be within a relative tolerance."""
    if not supports(problem.lmo, Membership):
        return x
    origin = tree.zeros_like(x)

    def to_origin(x: Tree) -> Tree:
        here, there = (problem.objective.evaluate(point)[0] for point in (x, origin))
        is_as_good = there <= here + 2 * rows.price(rows.function(x), y)
        is_feasible = problem.lmo.contains(origin) & ~rows.excess(rows.function(origin)).any()
        return tree.where(is_as_good & is_feasible, origin, x)

    return when(tree.max_abs(x) <= tree.epsilon(x) ** _TINY * survey.size, to_origin, x)


def _has_escaped(rows: Rows, memory: Memory, inner: State) -> Array:
    """Whether x ran off through the constraints, as when a concave f outgrows the penalty."""
    distance = jnp.abs(rows.excess(rows.function(inner.x))) / memory.point.scales.slopes
    keeps_to_them = distance.max() <= tree.epsilon(inner.x) ** 0.25 * tree.max_abs(inner.x)
    return (inner.status == Status.UNBOUNDED.value) & ~keeps_to_them


def _to_retry(state: State, inner: State) -> State:
    """The state before the round, with a higher penalty."""
    memory = state.method_state
    record = memory.record._replace(age=memory.record.age + 1)
    return absorb(state, inner).replace(
        status=state.status, method_state=memory._replace(rho=_RETRY * memory.rho, record=record)
    )


def _is_spent(problem: Problem, state: State, inner: State) -> Array:
    """Whether further rounds would not pay. The audit may still accept x."""
    prices, age = state.oracle_memory, state.method_state.record.age
    met = prices.met & ~prices.may_fall
    spent = age >= jnp.where(met, _PATIENCE, _LONG_PATIENCE)
    if problem.tol is None:
        promised = relative_error(tree.epsilon(state.x)) * jnp.abs(state.value)
        spent |= met & (state.gap <= promised / 2) & (inner.status != Status.CONVERGED.value)
    return spent
