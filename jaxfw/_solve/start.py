"""The first state of a solve."""

import functools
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
from jaxfw._solve import interior
from jaxfw._solve.feasibility import feasible_start
from jaxfw.lmo.abilities import Projection, supports


class _Look(NamedTuple):
    state: State
    feasible: Array
    resorts: Array
    """How many points inside the region have been tried."""
    done: Array


def first_state(problem: Problem, seed: Seed, searches: bool = True) -> State:
    """Start at the seed if it is feasible or nearly so, else at the vertex for its gradient.

    If f is not finite there or at the seed, start well inside the region. Unless it `searches` for
    such a point, which is dear to compile, the state is then `NON_FINITE`.
    """
    # The default tolerance is not known yet, so nothing less than an exact answer will do.
    exact = problem.tol is None
    resorts = [_near_the_seed]
    if searches:
        resorts += [interior.from_projections] * supports(problem.lmo, Projection)
        resorts += [interior.from_vertices, _at_the_vertex]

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
        ends = (last.feasible & finite) | (state.status != Status.RUNNING.value)
        resort = jnp.where(finite, 0, last.resorts + 1)
        done = ends | (resort >= len(resorts))
        for number, move in enumerate(resorts):
            state = when(~done & (resort == number), functools.partial(move, problem), state)
        return _Look(state, jnp.array(True), resort, done)

    # A loop compiles the objective and the oracle once.
    feasible = seed.is_feasible(problem.lmo)
    first = _Look(_blank_state(problem, seed), feasible, jnp.int32(0), jnp.array(False))
    state = lax.while_loop(lambda last: ~last.done, look, first).state
    status = flag(state.status, ~jnp.isfinite(state.value), Status.NON_FINITE)
    sound = status == Status.RUNNING.value
    return state.replace(
        x=tree.where(feasible & ~sound, first.state.x, state.x),
        status=status,
        gap=jnp.where(sound, state.gap, jnp.inf),
        certified=state.certified & sound,
        active_set=seed.active_set,
    )


def _near_the_seed(problem: Problem, state: State) -> State:
    return state.replace(x=feasible_start(problem.lmo, state.x, problem.vertex(state)))


def _at_the_vertex(problem: Problem, state: State) -> State:
    return state.replace(x=problem.vertex(state))


def _blank_state(problem: Problem, seed: Seed) -> State:
    lmo, zero = problem.lmo, jnp.int32(0)
    x = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), seed.x)
    unknown = jnp.array(jnp.inf, tree.real_dtype(x))
    status = jnp.int32(Status.RUNNING)
    for holds, _, outcome in lmo.requirements():
        status = flag(status, ~jnp.all(holds), outcome)
    memory = lmo.init_memory(x)
    atom = jax.eval_shape(lambda: problem.search(x, memory, x, unknown).atom)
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
