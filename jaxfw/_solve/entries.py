"""The compiled programs behind `minimize` and `Solver`: functions of the loop and of a start."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._core.warm_start import Seed, seed_from_set
from jaxfw._kernels import tree
from jaxfw._solve.derivatives.rule import differentiable
from jaxfw._solve.loop import Loop, callback_verdict
from jaxfw._solve.resume import fits_region
from jaxfw._solve.sharding import in_plain_types
from jaxfw._solve.solution import Solution
from jaxfw._solve.stored import checkpoints
from jaxfw.lmo.abilities import Membership, Projection, supports


class Earlier(NamedTuple):
    """The end of another solve, as a warm start."""

    state: State
    same_oracle: Array


def _entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function gets the loop with its method chosen, and a `Seed` or a `State`."""

    @functools.wraps(function)
    def entry(loop: Loop, start: Any, *rest: Any) -> Any:
        loop = loop.with_method()
        if not isinstance(start, State):
            start = _as_seed(start, loop.problem)
        elif checkpoints.is_from_another_release(start, loop.problem.lmo):
            start = checkpoints.restore(loop, start, start.x)
        return in_plain_types(function, loop, start, *rest)

    return entry


@_entry
def solve(loop: Loop, seed: Seed) -> Solution:
    return Solution.of(loop, differentiable(Loop.begin, loop, seed))


@_entry
def begin(loop: Loop, seed: Seed) -> State:
    return loop.begin(seed)


@_entry
def begin_lightly(loop: Loop, seed: Seed) -> State:
    return loop.begin(seed, searches=False)


@_entry
def init(loop: Loop, seed: Seed) -> State:
    return loop.settle(loop.begin(seed))


@_entry
def step(loop: Loop, state: State) -> State:
    return loop.step(state)


@_entry
def adopt(loop: Loop, state: State, trusted: Array) -> State:
    return loop.adopt(state, trusted)


@_entry
def run(loop: Loop, state: State, trusted: Array) -> Solution:
    end = differentiable(lambda loop, start: loop.adopt(*start), loop, (state, trusted))
    return Solution.of(loop, end)


@_entry
def resume(loop: Loop, state: State, pause_at: Array, status: Array) -> Solution:
    state = loop.interrupt(state, status)
    return Solution.of(loop, loop.run(state, pause_at.astype(state.steps.dtype)))


@_entry
def probe(loop: Loop, start: Any, *_: Any) -> list:
    """Call the user's functions once, and give all that the oracle says about its region."""
    objective, lmo, x = loop.problem.objective, loop.problem.lmo, start.x
    lmo.validate(x)
    loop.method.validate(loop.problem, x)
    objective.in_domain(x)
    objective.value(x) if objective.grad is None else objective.value_and_grad(x)
    if loop.callback is not None and isinstance(start, State):
        callback_verdict(loop.callback, start)

    answer = loop.problem.search(x, lmo.init_memory(x), x, tree.vdot(x, x))
    said = [answer, lmo.expand(answer.atom, x), [holds for holds, *_ in lmo.requirements()]]
    # An oracle that searches on the host shows its numbers only here.
    if supports(lmo, Membership):
        said.append(lmo.contains(x))
    elif supports(lmo, Projection):
        said.append(lmo.project(x))
    return jax.tree.map(jnp.asarray, said)


def _as_seed(start: Any, problem: Problem) -> Seed:
    lmo = problem.lmo
    if isinstance(start, ActiveSet):
        return seed_from_set(checkpoints.with_todays_atoms(start, lmo), lmo)
    if isinstance(start, Earlier):
        state, trusted = start.state, start.same_oracle & jnp.isfinite(start.state.gap)
        if not supports(lmo, Membership):  # the same function may have read other data
            lmo.validate(state.x)
            trusted &= fits_region(problem, state)
        return Seed(state.x, trusted, checkpoints.with_todays_atoms(state.active_set, lmo))
    x = tree.as_inexact(start)
    if any(leaf.size == 0 for leaf in jax.tree.leaves(x)):
        raise ValueError(f"x0 has {checks.describe(x)}. Every array needs at least one entry.")
    return Seed(x)
