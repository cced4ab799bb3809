"""Working sets: solve on a few entries, and use the whole gradient only to choose and to certify.

    repeat:  S ← the entries of x that are not at rest, and those that the oracle likes best
             x ← the minimum over the entries in S; roughly, if S may lack some
             if that has failed, or S is too small:  take steps in all entries for a while

Entries rest at zero if the oracle has `SparseVertices`, and on their bounds with `HeldEntries`.
The objective must have `width`, `restricted`, `gradient_on` and `holding`, as `Composite` and
`Quadratic` do.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import pytree, replace, static
from jaxfw._base.sparse import FEW_COLUMNS
from jaxfw._base.status import Status
from jaxfw._core.composite import Composite
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.quadratic import Quadratic
from jaxfw._core.state import Monitor, State, StepKind
from jaxfw._kernels import matrices, select, tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import HeldEntries, Projection, SparseVertices, supports
from jaxfw.methods.base import Method, Stages, steps_next
from jaxfw.methods.corrective.projected import ProjectedSteps

_LEAST_SIZE = 512  # a step in a smaller set is no cheaper
_LEAST_SAVING = 8  # a set must leave out all but one in so many entries to be worth compiling
_HELD_SHARE = 3  # where entries rest on bounds far more move, so a set has one in so many
_NEWCOMERS = 8  # one place in so many is kept for entries outside the support
_GAP_SHARE = 1e-2  # of the whole gap; a set that may lack entries deserves no more accuracy
_MAX_INNER_STEPS = 1024  # by then they have cost many whole gradients
_REVIEW_PERIOD = 32  # a round is short, so a Newton correction has less time to pay
_PATIENCE = 64  # steps without a lower gap, beyond as many as the last one took
_FIRST_WAIT = 16  # whole steps after a failure; they cost about as much as a failed round at most


def set_size(lmo: Any, objective: Objective) -> int | None:
    """The size of the working sets for this problem; None where they do not apply or do not pay."""
    if not (width := _width(objective)) or not supports(lmo, Projection):
        return None
    if supports(lmo, SparseVertices):
        size = max(_LEAST_SIZE, -(-width // FEW_COLUMNS), _NEWCOMERS * lmo.vertex_entries())
        return size if _LEAST_SAVING * size <= width else None
    holds = supports(lmo, HeldEntries) and objective.fun.holding is not None
    return size if holds and (size := width // _HELD_SHARE) >= _LEAST_SIZE else None


def _width(objective: Objective) -> int | None:
    stands_alone = objective.grad is None and objective.domain is None
    fun = objective.fun
    return fun.width if stands_alone and isinstance(fun, Composite | Quadratic) else None


def _are_columns(problem: Problem, x: Tree) -> bool:
    """Whether x is a vector with an entry for each column; the default is chosen without it."""
    return getattr(x, "shape", None) == (_width(problem.objective),)


def _restricted(objective: Objective, index: Array) -> Objective:
    return replace(objective, fun=objective.fun.restricted(index))


class WorkingMemory(NamedTuple):
    whole: Any
    """The memory of the steps in all entries."""
    next_round: Array
    """The step count until which those go on."""
    taken: Array


@pytree
class WorkingSets(Method):
    """The default for wide problems in which few entries move. One step is one solve on a set."""

    size: int = static()

    def validate(self, problem: Problem, x: Tree) -> None:
        if _are_columns(problem, x):
            problem.objective.value(x)  # its own errors come first
            try:
                _restricted(problem.objective, jnp.arange(self.size)).value(x[: self.size])
            except (TypeError, ValueError, IndexError) as error:
                error.add_note(
                    f"This was a call with {self.size} of the {len(x)} entries of x. Put all data "
                    "that Composite's inner reads for each entry into X."
                )
                raise

    def init(self, problem: Problem, state: State) -> State:
        state = ProjectedSteps().init(problem, state)
        if not _are_columns(problem, state.x):
            return state
        memory = WorkingMemory(state.method_state, jnp.int32(0), jnp.int32(1))
        return state.replace(method_state=memory)

    def step(self, problem: Problem, state: State) -> State:
        if not _has_sets(state):
            return ProjectedSteps().step(problem, state)
        waits = _waits(state)
        state = when(waits, lambda state: WholeSteps().step(problem, state), state)
        return when(~waits, lambda state: SetRound(self.size).step(problem, state), state)

    def steps_taken(self, state: State) -> Any:
        return state.method_state.taken if _has_sets(state) else ProjectedSteps().steps_taken(state)

    def stages(self, problem: Problem, state: State) -> Stages | None:
        if not _has_sets(state):
            return ProjectedSteps().stages(problem, state)
        return Stages(SetRound(self.size), WholeSteps(), lambda s: _waits(s) & steps_next(s))

    def decompose(self, lmo: Any, state: State) -> tuple[Array, Tree]:
        return ProjectedSteps().decompose(lmo, state)


def _has_sets(state: State) -> bool:
    return isinstance(state.method_state, WorkingMemory)


def _waits(state: State) -> Array:
    return state.steps < state.method_state.next_round


@pytree
class WholeSteps(Method):
    """Projected steps in all entries, up to the next round."""

    def step(self, problem: Problem, state: State) -> State:
        memory, method = state.method_state, ProjectedSteps()
        if problem.pause_at is not None:
            problem = replace(problem, pause_at=jnp.minimum(problem.pause_at, memory.next_round))
        state = method.step(problem, state.replace(method_state=memory.whole))
        memory = memory._replace(whole=state.method_state, taken=method.steps_taken(state))
        return state.replace(method_state=memory)

    def steps_taken(self, state: State) -> Array:
        return state.method_state.taken


@pytree
class SetRound(Method):
    """Choose a set, solve there, and look at the whole gradient."""

    size: int = static()

    def step(self, problem: Problem, state: State) -> State:
        is_sparse = supports(problem.lmo, SparseVertices)
        subset = (_Support if is_sparse else _Movers).choose(problem, state, self.size)
        goal = jnp.where(subset.complete, 0, _GAP_SHARE * state.gap)
        goal = jnp.maximum(goal, problem.threshold(state) / 2)
        limits = goal, 0.0, _MAX_INNER_STEPS, _MAX_INNER_STEPS
        part = _solved(
            Problem(subset.objective, subset.lmo, *limits, open=problem.open), state, subset.start
        )

        there, is_sound, suffices = subset.embedded(problem, state, part)
        accepted = is_sound & jnp.isfinite(there.value) & tree.all_finite(there.grad)
        there = there.replace(certified=jnp.array(False))
        helped = accepted & (part.gap < state.gap / 2) & suffices
        state = tree.where(accepted, there, state).replace(
            step_size=accepted.astype(state.step_size.dtype),
            step_kind=jnp.int32(StepKind.CORRECTION),
            blocked=part.blocked,
            gradient_calls=part.gradient_calls + 1,
            oracle_calls=part.oracle_calls,
        )
        state = problem.consult(state)
        if problem.tol is None:
            # The default tolerance is measured at audits, and x has come far since the last.
            due = jnp.where(helped & (state.steps > 0), state.monitor.next_audit, state.steps)
            state = state.replace(monitor=replace(state.monitor, next_audit=due))
        # Each failure makes the rounds wait about as long as the run has lasted.
        next_round = jnp.where(helped, 0, 2 * state.steps + _FIRST_WAIT)
        memory = WorkingMemory(state.method_state.whole, next_round, jnp.int32(1))
        return state.replace(method_state=memory)


class _Outcome(NamedTuple):
    state: State
    is_sound: Array
    suffices: Array
    """Whether sets of this size can go on from here."""


class _Support(NamedTuple):
    """A set outside which x is zero."""

    entries: Array
    objective: Objective
    lmo: Any
    start: Array
    complete: Array
    """Whether it is likely to hold all that the minimum needs."""
    covers: Array

    @classmethod
    def choose(cls, problem: Problem, state: State, size: int) -> "_Support":
        lmo, covers = problem.lmo, _fits(state.x != 0, size)
        index = _most_promising(lmo, state, covers, size)
        start = jnp.where(covers, state.x[index], lmo.project(state.x[index]))
        complete = covers & _holds_all_rivals(lmo, state.x[index], state.grad[index])
        return cls(index, _restricted(problem.objective, index), lmo, start, complete, covers)

    def embedded(self, problem: Problem, state: State, part: State) -> _Outcome:
        objective, x = problem.objective, jnp.zeros_like(state.x).at[self.entries].set(part.x)
        with jax.default_matmul_precision("highest"):
            grad = objective.fun.gradient_on(self.entries, x, *objective.args)
        # A start that was cut down to the set may have led to a worse point.
        is_sound = self.covers | (part.value < state.value)
        there = state.replace(x=x, value=part.value, grad=grad)
        return _Outcome(there, is_sound, _fits(part.x != 0, len(self.entries)))


class _Movers(NamedTuple):
    """A set outside which x stays as it is."""

    entries: Array
    objective: Objective
    lmo: Any
    start: Array
    fits: Array
    complete: bool = False
    """As the entries move, others come loose that nothing foretells."""

    @classmethod
    def choose(cls, problem: Problem, state: State, size: int) -> "_Movers":
        objective, x = problem.objective, state.x
        free, pressures = problem.lmo.pressures(x, state.grad)
        fits = _fits(free, size)
        # The strongest alone may all push a row the same way, and then none of them could move.
        ranks = tree.divide(pressures, jnp.abs(pressures).max()).astype(jnp.float32)
        ranks *= jnp.where(ranks > 0, jnp.abs(matrices.noise(x.shape, state.steps, ranks.dtype)), 1)
        index = select.largest(jnp.where(fits & free, 2, ranks), size)
        with jax.default_matmul_precision("highest"):
            objective = replace(objective, fun=objective.fun.holding(index, x, state.grad))
        return cls(index, objective, problem.lmo.holding(index, x), x[index], fits)

    def embedded(self, problem: Problem, state: State, part: State) -> _Outcome:
        x = state.x.at[self.entries].set(part.x)
        value, grad = problem.objective.evaluate(x)
        is_sound = part.status == Status.RUNNING.value
        return _Outcome(state.replace(x=x, value=value, grad=grad), is_sound, self.fits)


def _fits(in_use: Array, size: int) -> Array:
    return in_use.sum() <= size - size // _NEWCOMERS


def _most_promising(lmo: Any, state: State, keeps_support: Array, size: int) -> Array:
    gains = lmo.entry_gains(state.grad)
    # Selection is fast in float32, which tells the best apart once they are near 0.
    gains = tree.divide(gains - gains.max(), gains.max() - gains.min()).astype(jnp.float32)
    return select.largest(jnp.where(keeps_support & (state.x != 0), 1, gains), size)


def _holds_all_rivals(lmo: Any, x: Array, grad: Array) -> Array:
    """Whether most newcomers rank below the whole support. Those left out rank lower still."""
    gains, is_new = lmo.entry_gains(grad), x == 0
    rivals = is_new & (gains > jnp.where(is_new, jnp.inf, gains).min())
    return ~is_new.all() & (2 * rivals.sum() < is_new.sum())


def _solved(problem: Problem, outer: State, start: Array) -> State:
    """Projected steps on the restricted problem, until they reach its tolerance or get stuck."""
    method = ProjectedSteps(first_period=_REVIEW_PERIOD)
    value, grad = problem.objective.evaluate(start)
    state = outer.replace(
        x=start,
        value=value,
        grad=grad,
        atom=tree.zeros_like(jax.eval_shape(problem.lmo.argmin_atom, start)),
        steps=jnp.int32(0),
        gradient_calls=outer.gradient_calls + 1,
        monitor=replace(Monitor.first(value.dtype), next_audit=jnp.int32(_MAX_INNER_STEPS)),
        method_state=None,
        history=None,
    )

    def advance(state: State) -> State:
        # In float32 nothing else would end a run of steps that has stalled.
        state = method.step(replace(problem, pause_at=state.steps + _PATIENCE), state)
        steps = state.steps + method.steps_taken(state)
        return state.replace(steps=steps, monitor=state.monitor.noting(state.gap, steps))

    def goes_on(state: State) -> Array:
        limit = jnp.minimum(2 * state.monitor.best_gap_step + _PATIENCE, _MAX_INNER_STEPS)
        return jnp.isfinite(state.value) & ~problem.halted(state) & (state.steps < limit)

    return lax.while_loop(goes_on, advance, method.init(problem, problem.consult(state)))
