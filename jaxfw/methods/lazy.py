"""Laziness: when a step that needs no oracle call is good enough."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import assign
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.methods.base import as_optional_rule, as_optional_size


class Lazifiable:
    """A mixin for a method that may take any step with a gap of Φ/κ (Braun, Pokutta, Zink, 2017).

    The gap of a step along d is ⟨∇f, d⟩. `promise` is that of the local step, which needs no new
    vertex. A method that is not lazy calls the oracle at every x, and its Φ is the true gap.
    """

    step_size: Any
    lazy: bool
    kappa: Any
    capacity: int | None

    def __post_init__(self) -> None:
        assign(
            self,
            step_size=as_optional_rule(self.step_size),
            kappa=checks.as_bounded(self.kappa, "kappa", 1),
            capacity=as_optional_size(self.capacity, "capacity"),
        )

    def advance(self, problem: Problem, state: State) -> State:
        """Move once. The plain form finds the oracle's answer at x in the state."""
        raise NotImplementedError(f"{type(self).__name__} must define advance(problem, state).")

    def step(self, problem: Problem, state: State) -> State:
        """`advance`, then the next step's oracle call, so that the loop sees the new gap."""
        state = self.advance(problem, state)
        return state if self.lazy else problem.consult(state)

    def promising(self, promise: Array, phi: Array) -> Array:
        """Whether a gap is at least Φ/κ."""
        return (promise > 0) & (jnp.asarray(self.kappa).astype(phi.dtype) * promise >= phi)

    def prefers_local(self, promise: Array, phi: Array) -> Array:
        return self.promising(promise, phi)

    def lowered(self, phi: Array, gap: Array) -> Array:
        """Φ, after the oracle has shown that no vertex has a gap of Φ/κ."""
        return jnp.minimum(gap, phi / 2)

    def find_lazily(
        self, problem: Problem, state: State, phi: Array, promise: Array, stored: Tree, offer: Array
    ) -> tuple[State, Tree, Array]:
        """The atom v for the case that the local step falls short, and the next Φ.

        if the local step has a gap of Φ/κ:      no v is needed
        else if `stored` has (that is `offer`):  v ← stored
        else:  v ← the oracle's vertex;  if κ⟨∇f, x − v⟩ < Φ:  Φ ← min(⟨∇f, x − v⟩, Φ/2)
        """
        phi = jnp.maximum(phi, problem.threshold(state))
        needs_oracle = ~self.prefers_local(promise, phi) & ~self.promising(offer, phi)
        state = problem.consult_if(needs_oracle, state)
        too_high = needs_oracle & ~self.promising(state.gap, phi)
        v = tree.where(needs_oracle, state.atom, stored)
        return state, v, jnp.where(too_high, self.lowered(phi, state.gap), phi)
