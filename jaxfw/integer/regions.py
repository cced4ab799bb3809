"""Oracles under the bounds of a node.

A region has one method, `within(lower, upper)`. It gives an oracle for a convex set that lies in
the original one, respects the bounds, and holds every integer point that does both.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base.pytree import pytree, replace
from jaxfw._base.status import Status, flag
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo import Birkhoff, Box, Polytope, Product, Simplex
from jaxfw.lmo.abilities import DualPrices, supports
from jaxfw.lmo.base import Answer, Oracle, Requirement, as_oracle, name_of
from jaxfw.lmo.budget import BudgetPolytope
from jaxfw.lmo.linear.constraints import stacked
from jaxfw.lmo.linear.knapsack import Knapsack


def as_region(lmo: Any, x: Tree, integer: Tree, bounded: Tree) -> Any:
    """On the host. The masks say which entries are integer, and which may get bounds."""
    if isinstance(lmo, Product):
        blocks = zip(lmo.parts, *map(lmo.split, (x, integer, bounded)), strict=True)
        return _Blocks(lmo, [as_region(*block) for block in blocks])
    if isinstance(lmo, Polytope):
        if not lmo.continuous and np.any(lmo.integrality & ~np.asarray(tree.ravel(integer))):
            raise ValueError(
                "Polytope's integrality marks variables that `integer` does not. Mark them in both."
            )
        return _from_one_row(lmo, x, integer) or lmo
    if callable(getattr(lmo, "within", None)):
        return lmo
    if not np.any(tree.ravel(bounded)):
        return _Untouched(lmo)
    if isinstance(lmo, Box):
        return _Box(*lmo.bounds(x))
    if isinstance(lmo, Birkhoff) and np.all(integer):
        return _Assignments(np.zeros(x.shape, x.dtype), np.ones(x.shape, x.dtype))
    if isinstance(lmo, BudgetPolytope) and not lmo.signed:
        budget = lmo.k * float(lmo.radius)
        least = budget if lmo.spends_all else -np.inf
        return _knapsack(lmo, x, integer, 1.0, (least, budget), (0.0, float(lmo.radius)))
    raise TypeError(
        f"This {name_of(lmo)} cannot take bounds on its variables. Box, the simplices, Birkhoff "
        "(all integer), Polytope and their products can; so can an oracle of your own with a "
        "method within(lower, upper)."
    )


def _from_one_row(lmo: Polytope, x: Tree, integer: Tree) -> Knapsack | None:
    """A bounded polytope with a single, positive row needs no linear programming."""
    sides = [np.asarray(b) for b in (lmo.b_ub, lmo.b_eq) if b is not None]
    if sum(map(len, sides)) != 1:
        return None
    n, most = tree.size(x), float(sides[0][0])
    sizes = stacked((lmo.A_ub, lmo.A_eq), n).toarray()[0]
    lower, upper = np.broadcast_to(lmo.bounds, (n, 2)).T
    if not (np.all(sizes > 0) and np.isfinite(lower).all() and np.isfinite(most)):
        return None
    # One more than the constraint allows, so that rounding cuts off nothing.
    upper = np.minimum(upper, lower + max(most - sizes @ lower, 0) / sizes + 1)
    least = -np.inf if lmo.b_eq is None else most
    return _knapsack(Simplex(), x, integer, sizes, (least, most), (lower, upper))


def _knapsack(
    layout: Any, x: Tree, integer: Tree, sizes: Any, loads: tuple, bounds: tuple
) -> Knapsack:
    whole = np.asarray(layout.rows(integer))
    sizes, lower, upper = (np.broadcast_to(a, whole.shape) for a in (sizes, *bounds))
    least, most = loads
    if whole.all() and np.all((sizes % 1 == 0) & (sizes < 2**53)):
        # The load is a multiple of this unit. Branching would take very long to find that out.
        unit = np.gcd.reduce(sizes.astype(np.int64), None)
        least, most = unit * np.ceil(least / unit - 1e-9), unit * np.floor(most / unit + 1e-9)
    numbers = (sizes, least, most, lower, upper)
    return Knapsack(layout, *(jnp.asarray(np.asarray(a, tree.real_dtype(x))) for a in numbers))


@pytree
class _Untouched:
    lmo: Oracle

    def within(self, lower: Tree, upper: Tree) -> Oracle:
        return self.lmo


@pytree
class _Box:
    lower: Array
    upper: Array

    def within(self, lower: Tree, upper: Tree) -> Oracle:
        low = jnp.maximum(self.lower, tree.ravel(lower))
        high = jnp.minimum(self.upper, tree.ravel(upper))
        return Box(tree.unravel(low, lower), tree.unravel(high, upper))


@pytree
class _Blocks:
    product: Product
    regions: list

    def within(self, lower: Tree, upper: Tree) -> Oracle:
        blocks = zip(self.regions, *map(self.product.split, (lower, upper)), strict=True)
        return Product(self.product.join([as_oracle(r.within(*sides)) for r, *sides in blocks]))


@pytree
class _Assignments(Oracle):
    """The face of the Birkhoff polytope on which some entries are 0 and some are 1."""

    lower: Any
    upper: Any

    def within(self, lower: Array, upper: Array) -> "_Assignments":
        return replace(self, lower=lower, upper=upper)

    def search(self, direction: Array, memory: Tree, x: Array, enough: Array) -> Answer:
        forced = self.lower > 0
        allowed = (self.upper > 0) & (forced | ~forced.any(1, keepdims=True))
        vertex = Birkhoff().argmin_in_face(direction, allowed.astype(x.dtype))
        empty = jnp.any((vertex < self.lower) | (vertex > self.upper))
        return Answer(vertex, status=flag(Status.RUNNING, empty, Status.INFEASIBLE))


@pytree
class Plain(Oracle):
    """An oracle whose atoms are the vertices themselves, which keep their meaning in any node."""

    lmo: Oracle

    def init_memory(self, like: Tree) -> Tree:
        return self.lmo.init_memory(like)

    def search(self, direction: Tree, memory: Tree, x: Tree, enough: Array) -> Answer:
        answer = self.lmo.search(direction, memory, x, enough)
        return answer._replace(atom=self.lmo.expand(answer.atom, x))

    def requirements(self) -> Iterator[Requirement]:
        return self.lmo.requirements()


def best_vertex(lmo: Oracle, direction: Tree) -> tuple[Array, Array]:
    """The oracle's vertex as a vector, and a status that is `RUNNING` if there is one."""
    status = jnp.int32(Status.RUNNING)
    for holds, _, outcome in lmo.requirements():
        status = flag(status, ~jnp.all(holds), outcome)
    exactly = jnp.array(jnp.inf, tree.real_dtype(direction))
    answer = Plain(lmo).search(direction, lmo.init_memory(direction), direction, exactly)
    vertex, status = tree.ravel(answer.atom), flag(status, True, answer.status)
    return vertex, flag(status, ~jnp.isfinite(vertex).all(), Status.ORACLE_FAILED)


def reduced_costs(lmo: Any, direction: Tree) -> Tree:
    """r with ⟨direction, y − v⟩ ≥ rᵢ(yᵢ − vᵢ) for all i and feasible y, where v is the best vertex.

    It is zero where the oracle has no prices. The gradient itself would not do: on a simplex, a
    constant can be added to it at will.
    """
    if isinstance(lmo, Product):
        return lmo.join(list(map(reduced_costs, lmo.parts, lmo.split(direction))))
    if not supports(lmo, DualPrices):
        return tree.zeros_like(direction)
    prices = lmo.dual_prices(direction)
    return tree.add(*(prices.get(side, tree.zeros_like(direction)) for side in ("lower", "upper")))
