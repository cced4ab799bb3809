"""What an oracle may offer beyond `argmin`. An oracle has an ability by defining its methods."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import Packed, pytree
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Answer, Oracle, name_of
from jaxfw.lmo.spectral.low_rank import Factors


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


class DiagonalMetric(Protocol):
    """Steps of another length in each entry, for variables in unlike units and for entropies.

    The variable is real. `weights` are shaped like it: positive, and of any range.
    """

    def widths(self, like: Tree) -> Tree:
        """About how far each entry can move; one number if all are alike.

        Entries that share a constraint get the same width, so `project` and `tangent` are also
        those of the metric with these units.
        """

    def metric_step(
        self, x: Tree, direction: Tree, weights: Tree, prices: Tree = None
    ) -> tuple[Tree, Tree]:
        """From a feasible x, the z that minimises ⟨direction, z⟩ + Σ (zᵢ − xᵢ)² / 2 weightsᵢ.

        It is differentiable in the oracle's numbers. The second result may be None, or multipliers
        that the next call gets as `prices`. The caller does not form x − weights · direction for
        a projection, since its rounding would swamp the small entries of x.
        """

    def metric_tangent(self, x: Tree, weights: Tree) -> Callable[[Tree], Tree]:
        """The linear map from g to the d in the face of x that maximises ⟨g, d⟩ − Σ dᵢ²/2 weightsᵢ.

        With weights of 1 it is `tangent`.
        """


class Extents(Protocol):
    """For a region whose `widths` must be alike, though its entries may be in unlike units."""

    def extents(self, x: Tree) -> Tree:
        """About how far each entry of this point can move."""


class Open(Protocol):
    """The region may be unbounded. A solve then consults the part of it that lies around x."""

    def is_open(self) -> bool | None:
        """At trace time: whether it is unbounded, or None if only its numbers can tell."""

    def truncated(self, reach: Array) -> Any:
        """An oracle that always has an answer, no worse than any point with entries up to `reach`.

        Its answers lie in the region. For a bounded region they are the true vertices.
        """


class GapBound(Protocol):
    """A certificate that costs less than the best vertex, for methods that step by projections."""

    def bound_gap(self, direction: Tree, memory: Tree, x: Tree, enough: Array) -> Answer:
        """`search`, with any vertex, and an `error` that makes up for it.

        The gap that follows is never below the true one, and tends to 0 with it. It need not be
        tight once it is below a finite `enough`.
        """


class Centre(Protocol):
    """A start for an objective that is not finite on the boundary."""

    def centre(self, like: Tree) -> Tree:
        """A point at which no inequality is tight, unless it is so in the whole region."""


class ManyVertices(Protocol):
    """Several good vertices for the price of about one."""

    def best_atoms(self, direction: Tree, count: int) -> Tree:
        """At most `count` atoms with low ⟨direction, v⟩, stacked; a minimiser is among them."""


class SparseVertices(Protocol):
    """For working sets: on a part of the entries, the rest being zero, the oracle is the same."""

    def vertex_entries(self) -> int:
        """The most entries of a vertex that are not zero."""

    def entry_gains(self, direction: Array) -> Array:
        """A rank for each entry of a vector: the best vertex uses the highest."""


class HeldEntries(Protocol):
    """For working sets: the region of some entries of a vector, while the others stay put."""

    def holding(self, index: Array, x: Array) -> Any:
        """The oracle of x[index], for a feasible x."""

    def pressures(self, x: Array, direction: Array) -> tuple[Array, Array]:
        """Which entries are off their bounds, and how hard descent along −direction pushes each.

        That is negative for an entry which it presses against its bound.
        """


class DualPrices(Protocol):
    """The multipliers of the oracle's linear program."""

    def dual_prices(self, direction: Tree) -> dict[str, Tree]:
        """For each bound or right-hand side, the derivative of min ⟨direction, v⟩ by it."""


class LowRank(Protocol):
    """Steps of low rank, for `Spectral`, in the hull of the rank-one matrices of one radius."""

    def radius_for(self, like: Array) -> Array:
        """The radius in the variable's precision."""

    def matrix_shape(self, like: Array) -> tuple[int, ...]:
        """The shape of the matrix that the variable stands for."""

    def project_near(self, x: Array, factors: Factors, shift: Array, guess: Array) -> Factors:
        """Project the matrix of x, minus `shift`, after one subspace iteration from `guess`.

        `guess` holds k right vectors, and the result has k columns. It is at least as near as x, if
        the right vectors of x lie in the span of `guess`. `factors` are those of x, for an oracle
        that lacks `FullRank`.
        """

    def assemble(self, factors: Factors, like: Array) -> Array:
        """The variable that stands for a factored matrix."""

    def least_within(self, direction: Array, factors: Factors) -> Array:
        """The least ⟨direction, v⟩ over the vertices in the span of the factors."""

    def sides(self, atom: Tree) -> tuple[Array, Array]:
        """u and v of the vertex radius · uvᴴ."""

    def remember(self, memory: Tree, factors: Factors) -> Tree:
        """A memory that starts the next search from the span of the factors."""


class FullRank(Protocol):
    """The variable is the matrix itself, so a step may also have full rank."""

    def project_fully(self, y: Array) -> Factors:
        """The factors of the nearest point of the region."""


