"""The ways to shift weight within an active set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._core.active_set import ActiveSet
from jaxfw._core.state import StepKind
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree


class Move(NamedTuple):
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
    def of(cls, active: ActiveSet, lmo: Any, x: Tree, scores: Array) -> "Hull":
        return cls(
            active, scores, x, lambda i: active.vertex(lmo, i), lambda w: active.combine(lmo, w)
        )

    @property
    def worst(self) -> Array:
        """The away vertex: the active slot with the largest score."""
        return select.argmax(jnp.where(self.active.mask, self.scores, -jnp.inf))

    @property
    def best(self) -> Array:
        return select.argmin(jnp.where(self.active.mask, self.scores, jnp.inf))

    @property
    def level(self) -> Array:
        """⟨∇f(x), x⟩."""
        return jnp.sum(self.active.weights * self.scores)

    @property
    def spread(self) -> Array:
        """The local pairwise gap."""
        return self.scores[self.worst] - self.scores[self.best]

    def toward(self, slot: Array) -> Move:
        shift = self.active.weights - self.active.unit(slot)
        return Move(shift, tree.sub(self.x, self.vertex(slot)), jnp.int32(StepKind.FRANK_WOLFE))

    def away_from(self, slot: Array) -> Move:
        shift = self.active.unit(slot) - self.active.weights
        return Move(shift, tree.sub(self.vertex(slot), self.x), jnp.int32(StepKind.AWAY))

    def pairwise(self, source: Array, target: Array) -> Move:
        shift = self.active.unit(source) - self.active.unit(target)
        direction = tree.sub(self.vertex(source), self.vertex(target))
        return Move(shift, direction, jnp.int32(StepKind.PAIRWISE))

    def along(self, shift: Array, kind: StepKind) -> Move:
        """Any shift that sums to 0."""
        return Move(shift, self.combine(shift), jnp.int32(kind))


def snap_moved(lmo: Any, point: Tree, direction: Tree) -> Tree:
    """Put entries that a move has brought to a bound on it, or the face would never shrink."""
    return jax.tree.map(
        lambda rate, snapped, entry: jnp.where(rate != 0, snapped, entry),
        direction,
        lmo.snap(point),
        point,
    )
