"""The one algorithm behind the active-set methods, plain and lazy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree, replace, static
from jaxfw._core.active_set import ActiveSet, default_capacity
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._core.warm_start import first_active_set
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree
from jaxfw.methods.active_set.moves import Hull, Move
from jaxfw.methods.active_set.pivoting import Basis, pivoted
from jaxfw.methods.active_set.quadratic import Cache, exploit
from jaxfw.methods.base import rule_for
from jaxfw.methods.lazy import Lazifiable
from jaxfw.steps import Exact, StepRule
from jaxfw.steps.base import choose_step

_GRAM_CAPACITY = 1023  # the default where every pair of slots has a product
_LARGEST_CACHE = 4096


class Memory(NamedTuple):
    rule: Tree
    phi: Array
    """Φ: the gap, or a lazy method's estimate of it."""
    cache: Any = None
    """For cached steps and corrections."""
    basis: Any = None
    """For pivoting."""

    def without(self, changed: Array) -> "Memory":
        """Forget the slots that now hold another point."""
        cache, basis = (part and part.without(changed) for part in (self.cache, self.basis))
        return self._replace(cache=cache, basis=basis)


@pytree
class ActiveSetMethod(Lazifiable):
    """Take a local step inside the active set if it promises Φ/κ, else a step to a new vertex.

    A subclass says what its local step is. The vertices that a lazy method has stored are those in
    the slots of its active set, dropped ones included. `BlendedPairwise` explains the options.
    """

    step_size: Any = None
    lazy: bool = static(False)
    kappa: Any = 2.0
    capacity: int | None = static(None)
    pivoting: bool = static(False)
    correction: str | None = static(None)
    caching: bool = static(True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.correction not in (None, "lp", "wolfe"):
            raise ValueError(f'correction must be None, "lp" or "wolfe", got {self.correction!r}.')

    def local_move(self, hull: Hull) -> tuple[Move, Array] | None:
        """The step within the active set, and the gap that it promises."""
        return None

    def vertex_move(self, hull: Hull, slot: Array) -> Move:
        """The step that brings in the vertex in this slot."""
        return hull.toward(slot)

    def rule(self, problem: Problem, move: Move | None = None) -> StepRule:
        return rule_for(self.step_size, problem)

    def validate(self, problem: Problem, x: Tree) -> None:
        if self.correction and not problem.objective.is_quadratic:
            raise TypeError(
                f"correction={self.correction!r} needs an objective of type fw.Quadratic. "
                "For any other, use fw.methods.FullyCorrective()."
            )

    def init(self, problem: Problem, state: State) -> State:
        has_cache, warm = self.correction or self._caches(problem), state.active_set
        capacity = default_capacity(state.atom, state.x)
        if has_cache or self.pivoting:
            capacity = min(capacity, _GRAM_CAPACITY)
        active = first_active_set(problem.lmo, state.x, state.atom, self.capacity or capacity, warm)
        memory = Memory(
            rule=self.rule(problem).init(state.value.dtype),
            phi=state.gap,
            cache=Cache.empty(active) if has_cache else None,
            basis=Basis.empty(active) if self.pivoting else None,
        )
        state = state.replace(active_set=active, method_state=memory)
        return _pivot(problem, state) if self.pivoting and warm is not None else state

    def advance(self, problem: Problem, state: State) -> State:
        state = self._move(problem, state)
        if state.method_state.cache is not None:
            state = self._move_weights(problem, state)
        return _pivot(problem, state) if self.pivoting else state

    def refresh(self, problem: Problem, state: State) -> State:
        """Recompute x from its weights, so that neither drifts."""
        active = _active(state)
        active = replace(active, weights=active.weights / active.weights.sum())
        state, _ = problem.jump(state, active.combine(problem.lmo, active.weights))
        return state.replace(active_set=active)

    def _move(self, problem: Problem, state: State) -> State:
        lmo, before, memory = problem.lmo, _active(state), state.method_state
        hull = Hull.of(before, lmo, state.x, before.scores(lmo, state.grad))
        local, promise = self.local_move(hull) or (None, jnp.zeros_like(state.gap))

        if self.lazy:
            best = select.argmin(hull.scores[:-1])
            stored, offer = tree.take(before.atoms, best), hull.level - hull.scores[best]
            state, atom, phi = self.find_lazily(problem, state, memory.phi, promise, stored, offer)
        else:
            atom, phi = state.atom, state.gap
        stays_local = self.prefers_local(promise, phi)

        active, slot = before.admit(lmo, atom, when=~stays_local)
        move = self.vertex_move(Hull.of(active, lmo, state.x, _rescored(hull, active)), slot)
        move = move if local is None else tree.where(stays_local, local, move)

        line = problem.line(state, move.direction, longest=active.room(move.shift).min())
        step, rule_state = choose_step(self.rule(problem, move), memory.rule, line)
        state = problem.move(state, line, step, move.kind)
        memory = memory.without(_overwritten(before, atom) & ~stays_local)
        return state.replace(
            active_set=active.shifted(move.shift, state.step_size),
            method_state=memory._replace(rule=rule_state, phi=phi),
        )

    def _caches(self, problem: Problem) -> bool:
        exact = isinstance(rule_for(self.step_size, problem), Exact)
        plain = problem.objective.is_quadratic and problem.objective.domain is None
        fits = (self.capacity or 0) <= _LARGEST_CACHE
        return self.caching and self.lazy and exact and plain and fits

    def _move_weights(self, problem: Problem, state: State) -> State:
        memory = state.method_state

        def plan(hull: Hull, known: Array) -> tuple[Move, StepRule, Array]:
            """The choice that `_move` makes, and whether it does without the oracle."""
            local, promise = self.local_move(hull) or (None, jnp.zeros_like(memory.phi))
            stays_local = self.prefers_local(promise, memory.phi)
            best = select.argmin(jnp.where(known, hull.scores, jnp.inf)[:-1])
            in_store = known[best] & self.promising(hull.level - hull.scores[best], memory.phi)
            move = self.vertex_move(hull, best)
            move = move if local is None else tree.where(stays_local, local, move)
            return move, self.rule(problem, move), stays_local | in_store

        state, cache = exploit(
            problem, state, memory.cache, plan if self._caches(problem) else None, self.correction
        )
        return state.replace(method_state=memory._replace(cache=cache))


def _active(state: State) -> ActiveSet:
    assert state.active_set is not None
    return state.active_set


def _pivot(problem: Problem, state: State) -> State:
    active, basis = pivoted(_active(state), state.method_state.basis, problem.lmo)
    # Pivoting vouches for every active slot, unless it has had to change the point there.
    memory = state.method_state.without(active.mask & ~basis.independent)
    return state.replace(active_set=active, method_state=memory._replace(basis=basis))


def _overwritten(active: ActiveSet, atom: Tree) -> Array:
    """The slots whose points change if this atom is admitted."""
    slot, present = active.slot_for(atom)
    return (active.unit(slot) > 0).at[-1].set(active.mask[slot]) & ~present


def _rescored(before: Hull, active: ActiveSet) -> Array:
    """The scores of the active slots, after `admit` may have merged an atom into the anchor."""
    merged = jnp.sum(jnp.maximum(before.active.weights - active.weights, 0) * before.scores)
    anchor = tree.divide(before.active.weights[-1] * before.scores[-1] + merged, active.weights[-1])
    return before.scores.at[-1].set(anchor)