class SquareRoot(Protocol):
    """Points of low rank as a smooth function of a root, which is free of all constraints."""

    def root(self, factors: Factors) -> Tree:
        """A root of length 1 for a point of the region."""

    def square(self, root: Tree, like: Array) -> Array:
        """The point of the region for any root but 0."""

    def factors_of(self, root: Tree) -> Factors:
        """The factors of that point."""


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


class Bounds(Protocol):
    """Further bounds on the entries, for the nodes of branch and bound."""

    def within(self, lower: Tree, upper: Tree) -> Any:
        """The oracle of a convex part of the region that respects these traced bounds.

        It holds every integer point of the region that does.
        """


class Branching(Protocol):
    """Another form of the region, which takes bounds where it does not, or takes them faster."""

    def for_branching(self, like: Tree, integer: Tree, bounded: Tree) -> Any:
        """On the host: an oracle with `Bounds` and the same integer points, or None.

        The masks say which entries are integer, and which may get bounds.
        """


class ExactRows(Protocol):
    """The last word on an incumbent, where `contains` would allow whole numbers some rounding."""

    def admits(self, x: Tree, integer: Tree) -> bool:
        """On the host, in float64: whether x meets the rows, its integer entries being exact."""


class ReducedCosts(Protocol):
    """For a region whose `dual_prices` do not have `lower` and `upper` at the top."""

    def reduced_costs(self, direction: Tree) -> Tree:
        """See the function `reduced_costs`."""


_OF_THE_WHOLE = (Blocks, Branching, ExactRows, Open, ReducedCosts)


def supports(lmo: Any, *abilities: type) -> bool:
    """Whether the oracle has these abilities, and so have its parts where they need to."""
    names = [name for ability in abilities for name in vars(ability) if not name.startswith("_")]
    of_parts = [ability for ability in abilities if ability not in _OF_THE_WHOLE]
    return all(callable(getattr(lmo, name, None)) for name in names) and all(
        supports(part, *of_parts) for part in getattr(lmo, "parts", ())
    )


def has_dear_search(lmo: Any) -> bool:
    """Whether the oracle says, by an attribute of this name, that a vertex costs several steps."""
    parts = getattr(lmo, "parts", ())
    return getattr(lmo, "has_dear_search", False) or any(map(has_dear_search, parts))


def tangent_at(lmo: Any, x: Tree) -> Callable[[Tree], Tree]:
    """`tangent` at one x. An oracle that must factorise the face may offer to do so once."""
    own = getattr(lmo, "tangent_at", None)
    return own(x) if own else lambda direction: lmo.tangent(x, direction)


def project_from(lmo: Any, x: Tree, y: Tree) -> Tree:
    """The projection of y, with a warm start at x if the oracle takes one."""
    return lmo.project_from(x, y) if supports(lmo, WarmProjection) else lmo.project(y)


def is_open(*lmos: Any) -> bool | None:
    """At trace time: whether one of the regions is unbounded, or None if that is not known."""
    answers = {lmo.is_open() for lmo in lmos if supports(lmo, Open)}
    return True if True in answers else None if None in answers else False


def truncated(lmo: Any, reach: Array) -> Any:
    """See `Open.truncated`."""
    return lmo.truncated(reach) if supports(lmo, Open) else lmo


def require_bounded(lmo: Any, who: str, remedy: str = "") -> None:
    """Raise if the region is known to be unbounded."""
    if is_open(lmo):
        raise ValueError(
            f"{who} needs a bounded region, and this {name_of(lmo)} has an infinite bound. "
            f"Give finite bounds{remedy}."
        )


def for_branching(lmo: Any, like: Tree, integer: Tree, bounded: Tree) -> Any:
    """On the host: the region in a form that has `Bounds`."""
    # A subclass's own `within` comes before the form that its parent offers.
    names = (n for cls in type(lmo).__mro__ for n in ("for_branching", "within") if n in vars(cls))
    offers = supports(lmo, Branching) and next(names, None) != "within"
    if offers and (form := lmo.for_branching(like, integer, bounded)) is not None:
        return form
    if supports(lmo, Bounds):
        return lmo
    if not any(mask.any() for mask in jax.tree.leaves(bounded)):
        return _Untouched(lmo)
    raise TypeError(
        f"This {name_of(lmo)} cannot take bounds on its variables. Box, the simplices, Birkhoff "
        "(all integer), Polytope and their products can; so can an oracle of your own with a "
        "method within(lower, upper)."
    )


@pytree
class _Untouched(Oracle):
    lmo: Oracle

    def within(self, lower: Tree, upper: Tree) -> Oracle:
        return self.lmo


def admits(lmo: Any, x: Tree, integer: Tree) -> bool:
    """On the host: False if the oracle finds that a point breaks a row."""
    return not supports(lmo, ExactRows) or lmo.admits(x, integer)


def reduced_costs(lmo: Any, direction: Tree) -> Tree:
    """r with ⟨direction, y − v⟩ ≥ rᵢ(yᵢ − vᵢ) for all i and feasible y, where v is the best vertex.

    It is zero where the oracle has no prices. The gradient itself would not do: on a simplex, a
    constant can be added to it at will.
    """
    if supports(lmo, ReducedCosts):
        return lmo.reduced_costs(direction)
    if not supports(lmo, DualPrices):
        return tree.zeros_like(direction)
    prices = lmo.dual_prices(direction)
    return tree.add(*(prices.get(side, tree.zeros_like(direction)) for side in ("lower", "upper")))
