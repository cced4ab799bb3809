"""The same problem in the weights of an active set, where the region is a simplex."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree, replace
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import select, tree
from jaxfw.lmo.base import Oracle
from jaxfw.lmo.simplices import Simplex


def over_weights(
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
