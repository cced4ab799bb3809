"""The one loop that drives every method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import pytree, replace, static
from jaxfw._base.status import Status, flag
from jaxfw._core.history import History
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._core.warm_start import Seed
from jaxfw._kernels.control import when
from jaxfw._solve.audit import audit, light_audit, watch
from jaxfw._solve.resume import fits_objective, fits_region
from jaxfw._solve.start import first_state
from jaxfw.lmo.abilities import GapBound, supports
from jaxfw.methods import Method
from jaxfw.methods.default import default_method

_NEVER = 2**31 - 1


@pytree
class Loop:
    """A problem and a method, with whoever watches them. Every function here is pure."""

    problem: Problem
    method: Method
    callback: Callable[[State], Any] | None = None
    history_length: int = static(0)

    @property
    def is_watched(self) -> bool:
        """Whether someone looks at the state after each step."""
        return self.callback is not None or self.history_length > 0

    def with_method(self) -> "Loop":
        """With the default method if none is set, and no more of the oracle than it needs."""
        problem = self.problem
        method = self.method or default_method(problem.lmo, problem.objective)
        if supports(problem.lmo, GapBound):
            problem = replace(problem, needs_vertices=method.needs_vertices(problem))
        return replace(self, problem=problem, method=method)

    def begin(self, seed: Seed, searches: bool = True) -> State:
        """The state at the start, with an audit due. For `searches`, see `first_state`."""
        self.problem.lmo.validate(seed.x)
        self.method.validate(self.problem, seed.x)
        state = self.method.init(self.problem, first_state(self.problem, seed, searches))
        if self.history_length:
            state = state.replace(history=History.empty(state, self.history_length))
        return state

    def step(self, state: State) -> State:
        """One step, with its audit if one is due. A finished state stays as it is."""
        state = lax.cond(_is_running(state), self.advance, lambda same: same, state)
        return self.settle(state)

    def settle(self, state: State) -> State:
        """Hold the audits that are due."""
        return lax.while_loop(lambda state: state.monitor.audit_due, self.audit, state)

    def run(self, state: State, pause_at: Array | None = None) -> State:
        """Step until the run ends, or has taken `pause_at` steps.

        It equals a loop over `step`, but keeps the audit out of the inner loop, where `vmap` would
        run it at every step.
        """
        limit = jnp.int32(_NEVER) if pause_at is None else pause_at
        loop = self._pausing_at(limit)

        def goes_on(state: State) -> Array:
            return _is_running(state) & (state.steps < limit)

        def to_next_audit(state: State) -> State:
            state = lax.while_loop(lambda s: goes_on(s) & ~s.monitor.audit_due, loop.advance, state)
            return self.audit(state) if pause_at is None else self.settle(state)

        return lax.while_loop(lambda s: goes_on(s) | s.monitor.audit_due, to_next_audit, state)

    def run_lightly(self, state: State, yields: Callable[[State], Array]) -> tuple[State, Array]:
        """`run` with light audits, until `yields` holds or one is not enough; and if it was not."""
        loop = self._pausing_at(jnp.int32(_NEVER))

        def look(state: State) -> tuple[State, Array]:
            state, missed = light_audit(self.problem, self.method, state)
            return self._recorded(state), missed

        def to_next_audit(last: tuple[State, Array]) -> tuple[State, Array]:
            state = lax.while_loop(
                lambda s: ~s.monitor.audit_due & ~yields(s), loop.advance, last[0]
            )
            return lax.cond(yields(state), lambda state: (state, last[1]), look, state)

        def goes_on(last: tuple[State, Array]) -> Array:
            state, missed = last
            return (_is_running(state) | state.monitor.audit_due) & ~yields(state) & ~missed

        return lax.while_loop(goes_on, to_next_audit, (state, jnp.array(False)))

    def adopt(self, state: State, trusted: Any = True) -> State:
        """Take up a state that may come from other data, another region or another method.

        Such a state starts afresh from its x, with its steps and its history. `trusted` says
        whether x counts as feasible for an oracle that cannot tell.
        """
        self.problem.lmo.validate(state.x)

        def restart(old: State, trusted: Any) -> State:
            new = self.begin(Seed(old.x, trusted, old.active_set))
            return new.replace(
                steps=old.steps,
                oracle_calls=old.oracle_calls + new.oracle_calls,
                gradient_calls=old.gradient_calls + new.gradient_calls,
                history=new.history if old.history is None else old.history,
            )

        trusted &= fits_region(self.problem, state)
        if _layout(jax.eval_shape(lambda: restart(state, trusted))) != _layout(state):
            return restart(state, trusted)
        fits = trusted & fits_objective(self.problem, state)
        return when(~fits, lambda old: restart(old, trusted), _reopened(state))

    def interrupt(self, state: State, status: Any) -> State:
        """End a running solve with this status, unless it is RUNNING. An audit is then due."""
        return _with_status(state, _is_running(state) & (status != Status.RUNNING.value), status)

    def advance(self, state: State) -> State:
        """The method's step, counted and watched."""
        state = self.method.step(self.problem, state)
        state = state.replace(steps=state.steps + self.method.steps_taken(state))
        if self.callback is not None:
            stops = ~callback_verdict(self.callback, state)
            state = state.replace(status=flag(state.status, stops, Status.STOPPED))
        return self._recorded(watch(self.problem, state))

    def audit(self, state: State) -> State:
        return self._recorded(audit(self.problem, self.method, state))

    def _pausing_at(self, limit: Array) -> "Loop":
        return (
            self
            if self.is_watched
            else replace(self, problem=replace(self.problem, pause_at=limit))
        )

    def _recorded(self, state: State) -> State:
        if state.history is None:
            return state
        max_steps = jnp.asarray(self.problem.max_steps).astype(jnp.int32)
        return state.replace(history=state.history.record(state, max_steps))


def callback_verdict(callback: Callable[[State], Any], state: State) -> Array:
    """Whether the callback lets the run go on."""
    try:
        verdict = callback(state)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "callback is traced into the loop, so it cannot use float, NumPy or a Python `if` on "
            "the state. Print with jax.debug.print, and return a comparison such as state.gap > 1."
        ) from error
    verdict = jnp.asarray(True if verdict is None else verdict)
    if verdict.shape != () or verdict.dtype != bool:
        raise TypeError(
            f"callback must return None or one boolean, got {verdict.dtype} with shape "
            f"{verdict.shape}. To record numbers, use history=True."
        )
    return verdict


def _reopened(state: State) -> State:
    """Let a run go on that a limit or its user had ended. `CONVERGED` is to be earned again."""
    ends = [Status.MAX_STEPS, Status.STOPPED, Status.TIMEOUT, Status.CONVERGED]
    return _with_status(state, jnp.isin(state.status, jnp.array(ends, jnp.int32)), Status.RUNNING)


def _layout(arrays: Any) -> tuple:
    leaves, structure = jax.tree.flatten(arrays)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]


def _is_running(state: State) -> Array:
    return state.status == Status.RUNNING.value


def _with_status(state: State, condition: Array, status: Any) -> State:
    return state.replace(
        status=jnp.where(condition, jnp.asarray(status, jnp.int32), state.status),
        monitor=replace(state.monitor, audit_due=state.monitor.audit_due | condition),
    )
