"""A quadratic as a function of the weights, where no step depends on the dimension of x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import replace
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.objective import Objective, Quadratic
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw.methods.active_set.gram import Gram
from jaxfw.methods.active_set.moves import Hull, Move
from jaxfw.steps import Line


class WeightSpace(NamedTuple):
    """f(Σ wᵢvᵢ) = ½⟨w, Gw⟩ + ⟨linear, w⟩ on the known slots, and its gradient `scores` at w."""

    active: ActiveSet
    gram: Gram
    linear: Array
    scores: Array

    @classmethod
    def of(cls, problem: Problem, state: State, active: ActiveSet, gram: Gram) -> "WeightSpace":
        _, b = replace(problem.objective.fun, A=0.0).value_and_grad(state.x)
        lmo = problem.lmo
        return cls(active, gram, active.scores(lmo, b), active.scores(lmo, state.grad))

    def at(self, weights: Array, scores: Array) -> "WeightSpace":
        return self._replace(active=replace(self.active, weights=weights), scores=scores)

    @property
    def hull(self) -> Hull:
        """Each point y stands as its products ⟨vᵢ, Ay⟩, so a move's direction is G · shift."""
        x = self.scores - self.linear
        return Hull(self.active, self.scores, x, lambda i: self.gram.products[i], self.gram.times)

    def line(self, move: Move) -> Line:
        """The change of f along a move, as a parabola in the step size."""
        slope, zero = tree.vdot(move.shift, self.scores), jnp.zeros((), self.scores.dtype)
        parabola = Objective(Quadratic(tree.vdot(move.shift, move.direction), -slope))
        longest = self.active.room(move.shift).min()
        longest = jnp.where(jnp.isfinite(longest), longest, 0)
        return Line(parabola, zero, zero - 1, zero, -slope, longest, jnp.int32(0))

    def after(self, shift: Array, direction: Array, size: Array) -> tuple[Array, Array]:
        """The weights and the scores after a step."""
        return self.active.shifted(shift, size).weights, self.scores - size * direction
