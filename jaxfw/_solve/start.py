"""The first state of a solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.status import Status, flag
from jaxfw._core.problem import Problem
from jaxfw._core.state import Monitor, State, StepKind
from jaxfw._core.warm_start import Seed
from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._solve.feasibility import feasible_start


class _Look(NamedTuple):
    state: State
    feasible: Array
    done: Array


def first_state(problem: Problem, seed: Seed) -> State:
    """Start at the seed if it is feasible or nearly so, else at the vertex for its gradient."""
    # The default tolerance is not known yet, so nothing less than an exact answer will do.
    exact = problem.tol is None

    def look(last: _Look) -> _Look:
        value, grad = problem.objective.evaluate(last.state.x)
        finite = jnp.isfinite(value) & tree.all_finite(grad)
        state = last.state.replace(
            value=jnp.where(finite, value, jnp.inf),
            grad=tree.where(finite, grad, tree.zeros_like(grad)),
            gradient_calls=last.state.gradient_calls + 1,
        )
        enough = jnp.where(exact | ~last.feasible, jnp.inf, problem.threshold(state))
        state = problem.consult(state, enough)
        done = last.feasible | (state.status != Status.RUNNING.value)
        x = when(~done, lambda x: feasible_start(problem.lmo, x, problem.vertex(state)), state.x)
        return _Look(state.replace(x=x), jnp.array(True), done)

    # A loop of one or two rounds compiles the objective and the oracle once.
    first = _Look(_blank_state(problem, seed), seed.is_feasible(problem.lmo), jnp.array(False))
    state = lax.while_loop(lambda last: ~last.done, look, first).state
    status = flag(state.status, ~jnp.isfinite(state.value), Status.NON_FINITE)
    sound = status == Status.RUNNING.value
    return state.replace(
        status=status,
        gap=jnp.where(sound, state.gap, jnp.inf),
        certified=state.certified & sound,
        active_set=seed.active_set,
    )


def _blank_state(problem: Problem, seed: Seed) -> State:
    lmo, zero = problem.lmo, jnp.int32(0)
    x = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), seed.x)
    unknown = jnp.array(jnp.inf, tree.real_dtype(x))
    status = jnp.int32(Status.RUNNING)
    for holds, _, outcome in lmo.requirements():
        status = flag(status, ~jnp.all(holds), outcome)
    memory = lmo.init_memory(x)
    atom = jax.eval_shape(lambda: lmo.search(x, memory, x, unknown).atom)
    return State(
        x=x,
        value=unknown,
        grad=tree.zeros_like(x),
        gap=unknown,
        certified=jnp.array(False),
        atom=tree.zeros_like(atom),
        steps=zero,
        status=status,
        step_size=jnp.zeros_like(unknown),
        step_kind=jnp.int32(StepKind.NONE),
        blocked=jnp.array(False),
        oracle_calls=zero,
        gradient_calls=zero,
        monitor=Monitor.first(unknown.dtype),
        oracle_memory=memory,
    )
