"""What an oracle may offer beyond `argmin`. An oracle has an ability by defining its methods."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import Packed
from jaxfw._kernels.tree import Tree


class Membership(Protocol):
    """Lets a feasible `x0` be the start."""

    def contains(self, x: Tree) -> Array:
        """Whether x lies in the region, up to rounding."""


class InFace(Protocol):
    """The face of x: the points at which every constraint that is tight at x stays tight."""

    def argmin_in_face(self, direction: Tree, x: Tree) -> Tree:
        """A vertex v of the face of x that minimises ⟨direction, v⟩."""

    def max_step(self, x: Tree, direction: Tree) -> Array:
        """The largest γ for which x − γ · direction is feasible; infinite for a zero direction.

        The direction is a difference of feasible points, so equalities need no check.
        """

    def snap(self, x: Tree) -> Tree:
        """Put coordinates that are within rounding of a bound on that bound."""


class Projection(Protocol):
    """A cheap Euclidean projection, for corrective steps and for derivatives of a solution."""

    def project(self, y: Tree) -> Tree:
        """The nearest point of the region; differentiable in y and in the oracle's numbers."""


class WarmProjection(Protocol):
    """A projection that is cheaper when a point near its result is known."""

    def project_from(self, x: Tree, y: Tree) -> Tree:
        """`project(y)`, which is likely to lie on the face of x."""


class Tangent(Protocol):
    """The linear space along the face of a polytope, for Newton steps in that face."""

    def tangent(self, x: Tree, direction: Tree) -> Tree:
        """The orthogonal projection of `direction` onto the directions within the face of x."""


class ManyVertices(Protocol):
    """Several good vertices for the price of about one."""

    def best_atoms(self, direction: Tree, count: int) -> Tree:
        """At most `count` atoms with low ⟨direction, v⟩, stacked; a minimiser is among them."""


class DualPrices(Protocol):
    """The multipliers of the oracle's linear program."""

    def dual_prices(self, direction: Tree) -> dict[str, Tree]:
        """For each bound or right-hand side, the derivative of min ⟨direction, v⟩ by it."""


class Stack(NamedTuple):
    """Blocks whose oracles differ in their numbers alone."""

    oracles: Packed
    """The oracle of one block, with a leading axis on each of its numbers."""
    size: int

    @classmethod
    def of_copies(cls, lmo: Any, size: int) -> "Stack":
        """`size` blocks with the same oracle."""
        one = Packed.of(lmo)
        return cls(jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *jnp.shape(a))), one), size)


class Blocks(Protocol):
    """The region is a product of blocks, each with an oracle of its own. Blocks come in stacks."""

    def blocks(self, like: Tree) -> Tree:
        """A pytree with a `Stack` at each leaf. Options for each stack take the same structure."""

    def to_blocks(self, x: Tree) -> list[Tree]:
        """For each stack, in the order of the leaves, its blocks of x along a leading axis."""

    def from_blocks(self, stacks: list[Tree], like: Tree) -> Tree:
        """The inverse of `to_blocks`."""


def supports(lmo: Any, *abilities: type) -> bool:
    """Whether the oracle has these abilities. All but `Blocks` are needed of its parts too."""
    names = [name for ability in abilities for name in vars(ability) if not name.startswith("_")]
    of_parts = [ability for ability in abilities if ability is not Blocks]
    return all(callable(getattr(lmo, name, None)) for name in names) and all(
        supports(part, *of_parts) for part in getattr(lmo, "parts", ())
    )


def project_from(lmo: Any, x: Tree, y: Tree) -> Tree:
    """The projection of y, with a warm start at x if the oracle takes one."""
    return lmo.project_from(x, y) if supports(lmo, WarmProjection) else lmo.project(y)
