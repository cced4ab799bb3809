"""The four simplices."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, static
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import feasibility_slack
from jaxfw.lmo.budget import BudgetPolytope
from jaxfw.lmo.linear.knapsack import Knapsack


class _Simplicial(BudgetPolytope):
    def dual_prices(self, direction: Tree) -> dict[str, Tree]:
        """Prices of the sum (one for each simplex), of x ≥ 0 and, if k > 1, of x ≤ radius."""
        costs = self.rows(direction)
        price = jnp.take_along_axis(costs, select.largest(-costs, self.k), -1).max(-1)
        price = price if self.spends_all else jnp.minimum(price, 0)
        reduced = costs - price[:, None]
        prices = {
            "sum": price.reshape(self._shape_of_lines(direction)),
            "lower": self.from_rows(jnp.maximum(reduced, 0), direction),
        }
        if self.k > 1:
            prices["upper"] = self.from_rows(jnp.minimum(reduced, 0), direction)
        return prices

    def for_branching(self, like: Tree, integer: Tree, bounded: Tree) -> Knapsack | None:
        if not tree.ravel(bounded).any():
            return None
        budgets = self._budgets()
        loads = budgets if self.spends_all else -jnp.inf, budgets
        caps = np.asarray(self.radius, float).reshape(-1, 1)
        return Knapsack.of(self, like, integer, 1.0, loads, (0.0, caps))

    def admits(self, x: Tree, integer: Tree) -> bool:
        entries, budget = np.asarray(self.rows(x), float), self._budgets()[:, 0]
        inexact = np.where(np.asarray(self.rows(integer)), 0, np.abs(entries)).sum(-1)
        slack = feasibility_slack(x) * inexact + (budget % 1 != 0) * tree.epsilon(x) * budget
        excess = entries.sum(-1) - budget
        return bool(np.all((np.abs(excess) if self.spends_all else excess) <= slack))

    def _budgets(self) -> np.ndarray:
        """On the host, in float64: what each row may spend, as a column."""
        return self.k * np.asarray(self.radius, float).reshape(-1, 1)


@pytree
class Simplex(_Simplicial):
    """{x ≥ 0, Σx = radius}, over all entries of any pytree.

    With `axis`, the variable is one array and each line along that axis sums to `radius`: one
    number, or one for each line, shaped like `x.sum(axis)` with or without `keepdims`.

    >>> fw.lmo.Simplex().argmin(jnp.array([3.0, 1.0, 2.0]))
    Array([0., 1., 0.], dtype=float64)
    >>> fw.lmo.Simplex([2.0, 7.0], axis=1).argmin(jnp.array([[3.0, 1.0], [0.0, 5.0]]))
    Array([[0., 2.],
           [7., 0.]], dtype=float64)
    """

    radius: Any = 1.0
    axis: int | None = static(None)
    k = 1
    spends_all: ClassVar[bool] = True


@pytree
class UnitSimplex(_Simplicial):
    """{x ≥ 0, Σx ≤ radius}, over all entries of any pytree or, as in `Simplex`, along `axis`.

    >>> fw.lmo.UnitSimplex().argmin(jnp.array([3.0, 1.0, 2.0]))
    Array([0., 0., 0.], dtype=float64)
    """

    radius: Any = 1.0
    axis: int | None = static(None)
    k = 1


@pytree
class HyperSimplex(_Simplicial):
    """{0 ≤ x ≤ radius, Σx = k · radius}, over all entries of any pytree.

    >>> fw.lmo.HyperSimplex(2).argmin(jnp.array([3.0, 1.0, 2.0]))
    Array([0., 1., 1.], dtype=float64)
    """

    k: int = static()
    radius: Any = 1.0
    spends_all: ClassVar[bool] = True

    def __post_init__(self) -> None:
        assign(self, k=checks.as_size(self.k, "HyperSimplex's k"))
        super().__post_init__()


@pytree
class UnitHyperSimplex(_Simplicial):
    """{0 ≤ x ≤ radius, Σx ≤ k · radius}, over all entries of any pytree.

    >>> fw.lmo.UnitHyperSimplex(2).argmin(jnp.array([3.0, -1.0, 2.0]))
    Array([0., 1., 0.], dtype=float64)
    """

    k: int = static()
    radius: Any = 1.0

    def __post_init__(self) -> None:
        assign(self, k=checks.as_size(self.k, "UnitHyperSimplex's k"))
        super().__post_init__()
