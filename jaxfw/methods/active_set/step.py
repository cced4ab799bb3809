"""What the steps of the active-set methods share. `BlendedPairwise.advance` puts it together."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree, replace, static
from jaxfw._core.admission import Admission, admitted
from jaxfw._core.capacity import default_capacity
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._core.warm_start import first_active_set
from jaxfw._kernels.control import in_place_when
from jaxfw._kernels.tree import Tree
from jaxfw.methods.active_set.caching import Cache, can_cache, step_in_weights
from jaxfw.methods.active_set.moves import Hull, HullMove, active_set_of
from jaxfw.methods.active_set.pivoting import Basis, pivoted
from jaxfw.methods.base import Method, rule_for
from jaxfw.methods.lazy import Lazifiable
from jaxfw.steps import StepRule
from jaxfw.steps.base import choose_step

_PIVOTING_CAPACITY = 1023  # each new atom costs a product with a matrix of capacity² entries


class ActiveSetMemory(NamedTuple):
    rule: Tree
    phi: Array
    """Φ: the gap, or a lazy method's estimate of it."""
    cache: Any = None
    """For cached steps and corrections."""
    basis: Any = None
    """For pivoting."""

    def without(self, changed: Array) -> "ActiveSetMemory":
        """Forget the slots that now hold another point."""
        cache, basis = (part and part.without(changed) for part in (self.cache, self.basis))
        return self._replace(cache=cache, basis=basis)


@pytree
class ActiveSetMethod(Lazifiable, Method):
    """A method that keeps x as a convex combination of vertices; `BlendedPairwise` has its options.

    A lazy one stores vertices in the slots of its active set, dropped ones included.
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

    def local_move(self, hull: Hull) -> tuple[HullMove, Array] | None:
        """The step within the active set, if the method has one, and its gap ⟨∇f, d⟩."""
        return None

    def vertex_move(self, hull: Hull, slot: Array) -> HullMove:
        """The step that brings in the vertex in this slot."""
        return hull.toward(slot)

    def rule(self, problem: Problem, move: HullMove | None = None) -> StepRule:
        return rule_for(self.step_size, problem)

    def validate(self, problem: Problem, x: Tree) -> None:
        if self.correction and not problem.objective.is_quadratic:
            raise TypeError(
                f"correction={self.correction!r} needs an objective of type fw.Quadratic. "
                "For any other, use fw.methods.FullyCorrective()."
            )

    def init(self, problem: Problem, state: State) -> State:
        has_cache, warm = self.correction or can_cache(self, problem), state.active_set
        capacity = default_capacity(state, _PIVOTING_CAPACITY if self.pivoting else math.inf)
        active = first_active_set(problem.lmo, state.x, state.atom, self.capacity or capacity, warm)
        memory = ActiveSetMemory(
            rule=self.rule(problem).init(state.value.dtype),
            phi=state.gap,
            cache=Cache.empty(active) if has_cache else None,
            basis=Basis.empty(active) if self.pivoting else None,
        )
        state = state.replace(active_set=active, method_state=memory)
        return _pivot(problem, state) if self.pivoting and warm is not None else state

    def with_capacity(self, problem: Problem, capacity: int) -> Method | None:
        return replace(self, capacity=capacity) if self.capacity is None else None

    def steps_taken(self, state: State) -> Any:
        cache = None if state.active_set is None else state.method_state.cache
        return 1 if cache is None else 1 + cache.steps

    def refresh(self, problem: Problem, state: State) -> State:
        """Recompute x from its weights, so that neither drifts."""
        active = active_set_of(state)
        active = replace(active, weights=active.weights / active.weights.sum())
        state, _ = problem.jump(state, active.combine(problem.lmo, active.weights))
        return state.replace(active_set=active)


def admit(
    method: ActiveSetMethod, problem: Problem, state: State, hull: Hull, atom: Tree, when: Array
) -> tuple[State, Hull, Array]:
    """S ← S ∪ {v}: the state and the hull with a slot for this atom, and that slot.

    A lazy method reuses the free slots in turn, so that dropped vertices last long.
    """

    def enter(before: Admission) -> Admission:
        free = before.active.next_slot() if method.lazy else None
        return admitted(problem.lmo, before.active, before.scores, state.grad, atom, free=free)

    nothing = Admission(hull.active, hull.scores, jnp.int32(0), jnp.zeros_like(hull.active.mask))
    active, scores, slot, changed = in_place_when(when, enter, nothing)
    state = state.replace(active_set=active, method_state=state.method_state.without(changed))
    return state, Hull.at(problem.lmo, state, scores), slot


def search_and_move(problem: Problem, state: State, move: HullMove, rule: StepRule) -> State:
    """x ← x − γd, where the rule picks γ ≤ γmax: the step at which the first weight reaches 0."""
    active, memory = active_set_of(state), state.method_state
    line = problem.line(state, move.direction, longest=active.room(move.shift).min())
    step, rule_state = choose_step(rule, memory.rule, line)
    state = problem.move(state, line, step, move.kind)
    active = active.shifted(move.shift, state.step_size)
    return state.replace(active_set=active, method_state=memory._replace(rule=rule_state))


def apply_options(method: ActiveSetMethod, problem: Problem, state: State) -> State:
    """Cached steps, a correction and pivoting, as far as the method has them."""
    if state.method_state.cache:
        state = step_in_weights(method, problem, state)
    return _pivot(problem, state) if method.pivoting else state


def _pivot(problem: Problem, state: State) -> State:
    active, basis = pivoted(active_set_of(state), state.method_state.basis, problem.lmo)
    # Pivoting vouches for every active slot, unless it has had to change the point there.
    memory = state.method_state.without(active.mask & ~basis.independent)
    return state.replace(active_set=active, method_state=memory._replace(basis=basis))
