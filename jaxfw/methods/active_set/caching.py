"""Product caching: for a quadratic, steps among known atoms need their Gram matrix alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import replace
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.quadratic import Quadratic
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import select, tree
from jaxfw.methods.active_set.corrections import corrected
from jaxfw.methods.active_set.gram import Gram
from jaxfw.methods.active_set.moves import Hull, HullMove, active_set_of, either
from jaxfw.methods.base import rule_for
from jaxfw.steps import Exact, Line
from jaxfw.steps.base import choose_step

_LARGEST_CACHE = 4096  # slots; their products then take 128 MB
_SHORTEST_PERIOD = 20  # steps between corrections, so that there are new atoms to correct with


class Cache(NamedTuple):
    gram: Gram
    """⟨vᵢ, Avⱼ⟩."""
    next_correction: Array
    steps: Array
    """The cached steps that followed the last plain one."""

    @classmethod
    def empty(cls, active: ActiveSet) -> "Cache":
        return cls(Gram.empty(active), jnp.int32(0), jnp.int32(0))

    def without(self, changed: Array) -> "Cache":
        return self._replace(gram=self.gram.without(changed))


class _Walk(NamedTuple):
    """Where some steps in the weights have led, and the size and kind of the last one."""

    weights: Array
    scores: Array
    steps: Array
    size: Array
    kind: Array
    goes_on: Any = True


def can_cache(method: Any, problem: Problem) -> bool:
    exact = isinstance(rule_for(method.step_size, problem), Exact)
    plain = problem.objective.is_quadratic and problem.objective.domain is None
    fits = (method.capacity or 0) <= _LARGEST_CACHE
    return method.caching and method.lazy and exact and plain and fits


def step_in_weights(method: Any, problem: Problem, state: State) -> State:
    """Take the steps that need no oracle, correct if it is time, then update x once."""
    active, lmo, memory = active_set_of(state), problem.lmo, state.method_state
    (gram, due, _), caches = memory.cache, can_cache(method, problem)
    spare = problem.spare_steps(state) if caches else jnp.int32(0)
    wait = due - state.steps if method.correction else spare + 1
    needed = ~problem.halted(state) & ((spare > 0) | (wait <= 0))
    gram = gram.covering(active.mask & needed, active, lmo, problem.objective.hessian_times)
    zeros = jnp.zeros_like(active.weights)
    start = _Walk(active.weights, zeros, jnp.int32(0), state.step_size, state.step_kind)

    def correct(walk: _Walk) -> _Walk:
        here = replace(active, weights=walk.weights)
        weights = corrected(here, gram, walk.scores, method.correction)
        kind = jnp.where(jnp.any(weights != walk.weights), StepKind.CORRECTION.value, walk.kind)
        return walk._replace(weights=weights, kind=kind)

    def improve(walk: _Walk) -> _Walk:
        walk = walk._replace(scores=active.scores(lmo, state.grad))
        if caches:
            walk = _cached_steps(method, problem, state, gram, walk, jnp.minimum(spare, wait))
        if method.correction:
            walk = lax.cond(walk.steps >= wait, correct, lambda same: same, walk)
        return walk

    end = lax.cond(needed, improve, lambda same: same, start)
    state, moved = lax.cond(
        jnp.any(end.weights != active.weights),
        lambda: problem.jump(state, active.combine(lmo, end.weights)),
        lambda: (state, jnp.array(False)),
    )
    # A larger system is dearer, so it is solved less often.
    later = state.steps + end.steps + jnp.maximum(active.size // 2, _SHORTEST_PERIOD)
    return state.replace(
        active_set=replace(active, weights=jnp.where(moved, end.weights, active.weights)),
        method_state=memory._replace(
            cache=Cache(gram, jnp.where(end.steps >= wait, later, due), end.steps)
        ),
        step_size=end.size,
        step_kind=end.kind,
    )


def _cached_steps(
    method: Any, problem: Problem, state: State, gram: Gram, start: _Walk, limit: Array
) -> _Walk:
    """Up to `limit` of the method's lazy steps, for as long as a known atom will do for v.

    A point y stands as its products ⟨vᵢ, Ay⟩, so a move's direction is how it changes the scores.
    """
    active, phi = active_set_of(state), state.method_state.phi
    _, b = replace(problem.objective.fun, A=0.0).value_and_grad(state.x)
    linear = active.scores(problem.lmo, b)

    def step(walk: _Walk) -> _Walk:
        here = replace(active, weights=walk.weights)
        hull = Hull(here, walk.scores, walk.scores - linear, lambda i: gram.products[i], gram.times)
        local, local_gap = method.local_move(hull) or (None, jnp.zeros_like(phi))
        v = select.argmin(jnp.where(gram.known, hull.scores, jnp.inf)[:-1])
        is_local = method.prefers_local(local_gap, phi)
        move = either(is_local, local, method.vertex_move(hull, v))
        size = choose_step(method.rule(problem, move), None, _parabola(hull, move))[0].size

        v_will_do = gram.known[v] & method.promising(hull.level - hull.scores[v], phi)
        weights = here.shifted(move.shift, size).weights
        after = _Walk(weights, walk.scores - size * move.direction, walk.steps + 1, size, move.kind)
        return tree.where((is_local | v_will_do) & (size > 0), after, walk._replace(goes_on=False))

    return lax.while_loop(lambda walk: walk.goes_on & (walk.steps < limit), step, start)


def _parabola(hull: Hull, move: HullMove) -> Line:
    """The change of f along a move, as a function of the step size."""
    slope, zero = tree.vdot(move.shift, hull.scores), jnp.zeros((), hull.scores.dtype)
    change = Objective(Quadratic(tree.vdot(move.shift, move.direction), -slope))
    longest = hull.active.room(move.shift).min()
    longest = jnp.where(jnp.isfinite(longest), longest, 0)
    return Line(change, zero, zero - 1, zero, -slope, longest, jnp.int32(0))
