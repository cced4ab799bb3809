"""The close look at a run that decides whether it has converged, stalled or must go on.

An audit is due at the start, when the gap looks small enough, when the run must end, and at step
16, 32, …, 1024, 2048, 3072, … Nothing else can set `CONVERGED`, and before it does, the audit takes
nothing on trust from the method but x.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import replace
from jaxfw._base.status import Status, flag, is_failure
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw._solve import horizon, tolerance
from jaxfw._solve.feasibility import is_inside, mended
from jaxfw._solve.tolerance import Occasion, Scales
from jaxfw.methods import Method

_FIRST_PERIOD, _LONGEST_PERIOD = 16, 1024
_VALUE_ULPS = 4  # a value must fall by more roundings than these to count as progress
_WRONG_DIGITS = 1 / 3  # a negative gap that shows in this share of the digits is no rounding


def watch(problem: Problem, state: State) -> State:
    """After each step: note progress, and whether an audit is due."""
    monitor = state.monitor.noting(state.gap, state.steps)
    due = _is_hopeful(problem, state) | _must_end(problem, state) | _is_scheduled(state)
    return state.replace(monitor=replace(monitor, audit_due=due))


def audit(problem: Problem, method: Method, state: State) -> State:
    """Establish the facts at x, and give the verdict that follows from them."""
    return _audit(problem, method, state, thorough=True)[0]


def light_audit(problem: Problem, method: Method, state: State) -> tuple[State, Array]:
    """`audit` without the code to mend x, refine the gap or look out, and whether that was missed.

    If it was, there is no verdict and the audit stays due.
    """
    after, missed = _audit(problem, method, state, thorough=False)
    kept = ("gap", "certified", "status", "monitor", "oracle_calls", "gradient_calls")
    as_before = after.replace(**{name: getattr(state, name) for name in kept})
    return tree.where(missed, as_before, after), missed


def _audit(problem: Problem, method: Method, state: State, thorough: bool) -> tuple[State, Array]:
    hopeful, eps = _is_hopeful(problem, state), tree.epsilon(state.x)
    refreshes = (_is_scheduled(state) | hopeful) & (state.steps > 0)
    state = when(refreshes, lambda state: method.refresh(problem, state), state)

    # A method that knows its steps to be of no more use says so, and x gets its last hearing.
    spent = state.status == Status.STALLED.value
    idle, ends = _is_idle(state) | spent, _must_end(problem, state)
    decisive = hopeful | idle | ends
    state, outside = _examined(problem, state, decisive, thorough)

    vertex = problem.vertex(state)
    probes = jnp.isfinite(state.gap) & (idle | (problem.tol is None))
    scales = tolerance.measure(problem, state, vertex, probes)
    state = _with_sound_gap(state, vertex, scales)
    state = state.replace(gradient_calls=state.gradient_calls + probes.astype(jnp.int32))

    at_floor = jnp.minimum(state.gap, state.monitor.best_gap) <= scales.floor(eps)
    stuck = state.certified & (state.gap <= state.monitor.rounding)
    stuck |= idle & (at_floor | (state.step_size <= eps))
    doubtful = jnp.array(False)
    if problem.tol is None:
        occasion = Occasion(decisive, idle | stuck, ends, spent)
        state, doubtful = tolerance.judge(problem, state, scales, occasion, thorough)

    within = state.gap + state.monitor.rounding <= problem.tolerance(state)
    passes = decisive & state.certified & within
    state, outlook = horizon.look(problem, state, decisive, thorough)
    status = jnp.where(outlook.hopeless, Status.UNBOUNDED.value, state.status)
    status = jnp.where(spent & passes & ~outlook.falls, Status.RUNNING.value, status)
    status = flag(status, passes & ~outlook.falls, Status.CONVERGED)
    status = flag(status, idle & state.blocked & ~at_floor, Status.NON_FINITE)
    status = flag(status, decisive & stuck, Status.STALLED)
    status = flag(status, _out_of_steps(problem, state), Status.MAX_STEPS)
    state = horizon.with_next_look(problem, state, outlook, decisive)
    # Hope that arose only in this audit calls for a decisive one.
    again = ~decisive & _is_hopeful(problem, state)
    return _rescheduled(state.replace(status=status), again), outside | doubtful | outlook.unknown


class _Facts(NamedTuple):
    state: State
    finite: Array
    outside: Array


def _examined(problem: Problem, state: State, decisive: Array, mends: bool) -> tuple[State, Array]:
    """With the oracle's answer at x. For a verdict, membership, f and ∇f are found anew too."""

    def from_scratch(facts: _Facts) -> _Facts:
        x = mended(problem.lmo, facts.state.x) if mends else facts.state.x
        (state, finite), outside = problem.jump(facts.state, x), ~is_inside(problem.lmo, x)
        status = flag(flag(state.status, outside, Status.STALLED), ~finite, Status.NON_FINITE)
        unknown = jnp.full_like(state.gap, jnp.inf)
        return _Facts(
            state.replace(status=status, gap=unknown, certified=jnp.array(False)), finite, outside
        )

    sound = jnp.isfinite(state.value) & (
        ~is_failure(state.status) | (state.status == Status.NON_FINITE.value)
    )
    state, sound, outside = when(
        decisive & sound, from_scratch, _Facts(state, sound, jnp.array(False))
    )
    enough = jnp.where(decisive, jnp.inf, problem.threshold(state))
    return problem.consult_if(sound & ~outside, state, enough), outside


