"""The ways to shift weight within an active set."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._core.active_set import ActiveSet
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree


class HullMove(NamedTuple):
    """A step of size γ takes w to w − γ · shift, and x to x − γ · direction."""

    shift: Array
    direction: Tree
    kind: Array


class Hull(NamedTuple):
    """An active set seen from the gradient at x."""

    active: ActiveSet
    scores: Array
    """⟨∇f(x), vᵢ⟩ for every slot."""
    x: Tree
    vertex: Callable[[Array], Tree]
    combine: Callable[[Array], Tree]

    @classmethod
    def at(cls, lmo: Any, state: State, scores: Array | None = None) -> "Hull":
        active = active_set_of(state)
        # Dropped vertices lie among the active ones, or up to the slot that was filled last.
        extent = jnp.maximum(active.extent(), active.cursor + 1)
        scores = active.scores(lmo, state.grad, extent) if scores is None else scores
        combine = partial(active.combine, lmo, extent=extent)
        return cls(active, scores, state.x, partial(active.vertex, lmo), combine)

    @property
    def worst(self) -> Array:
        """The away vertex a: the active slot with the largest score."""
        return select.argmax(jnp.where(self.active.mask, self.scores, -jnp.inf))

    @property
    def best(self) -> Array:
        """The local Frank-Wolfe vertex s: the active slot with the least score."""
        return select.argmin(jnp.where(self.active.mask, self.scores, jnp.inf))

    @property
    def level(self) -> Array:
        """⟨∇f(x), x⟩."""
        return jnp.sum(self.active.weights * self.scores)

    @property
    def spread(self) -> Array:
        """The local pairwise gap."""
        return self.scores[self.worst] - self.scores[self.best]

    def best_stored(self) -> tuple[Tree, Array]:
        """The atom u with the least score, active or dropped, and its gap ⟨∇f(x), x − u⟩."""
        slot = select.argmin(self.scores[:-1])
        return tree.take(self.active.atoms, slot), self.level - self.scores[slot]

    def toward(self, slot: Array) -> HullMove:
        shift = self.active.weights - self.active.unit(slot)
        return HullMove(shift, tree.sub(self.x, self.vertex(slot)), jnp.int32(StepKind.FRANK_WOLFE))

    def away_from(self, slot: Array) -> HullMove:
        shift = self.active.unit(slot) - self.active.weights
        return HullMove(shift, tree.sub(self.vertex(slot), self.x), jnp.int32(StepKind.AWAY))

    def pairwise(self, source: Array, target: Array) -> HullMove:
        shift = self.active.unit(source) - self.active.unit(target)
        direction = tree.sub(self.vertex(source), self.vertex(target))
        return HullMove(shift, direction, jnp.int32(StepKind.PAIRWISE))

    def along(self, shift: Array, kind: StepKind) -> HullMove:
        """Any shift that sums to 0."""
        return HullMove(shift, self.combine(shift), jnp.int32(kind))


def either(is_local: Array, local: HullMove | None, to_vertex: HullMove) -> HullMove:
    return to_vertex if local is None else tree.where(is_local, local, to_vertex)


def active_set_of(state: State) -> ActiveSet:
    assert state.active_set is not None
    return state.active_set
