"""What an active-set method gains from a quadratic: cached steps and corrections."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import replace
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import tree
from jaxfw.methods.active_set.correction import corrected
from jaxfw.methods.active_set.gram import Gram
from jaxfw.methods.active_set.moves import Hull, Move
from jaxfw.methods.active_set.weight_space import WeightSpace
from jaxfw.steps import StepRule
from jaxfw.steps.base import choose_step

_SHORTEST_PERIOD = 20

Plan = Callable[[Hull, Array], tuple[Move, StepRule, Array]]
"""From a hull and its known slots to a move, its step rule, and whether it is good enough."""


class Cache(NamedTuple):
    gram: Gram
    """⟨vᵢ, Avⱼ⟩."""
    next_correction: Array

    @classmethod
    def empty(cls, active: ActiveSet) -> "Cache":
        return cls(Gram.empty(active), jnp.int32(0))

    def without(self, changed: Array) -> "Cache":
        return self._replace(gram=self.gram.without(changed))


class _Walk(NamedTuple):
    """Where some steps in weight space have led, and the size and kind of the last one."""

    weights: Array
    scores: Array
    steps: Array
    size: Array
    kind: Array


def exploit(
    problem: Problem, state: State, cache: Cache, plan: Plan | None, correction: str | None
) -> tuple[State, Cache]:
    """Take the steps that need the Gram matrix alone, correct if it is time, then update x once."""
    active, lmo = state.active_set, problem.lmo
    assert active is not None
    spare = problem.spare_steps(state) if plan else jnp.int32(0)
    wait = cache.next_correction - state.steps if correction else spare + 1
    needed = ~problem.halted(state) & ((spare > 0) | (wait <= 0))
    gram = cache.gram.covering(active.mask & needed, active, lmo, problem.objective.hessian_times)
    zeros = jnp.zeros_like(active.weights)
    start = _Walk(active.weights, zeros, jnp.int32(0), state.step_size, state.step_kind)

    def improve() -> _Walk:
        space = WeightSpace.of(problem, state, active, gram)
        walk = start._replace(scores=space.scores)
        if plan:
            walk = _descend(space, walk, plan, jnp.minimum(spare, wait))
        if correction:
            walk = lax.cond(
                walk.steps >= wait, lambda: _correct(space, walk, correction), lambda: walk
            )
        return walk

    end = lax.cond(needed, improve, lambda: start)
    state, moved = lax.cond(
        jnp.any(end.weights != active.weights),
        lambda: problem.jump(state, active.combine(lmo, end.weights)),
        lambda: (state, jnp.array(False)),
    )
    state = state.replace(
        active_set=replace(active, weights=jnp.where(moved, end.weights, active.weights)),
        steps=state.steps + end.steps,
        step_size=end.size,
        step_kind=end.kind,
    )
    # A larger system is dearer, so it is solved less often.
    next_due = state.steps + jnp.maximum(active.size // 2, _SHORTEST_PERIOD)
    return state, Cache(gram, jnp.where(end.steps >= wait, next_due, cache.next_correction))


def _descend(space: WeightSpace, walk: _Walk, plan: Plan, limit: Array) -> _Walk:
    """Take up to `limit` exact steps, for as long as the planned move is good enough."""

    def take(carry: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
        walk, _ = carry
        here = space.at(walk.weights, walk.scores)
        move, rule, good = plan(here.hull, space.gram.known)
        size = choose_step(rule, None, here.line(move))[0].size
        further = _Walk(
            *here.after(move.shift, move.direction, size), walk.steps + 1, size, move.kind
        )
        good &= size > 0
        return tree.where(good, further, walk), good

    return lax.while_loop(lambda c: c[1] & (c[0].steps < limit), take, (walk, jnp.array(True)))[0]


def _correct(space: WeightSpace, walk: _Walk, form: str) -> _Walk:
    weights = corrected(space.at(walk.weights, walk.scores), form)
    kind = jnp.where(jnp.any(weights != walk.weights), StepKind.CORRECTION.value, walk.kind)
    return walk._replace(weights=weights, kind=kind)