def _with_sound_gap(state: State, vertex: Tree, scales: Scales) -> State:
    """With the gap's rounding error. No minimiser is worse than x, so the gap is not negative."""
    eps, magnitudes = tree.epsilon(state.x), tree.absolute(state.grad)
    terms, *squared_norms = tree.vdots(
        (magnitudes, tree.absolute(tree.sub(state.x, vertex))),
        *((member, member) for member in (state.grad, state.x, vertex)),
    )
    steepness, size, vertex_size = map(jnp.sqrt, squared_norms)
    reach = jnp.maximum(steepness * (size + vertex_size), scales.wide)  # squares may underflow
    wrong = state.gap < -(eps**_WRONG_DIGITS) * reach
    return state.replace(
        gap=jnp.where(wrong, jnp.inf, jnp.maximum(state.gap, 0)),
        status=flag(state.status, wrong, Status.ORACLE_FAILED),
        monitor=replace(state.monitor, rounding=eps * terms),
    )


def _is_idle(state: State) -> Array:
    """Neither a lower value nor a lower gap for half of the run."""
    waited = state.steps >= 2 * state.monitor.best_gap_step + _FIRST_PERIOD
    return _is_scheduled(state) & ~_is_record(state) & waited


def _is_record(state: State) -> Array:
    """Whether the value is below that of every scheduled audit."""
    size = jnp.abs(state.value) + tree.vdot(tree.absolute(state.grad), tree.absolute(state.x))
    return state.value < state.monitor.best_value - _VALUE_ULPS * tree.epsilon(state.x) * size


def _rescheduled(state: State, again: Array) -> State:
    monitor, scheduled = state.monitor, _is_scheduled(state)
    period = jnp.clip(state.steps, _FIRST_PERIOD, _LONGEST_PERIOD)
    best_value = jnp.minimum(state.value, monitor.best_value)
    # A record buys as many steps again. Early on, the wait for the next audit does that.
    renews = scheduled & _is_record(state) & (state.steps > _LONGEST_PERIOD)
    return state.replace(
        monitor=replace(
            monitor,
            audit_due=again,
            next_audit=jnp.where(scheduled, state.steps + period, monitor.next_audit),
            best_value=jnp.where(scheduled, best_value, monitor.best_value),
            best_gap_step=jnp.where(renews, state.steps, monitor.best_gap_step),
        )
    )


def _is_scheduled(state: State) -> Array:
    return state.steps >= state.monitor.next_audit


def _is_hopeful(problem: Problem, state: State) -> Array:
    return state.gap <= problem.threshold(state)


def _out_of_steps(problem: Problem, state: State) -> Array:
    return state.steps >= jnp.asarray(problem.max_steps).astype(jnp.int32)


def _must_end(problem: Problem, state: State) -> Array:
    return (state.status != Status.RUNNING.value) | _out_of_steps(problem, state)
