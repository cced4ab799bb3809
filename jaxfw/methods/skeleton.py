"""The one algorithm behind the active-set methods, plain and lazy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw import _checks
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree
from jaxfw._pytree import assign, pytree, replace, static
from jaxfw.active_set import ActiveSet, default_capacity
from jaxfw.methods.base import Method, as_optional_rule, as_optional_size, rule_for
from jaxfw.methods.moves import Hull, Move
from jaxfw.problem import Problem
from jaxfw.state import State
from jaxfw.steps import StepRule
from jaxfw.steps.base import choose_step
from jaxfw.warm_start import first_active_set


class Memory(NamedTuple):
    rule: Tree
    phi: Array
    """Φ: the gap, or a lazy method's estimate of it."""


@pytree
class ActiveSetMethod(Method):
    """Take a local step inside the active set if it promises Φ/κ, else a step to a new vertex.

    A subclass says what its local step is. A plain method calls the oracle at every x, and Φ is
    the gap. A lazy one first tries the local step, then every vertex that it has stored, active or
    dropped, and only then the oracle; Φ falls when even that offers less than Φ/κ.

    Args:
        step_size: A rule from `fw.steps`, a schedule or a number; by default a line search.
        lazy: Avoid oracle calls. This saves nothing under `vmap`, which runs both branches.
        kappa: κ ≥ 1. Larger values favour local steps, and so sparser decompositions.
        capacity: The number of slots for atoms; by default from the dimension and a memory budget.
    """

    step_size: Any = None
    lazy: bool = static(False)
    kappa: Any = 2.0
    capacity: int | None = static(None)

    def __post_init__(self) -> None:
        assign(
            self,
            step_size=as_optional_rule(self.step_size),
            kappa=_checks.as_bounded(self.kappa, "kappa", 1),
            capacity=as_optional_size(self.capacity, "capacity"),
        )

    def local_move(self, hull: Hull) -> tuple[Move, Array] | None:
        """The step within the active set, and the gap that it promises."""
        return None

    def vertex_move(self, hull: Hull, slot: Array) -> Move:
        """The step that brings in the vertex in this slot."""
        return hull.toward(slot)

    def prefers_local(self, promise: Array, phi: Array) -> Array:
        return self._promising(promise, phi)

    def lowered(self, phi: Array, gap: Array) -> Array:
        """Φ, after the oracle has shown that no vertex offers Φ/κ."""
        return jnp.minimum(gap, phi / 2)

    def rule(self, problem: Problem, move: Move | None = None) -> StepRule:
        return rule_for(self.step_size, problem)

    def init(self, problem: Problem, state: State) -> State:
        capacity = self.capacity or default_capacity(state.atom, state.x)
        return state.replace(
            active_set=first_active_set(
                problem.lmo, state.x, state.atom, capacity, state.active_set
            ),
            method_state=Memory(self.rule(problem).init(state.value.dtype), state.gap),
        )

    def step(self, problem: Problem, state: State) -> State:
        lmo, active, memory = problem.lmo, _active(state), state.method_state
        hull = Hull.of(active, lmo, state.x, active.scores(lmo, state.grad))
        local, promise = self.local_move(hull) or (None, jnp.zeros_like(state.gap))

        if self.lazy:
            state, atom, phi = self._find_lazily(problem, state, hull, promise)
        else:
            atom, phi = state.atom, state.gap
        stays_local = self.prefers_local(promise, phi)

        active, slot = active.admit(lmo, atom, when=~stays_local)
        move = self.vertex_move(Hull.of(active, lmo, state.x, _rescored(hull, active)), slot)
        move = move if local is None else tree.where(stays_local, local, move)

        line = problem.line(state, move.direction, longest=active.room(move.shift).min())
        step, rule_state = choose_step(self.rule(problem, move), memory.rule, line)
        state = problem.move(state, line, step, move.kind)
        state = state if self.lazy else problem.consult(state)
        return state.replace(
            active_set=active.shifted(move.shift, state.step_size),
            method_state=Memory(rule_state, phi),
        )

    def refresh(self, problem: Problem, state: State) -> State:
        return resynchronised(problem, state)

    def _promising(self, promise: Array, phi: Array) -> Array:
        return (promise > 0) & (jnp.asarray(self.kappa).astype(phi.dtype) * promise >= phi)

    def _find_lazily(
        self, problem: Problem, state: State, hull: Hull, promise: Array
    ) -> tuple[State, Tree, Array]:
        """A vertex for the case that the local step falls short, and Φ."""
        phi = jnp.maximum(state.method_state.phi, problem.threshold(state))
        stored = select.argmin(hull.scores[:-1])
        in_store = self._promising(hull.level - hull.scores[stored], phi)
        needs_oracle = ~self.prefers_local(promise, phi) & ~in_store
        state = problem.consult_if(needs_oracle, state)
        atom = tree.where(needs_oracle, state.atom, tree.take(hull.active.atoms, stored))
        too_high = needs_oracle & ~self._promising(state.gap, phi)
        return state, atom, jnp.where(too_high, self.lowered(phi, state.gap), phi)


def resynchronised(problem: Problem, state: State) -> State:
    """Recompute x from its weights, so that neither drifts."""
    active = _active(state)
    active = replace(active, weights=active.weights / active.weights.sum())
    state, _ = problem.jump(state, active.combine(problem.lmo, active.weights))
    return state.replace(active_set=active)


def _active(state: State) -> ActiveSet:
    assert state.active_set is not None
    return state.active_set


def _rescored(before: Hull, active: ActiveSet) -> Array:
    """The scores of the active slots, after `admit` may have merged an atom into the anchor."""
    merged = jnp.sum(jnp.maximum(before.active.weights - active.weights, 0) * before.scores)
    anchor = tree.divide(before.active.weights[-1] * before.scores[-1] + merged, active.weights[-1])
    return before.scores.at[-1].set(anchor)
