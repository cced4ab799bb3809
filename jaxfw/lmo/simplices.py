"""The four simplices."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, replace, static
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import Stack
from jaxfw.lmo.base import feasibility_slack
from jaxfw.lmo.budget import BudgetPolytope
from jaxfw.lmo.inputs import only_if
from jaxfw.lmo.linear.knapsack import Knapsack


class _Simplicial(BudgetPolytope):
    def dual_prices(self, direction: Tree) -> dict[str, Tree]:
        """Prices of the sum (one for each simplex), of x ≥ 0 and, if k > 1, of x ≤ radius."""
        costs = self.rows(direction)
        price = jnp.take_along_axis(costs, select.largest(-costs, self.k), -1).max(-1)
        price = price if self.spends_all else jnp.minimum(price, 0)
        reduced = costs - price[:, None]
        prices = {
            "sum": self._per_simplex(price, direction),
            "lower": self.from_rows(jnp.maximum(reduced, 0), direction),
        }
        if self.k > 1:
            prices["upper"] = self.from_rows(jnp.minimum(reduced, 0), direction)
        return prices

    def for_branching(self, like: Tree, integer: Tree, bounded: Tree) -> Knapsack | None:
        if not tree.ravel(bounded).any():
            return None
        radius = float(self.radius)
        loads = self.k * radius if self.spends_all else -jnp.inf, self.k * radius
        return Knapsack.of(self, like, integer, 1.0, loads, (0.0, radius))

    def admits(self, x: Tree, integer: Tree) -> bool:
        entries, budget = np.asarray(self.rows(x), float), self.k * float(self.radius)
        inexact = np.where(np.asarray(self.rows(integer)), 0, np.abs(entries)).sum(-1)
        slack = feasibility_slack(x) * inexact + (budget % 1 != 0) * tree.epsilon(x) * budget
        excess = entries.sum(-1) - budget
        return bool(np.all((np.abs(excess) if self.spends_all else excess) <= slack))

    def _per_simplex(self, values: Array, like: Tree) -> Array:
        return values[0]


class _AlongAxis(_Simplicial):
    """One simplex for the whole variable or, with `axis`, one for each line along that axis."""

    axis: int | None
    k = 1

    def validate(self, x: Tree) -> None:
        super().validate(x)
        if self.axis is None:
            return
        if not jax.tree_util.all_leaves([x]) or not -x.ndim <= self.axis < x.ndim:
            raise ValueError(
                f"{type(self).__name__}(axis={self.axis}) needs one array with that axis, but the "
                f"variable has {checks.describe(x)}. Change axis, or use fw.lmo.Product."
            )

    def rows(self, x: Tree) -> Array:
        if self.axis is None:
            return super().rows(x)
        return jnp.moveaxis(x, self.axis, -1).reshape(-1, x.shape[self.axis])

    def from_rows(self, rows: Array, like: Tree) -> Tree:
        if self.axis is None:
            return super().from_rows(rows, like)
        return jnp.moveaxis(rows.reshape(jnp.moveaxis(like, self.axis, -1).shape), -1, self.axis)

    @property
    def _has_lines(self) -> bool:
        return self.axis is not None

    @only_if("_has_lines")
    def blocks(self, like: Tree) -> Stack:
        """Each line along `axis` is one block."""
        return Stack.of_copies(replace(self, axis=None), len(self.rows(like)))

    def to_blocks(self, x: Tree) -> list[Tree]:
        return [self.rows(x)]

    def from_blocks(self, stacks: list[Tree], like: Tree) -> Tree:
        return self.from_rows(stacks[0], like)

    def _per_simplex(self, values: Array, like: Tree) -> Array:
        if self.axis is None:
            return values[0]
        return values.reshape(jnp.moveaxis(like, self.axis, -1).shape[:-1])


@pytree
class Simplex(_AlongAxis):
    """{x ≥ 0, Σx = radius}, over all entries of any pytree.

    With `axis`, the variable is one array and each line along that axis sums to `radius`.

    >>> fw.lmo.Simplex().argmin(jnp.array([3.0, 1.0, 2.0]))
    Array([0., 1., 0.], dtype=float64)
    >>> fw.lmo.Simplex(2.0, axis=1).argmin(jnp.array([[3.0, 1.0], [0.0, 5.0]]))
    Array([[0., 2.],
           [2., 0.]], dtype=float64)
    """

    radius: Any = 1.0
    axis: int | None = static(None)
    spends_all: ClassVar[bool] = True


@pytree
class UnitSimplex(_AlongAxis):
    """{x ≥ 0, Σx ≤ radius}, over all entries of any pytree or, as in `Simplex`, along `axis`.

    >>> fw.lmo.UnitSimplex().argmin(jnp.array([3.0, 1.0, 2.0]))
    Array([0., 0., 0.], dtype=float64)
    """

    radius: Any = 1.0
    axis: int | None = static(None)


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
