"""A box cut by one linear constraint: what any simplex becomes under bounds on its entries."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._base.pytree import pytree, replace
from jaxfw._base.status import Status, flag
from jaxfw._kernels import tree
from jaxfw._kernels.threshold import onto_capped_simplex
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Answer, Oracle, face_slack
from jaxfw.lmo.box import is_between


@pytree
class Knapsack(Oracle):
    """{lower ≤ x ≤ upper, least ≤ ⟨sizes, x⟩ ≤ most} for each row of the variable, with sizes > 0.

    With unit sizes and whole bounds every vertex is whole, so this is its own integer hull.
    """

    layout: Any
    """An oracle whose `rows` and `from_rows` arrange the variable."""
    sizes: Any
    least: Any
    most: Any
    lower: Any
    upper: Any

    @classmethod
    def of(
        cls, layout: Any, like: Tree, integer: Tree, sizes: Any, loads: tuple, bounds: tuple
    ) -> "Knapsack":
        """On the host, from (least, most) and (lower, upper), for a variable with integers."""
        whole = np.asarray(layout.rows(integer))
        sizes, lower, upper = (np.broadcast_to(a, whole.shape) for a in (sizes, *bounds))
        least, most = loads
        if whole.all() and np.all((sizes % 1 == 0) & (sizes < 2**53)):
            # The load is a multiple of this unit, which branching would take very long to find.
            unit = np.gcd.reduce(sizes.astype(np.int64), None)
            least, most = unit * np.ceil(least / unit - 1e-9), unit * np.floor(most / unit + 1e-9)
        numbers = (sizes, least, most, lower, upper)
        return cls(layout, *(jnp.asarray(np.asarray(a, tree.real_dtype(like))) for a in numbers))

    def within(self, lower: Tree, upper: Tree) -> "Knapsack":
        return replace(
            self,
            lower=jnp.maximum(self.lower, self.layout.rows(lower)),
            upper=jnp.minimum(self.upper, self.layout.rows(upper)),
        )

    def argmin(self, direction: Tree) -> Tree:
        return self.layout.from_rows(self._fill(self.layout.rows(direction))[0], direction)

    def search(self, direction: Tree, memory: Tree, x: Tree, enough: Array) -> Answer:
        fits = self._load(self.lower) <= self.most + self._rounding(self.lower)
        fills = self._load(self.upper) >= self.least - self._rounding(self.upper)
        sound = jnp.all(fits & fills & (self.least <= self.most) & (self.lower <= self.upper))
        return Answer(
            self.argmin(direction), status=flag(Status.RUNNING, ~sound, Status.INFEASIBLE)
        )

    def dual_prices(self, direction: Tree) -> dict[str, Tree]:
        costs = self.layout.rows(direction)
        reduced = costs - self._fill(costs)[1] * self.sizes
        return {
            "lower": self.layout.from_rows(jnp.maximum(reduced, 0), direction),
            "upper": self.layout.from_rows(jnp.minimum(reduced, 0), direction),
        }

    def contains(self, x: Tree) -> Array:
        rows = self.layout.rows(x)
        load, slack = self._load(rows), self._rounding(rows)
        boxed = is_between(rows, self.lower, self.upper)
        return jnp.all(boxed & (self.least - slack <= load) & (load <= self.most + slack))

    def project(self, y: Tree) -> Tree:
        rows = self.layout.rows(y)
        target = jnp.clip(self._load(self._clip(rows)), self.least, self.most)
        # A node starts near its answer, so the search starts from no shift.
        nearest = functools.partial(onto_capped_simplex, start=0.0)
        x = jax.vmap(nearest)(rows, target[:, 0], self.upper, self.lower, self.sizes)
        return self.layout.from_rows(x, y)

    def tangent(self, x: Tree, direction: Tree) -> Tree:
        rows = self.layout.rows(x)
        free, load, slack = self._free(rows), self._load(rows), self._rounding(rows)
        tight = (load <= self.least + slack) | (load >= self.most - slack)
        moves = jnp.where(free, self.layout.rows(direction), 0)
        normal = jnp.where(free & tight, self.sizes, 0)
        moves -= tree.divide(self._load(moves), self._load(normal)) * normal
        return self.layout.from_rows(moves, x)

    def _fill(self, costs: Array) -> tuple[Array, Array]:
        """Dantzig's rule, cheapest first: the vertex, and the price of the constraint."""
        wanted = self._load(jnp.where(costs < 0, self.upper, self.lower))
        target = jnp.clip(wanted, self.least, self.most)
        rates, room = costs / self.sizes, self.sizes * (self.upper - self.lower)
        order = jnp.argsort(rates, -1)
        filled = jnp.take_along_axis(room, order, -1).cumsum(-1)
        spare = target - self._load(self.lower)
        full = jnp.sum(filled[:, :-1] < spare, -1, keepdims=True)
        last = jnp.take_along_axis(order, full, -1)

        price = jnp.take_along_axis(rates, last, -1)
        index = lax.broadcasted_iota(last.dtype, rates.shape, 1)
        earlier = (rates < price) | ((rates == price) & (index < last))
        vertex = jnp.where(index == last, 0, jnp.where(earlier, self.upper, self.lower))
        vertex += jnp.where(index == last, (target - self._load(vertex)) / self.sizes, 0)
        return self._clip(vertex), jnp.where(target == wanted, 0, price)

    def _load(self, rows: Array) -> Array:
        return jnp.sum(self.sizes * rows, -1, keepdims=True)

    def _rounding(self, rows: Array) -> Array:
        return 2 * face_slack(rows) * self._load(jnp.abs(rows))

    def _clip(self, rows: Array) -> Array:
        return jnp.clip(rows, self.lower, self.upper)

    def _free(self, rows: Array) -> Array:
        return (self.lower < rows) & (rows < self.upper)
