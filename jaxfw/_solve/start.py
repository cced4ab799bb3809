"""The first state of a solve."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxfw._base.status import Status, flag
from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._core.warm_start import Seed
from jaxfw._kernels import tree
from jaxfw._solve.audit import first_monitor


def first_state(problem: Problem, seed: Seed) -> State:
    """Start at the seed if it is feasible, else at the oracle's vertex for the gradient there."""
    # The default tolerance is not known yet, so nothing less than an exact answer will do.
    exact = problem.tol is None

    def look(carry: tuple) -> tuple:
        state, feasible, _ = carry
        value, grad = problem.objective.evaluate(state.x)
        finite = jnp.isfinite(value) & tree.all_finite(grad)
        state = state.replace(
            value=jnp.where(finite, value, jnp.inf),
            grad=tree.where(finite, grad, tree.zeros_like(grad)),
            gradient_calls=state.gradient_calls + 1,
        )
        state = problem.consult(
            state, jnp.where(exact | ~feasible, jnp.inf, problem.threshold(state))
        )
        done = feasible | (state.status != Status.RUNNING.value)
        state = state.replace(x=tree.where(done, state.x, problem.vertex(state)))
        return state, jnp.array(True), done

    # A loop of one or two rounds compiles the objective and the oracle once.
    carry = (_blank_state(problem, seed), seed.is_feasible(problem.lmo), jnp.array(False))
    state, _, _ = lax.while_loop(lambda carry: ~carry[2], look, carry)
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
        monitor=first_monitor(x),
        oracle_memory=memory,
    )
