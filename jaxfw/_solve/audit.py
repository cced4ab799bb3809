"""The close look at a run that decides whether it has converged, stalled or must go on.

An audit is due at the start, when the gap looks small enough, when the run must end, and at step
16, 32, …, 1024, 2048, 3072, … Nothing else can set `CONVERGED`.
"""

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import replace
from jaxfw._base.status import Status, flag
from jaxfw._core.problem import Problem
from jaxfw._core.state import Monitor, State
from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw.methods import Method

_FIRST_PERIOD, _LONGEST_PERIOD = 16, 1024
_TINY = 1e-3


def first_monitor(x: Tree) -> Monitor:
    zero = jnp.zeros((), tree.real_dtype(x))
    return Monitor(
        tolerance=zero,
        rounding=zero,
        audit_due=jnp.array(True),
        next_audit=jnp.int32(0),
        best_gap=zero + jnp.inf,
        best_gap_step=jnp.int32(0),
        best_value=zero + jnp.inf,
    )


def watch(problem: Problem, state: State) -> State:
    """After each step: note progress, and whether an audit is due."""
    monitor = state.monitor.noting(state.gap, state.steps)
    due = (state.gap <= problem.threshold(state)) | _must_end(problem, state)
    due |= state.steps >= monitor.next_audit
    return state.replace(monitor=replace(monitor, audit_due=due))


def audit(problem: Problem, method: Method, state: State) -> State:
    eps = tree.epsilon(state.x)
    scheduled = state.steps >= state.monitor.next_audit
    hopeful = state.gap <= problem.threshold(state)
    refreshes = (scheduled | hopeful) & (state.steps > 0)
    state = when(refreshes, lambda state: method.refresh(problem, state), state)

    # Idle: no lower value since the last scheduled audit, nor a lower gap for half of the run.
    monitor = state.monitor
    idle = scheduled & (state.steps >= 2 * monitor.best_gap_step + _FIRST_PERIOD)
    noise = 4 * (eps * jnp.abs(state.value) + monitor.rounding)  # of f itself, and from that of x
    idle &= state.value >= monitor.best_value - noise
    decisive = hopeful | idle | _must_end(problem, state)
    enough = jnp.where(decisive, jnp.inf, problem.threshold(state))
    if not (method.always_consults and problem.is_oracle_exact(state)):
        state = problem.consult_if(_has_oracle(state) & jnp.isfinite(state.value), state, enough)

    vertex = problem.vertex(state)
    magnitudes = tree.absolute(state.grad)
    terms, linear, *squared_norms = tree.vdots(
        (magnitudes, tree.absolute(tree.sub(state.x, vertex))),
        (magnitudes, tree.add(tree.absolute(state.x), tree.absolute(vertex))),
        *((member, member) for member in (state.grad, state.x, vertex)),
    )
    rounding, (steepness, size, vertex_size) = eps * terms, map(jnp.sqrt, squared_norms)
    probes = jnp.isfinite(state.gap) & (idle | (problem.tol is None))
    unknown = (jnp.zeros_like(rounding),) * 2
    curved, coarse = when(probes, lambda _: _curvature(problem, state, vertex), unknown)
    floor = eps**0.5 * (linear + coarse)

    tolerance = monitor.tolerance
    if problem.tol is None:
        # A run that has stopped improving near the limit of the dtype is as good as it can get.
        tolerance = jnp.where(idle, floor, eps ** (2 / 3) * curved + eps**0.8 * linear)
    period = jnp.clip(state.steps, _FIRST_PERIOD, _LONGEST_PERIOD)
    monitor = replace(
        monitor,
        tolerance=tolerance,
        rounding=rounding,
        audit_due=jnp.array(False),
        next_audit=jnp.where(scheduled, state.steps + period, monitor.next_audit),
        best_value=jnp.where(
            scheduled, jnp.minimum(state.value, monitor.best_value), monitor.best_value
        ),
    )
    state = state.replace(
        monitor=monitor, gradient_calls=state.gradient_calls + probes.astype(jnp.int32)
    )

    # A minimiser is never worse than x, so a clearly negative gap exposes a wrong oracle.
    reach = jnp.maximum(steepness * (size + vertex_size), linear)  # the squares may underflow
    wrong = state.gap < -(eps ** (1 / 3)) * reach
    gap = jnp.where(wrong, jnp.inf, jnp.maximum(state.gap, 0))
    at_floor = jnp.minimum(gap, monitor.best_gap) <= floor
    converged = state.certified & (gap + rounding <= problem.tolerance(state))
    stalled = (state.certified & (gap <= rounding)) | (idle & (at_floor | (state.step_size <= eps)))

    status = flag(state.status, wrong, Status.ORACLE_FAILED)
    status = flag(status, converged, Status.CONVERGED)
    status = flag(status, idle & state.blocked & ~at_floor, Status.NON_FINITE)
    status = flag(status, stalled, Status.STALLED)
    status = flag(status, _out_of_steps(problem, state), Status.MAX_STEPS)
    return state.replace(gap=gap, status=status)


def _curvature(problem: Problem, state: State, vertex: Tree) -> tuple[Array, Array]:
    """How much the gap would change if x moved by its own size: the scale of a good tolerance.

    It is measured at x, so that the tolerance does not depend on where the run started. The second
    result counts a tiny x as a thousandth of the region, which is all that some methods resolve.
    """
    direction = tree.sub(state.x, vertex)
    # In units of the distance to the vertex, and within the region.
    size = jnp.sqrt(tree.divide(*tree.vdots((state.x, state.x), (direction, direction))))
    coarse_size = jnp.clip(size, _TINY, 1)
    # Well above the floor of the tolerance, or the jump at a kink would pass for rounding.
    probe = max(1e-3, tree.epsilon(state.x) ** 0.25)
    value, grad = problem.objective.evaluate(
        tree.add_scaled(state.x, -probe * coarse_size, direction)
    )
    change = jnp.abs(tree.vdot(tree.sub(grad, state.grad), direction)) / probe
    change = jnp.where(jnp.isfinite(value) & jnp.isfinite(change), change, 0)

    # At x = 0 the gradient still has rounding error: that of the distance over which f doubles.
    size = jnp.maximum(size, jnp.sqrt(tree.divide(jnp.abs(state.value) * coarse_size, change)))
    return change * jnp.clip(size / coarse_size, _TINY, 1), change


def _has_oracle(state: State) -> Array:
    return (state.status != Status.ORACLE_FAILED.value) & (state.status != Status.INFEASIBLE.value)


def _out_of_steps(problem: Problem, state: State) -> Array:
    return state.steps >= jnp.asarray(problem.max_steps).astype(jnp.int32)


def _must_end(problem: Problem, state: State) -> Array:
    return (state.status != Status.RUNNING.value) | _out_of_steps(problem, state)
