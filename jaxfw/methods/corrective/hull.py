"""`FullyCorrective` in the hull of an active set, for any oracle."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import pytree, replace, static
from jaxfw._core.active_set import ActiveSet, default_capacity
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._core.warm_start import first_active_set
from jaxfw._kernels import select, tree
from jaxfw._kernels.control import when
from jaxfw.lmo.abilities import ManyVertices, supports
from jaxfw.lmo.base import Oracle
from jaxfw.lmo.simplices import Simplex
from jaxfw.methods.barzilai_borwein import Stepper
from jaxfw.methods.base import Method
from jaxfw.methods.corrective import newton
from jaxfw.methods.corrective.gradient import Descent, gradient_steps

_VERTICES_AT_ONCE = 16  # each costs a slot, and later ones are seldom used
_GRADIENT_STEPS = 16  # so many cost about one Newton correction
_INNER_SHARE = 0.1  # of the gap; more precision is wasted while vertices are missing


@pytree
class HullSteps(Method):
    """Add the oracle's vertices, then correct all weights.

    S ← S ∪ {v}
    w ← argmin f(Σ wᵢvᵢ) over the simplex, until the gap there is a tenth of the whole gap
    """

    capacity: int | None = static(None)

    def init(self, problem: Problem, state: State) -> State:
        capacity = self.capacity or default_capacity(state.atom, state.x)
        active = first_active_set(problem.lmo, state.x, state.atom, capacity, state.active_set)
        return state.replace(active_set=active, method_state=Stepper.first(state.gap))

    def step(self, problem: Problem, state: State) -> State:
        active, usable = _with_new_vertices(problem, state)
        tolerance = jnp.maximum(_INNER_SHARE * state.gap, problem.tolerance(state) / 2)
        inner, weights = _over_weights(problem, state, active, usable, tolerance)

        descent = Descent.at_rest(inner, weights.x, state.method_state)
        weights, descent = gradient_steps(inner, weights, descent, jnp.int32(_GRADIENT_STEPS))
        stepper, now = descent.stepper, state.steps + descent.taken
        if newton.is_affordable(inner, weights.x):
            weights, stepper = when(
                ~inner.halted(weights),
                lambda c: newton.correction(inner, *c, now),
                (weights, stepper),
            )

        state = state.replace(gradient_calls=weights.gradient_calls, blocked=weights.blocked)
        moved, finite = problem.jump(state, active.combine(problem.lmo, weights.x))
        return problem.consult(moved).replace(
            active_set=replace(active, weights=jnp.where(finite, weights.x, active.weights)),
            method_state=stepper,
            step_size=tree.max_abs(weights.x - active.weights),
            step_kind=jnp.int32(StepKind.CORRECTION),
        )


def _with_new_vertices(problem: Problem, state: State) -> tuple[ActiveSet, Array]:
    """The set with the oracle's best vertices, and which slots may get weight."""
    lmo, atoms = problem.lmo, tree.take(state.atom, None)
    if supports(lmo, ManyVertices):
        # The minimiser goes last: in a full set, each newcomer takes the place of the one before.
        atoms = tree.concatenate(lmo.best_atoms(state.grad, _VERTICES_AT_ONCE), atoms)
    held: Any = state.active_set
    active, slots = lax.scan(lambda held, atom: held.admit(lmo, atom), held, atoms)
    return active, active.mask.at[slots].set(True)


def _over_weights(
    problem: Problem, state: State, active: ActiveSet, usable: Array, tolerance: Array
) -> tuple[Problem, State]:
    """Minimise f(Σ wᵢvᵢ) over the usable slots, from the weights of x, to this tolerance."""
    objective: Any = _Composed(problem.objective, problem.lmo, active, usable)
    inner = Problem(objective, _Slots(usable))
    start = state.replace(
        x=active.weights,
        grad=jnp.where(usable, active.scores(problem.lmo, state.grad), 0),
        atom=jnp.int32(0),
        monitor=replace(state.monitor, tolerance=tolerance),
        oracle_memory=None,
        method_state=None,
        active_set=None,
        history=None,
    )
    return inner, inner.consult(start)


@pytree
class _Composed:
    objective: Objective
    lmo: Oracle
    active: ActiveSet
    usable: Array

    def evaluate(self, weights: Array) -> tuple[Array, Array]:
        return self._pulled_back(*self.objective.evaluate(self._point(weights)))

    def value_and_grad(self, weights: Array) -> tuple[Array, Array]:
        return self._pulled_back(*self.objective.value_and_grad(self._point(weights)))

    def _point(self, weights: Array) -> tree.Tree:
        return self.active.combine(self.lmo, jnp.where(self.usable, weights, 0))

    def _pulled_back(self, value: Array, grad: tree.Tree) -> tuple[Array, Array]:
        return value, jnp.where(self.usable, self.active.scores(self.lmo, grad), 0)


@pytree
class _Slots(Oracle):
    """The face of the simplex on which only the usable slots have weight."""

    usable: Array

    def argmin_atom(self, direction: Array) -> Array:
        return select.argmin(jnp.where(self.usable, direction, jnp.inf))

    def expand(self, atom: Array, like: Array) -> Array:
        return (jnp.arange(len(like), dtype=jnp.int32) == atom).astype(like.dtype)

    def project(self, y: Array) -> Array:
        # No entry that is more than 1 below the largest gets any weight.
        y = y - jnp.where(self.usable, y, -jnp.inf).max()
        return Simplex().project(jnp.where(self.usable, y, -2))

    def tangent(self, x: Array, direction: Array) -> Array:
        free = x > 0
        moves = jnp.where(free, direction, 0)
        return jnp.where(free, moves - moves.sum() / free.sum(dtype=x.dtype), 0)
