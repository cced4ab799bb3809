"""A box cut by one linear constraint: what any simplex becomes under bounds on its entries."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import pytree, replace
from jaxfw._base.status import Status, flag
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Answer, Oracle, face_slack
from jaxfw.lmo.box import is_between

_MAX_ROUNDS = 200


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
        x = self._clip(rows - self._shift(rows, target) * self.sizes)
        # The last Newton step is taken on x, where a large y cannot swamp it.
        normal = jnp.where(self._free(x), self.sizes, 0)
        x -= tree.divide(self._load(x) - target, self._load(normal)) * normal
        return self.layout.from_rows(self._clip(x), y)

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

    def _shift(self, y: Array, target: Array) -> Array:
        """The θ at which clip(y − θ · sizes) has the target load: Newton's method in a bracket."""

        def refine(carry: tuple) -> tuple:
            shift, low, high, _, rounds = carry
            x = self._clip(y - shift * self.sizes)
            excess = self._load(x) - target
            slope = self._load(jnp.where(self._free(x), self.sizes, 0))
            low, high = jnp.where(excess > 0, shift, low), jnp.where(excess > 0, high, shift)
            newton = shift + tree.divide(excess, slope)
            guess = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
            noise = self._rounding(x) / 8 + face_slack(y) * slope * jnp.abs(shift)
            done = (jnp.abs(excess) <= noise) | (guess == low) | (guess == high)
            return jnp.where(done, shift, guess), low, high, done.all(), rounds + 1

        low = ((y - self.upper) / self.sizes).min(-1, keepdims=True)
        high = ((y - self.lower) / self.sizes).max(-1, keepdims=True)
        carry = (jnp.zeros_like(low), low, high, jnp.array(False), 0)
        return lax.while_loop(lambda c: ~c[3] & (c[4] < _MAX_ROUNDS), refine, carry)[0]

    def _load(self, rows: Array) -> Array:
        return jnp.sum(self.sizes * rows, -1, keepdims=True)

    def _rounding(self, rows: Array) -> Array:
        return 2 * face_slack(rows) * self._load(jnp.abs(rows))

    def _clip(self, rows: Array) -> Array:
        return jnp.clip(rows, self.lower, self.upper)

    def _free(self, rows: Array) -> Array:
        return (self.lower < rows) & (rows < self.upper)
