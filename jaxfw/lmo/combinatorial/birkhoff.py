"""The Birkhoff polytope."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import pytree
from jaxfw._base.status import Status, flag
from jaxfw._kernels import assignment, nearest_plan, plans, select, tree
from jaxfw._kernels.assignment import PricedColumns
from jaxfw._kernels.matrices import widen
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Answer, CompactOracle, Oracle, face_slack, feasibility_slack
from jaxfw.lmo.combinatorial.transport import PlanFaces


@pytree
class Birkhoff(PlanFaces, CompactOracle):
    """{X ≥ 0, X1 = 1, Xᵀ1 = 1}: the n × n doubly stochastic matrices.

    The vertices are the permutation matrices, and an atom holds the column of each row. Within a
    solve, each assignment problem starts from the prices and the matching of the one before.

    >>> fw.lmo.Birkhoff().argmin(jnp.array([[4.0, 1.0], [2.0, 3.0]]))
    Array([[0., 1.],
           [1., 0.]], dtype=float64)
    """

    def validate(self, x: Tree) -> None:
        checks.require_real(x, "Birkhoff")
        if not jax.tree_util.all_leaves([x]) or x.ndim != 2 or x.shape[0] != x.shape[1]:
            raise ValueError(
                f"Birkhoff needs one square matrix, but the variable has {checks.describe(x)}. "
                "Use an x0 of shape (n, n), or fw.lmo.Product for several matrices."
            )

    def contains(self, x: Array) -> Array:
        x = tree.as_inexact(x)
        slack = feasibility_slack(x)
        return jnp.all(x >= 0) & jnp.all(jnp.abs(jnp.stack(nearest_plan.margins(x)) - 1) <= slack)

    # Atoms

    def argmin_atom(self, direction: Array) -> Array:
        return assignment.solve(widen(direction), self.init_memory(direction)).columns

    def expand(self, atom: Array, like: Array) -> Array:
        columns = jax.lax.broadcasted_iota(jnp.int32, like.shape, 1)
        return (columns == atom[:, None]).astype(like.dtype)

    def compress(self, vertex: Array) -> Array:
        columns = select.argmax(vertex)
        in_order = jnp.arange(len(vertex), dtype=jnp.int32)
        return jnp.where(jnp.all(jnp.sort(columns) == in_order), columns, in_order)

    def scores(self, atoms: Array, direction: Array) -> Array:
        return direction.at[_rows(atoms), atoms].get(mode="promise_in_bounds").sum(1)

    def combine(self, atoms: Array, weights: Array, like: Array) -> Array:
        entries = jnp.broadcast_to(weights.astype(like.dtype)[:, None], atoms.shape)
        return jnp.zeros_like(like).at[_rows(atoms), atoms].add(entries)

    # Warm starts

    def init_memory(self, like: Array) -> PricedColumns:
        return assignment.cold_start(len(like), widen(like).dtype)

    def search(self, direction: Array, memory: PricedColumns, x: Array, enough: Array) -> Answer:
        costs, plan = jax.lax.stop_gradient((widen(direction), widen(x)))

        def fitted(prices: Array) -> Array:
            # At an optimum the costs are uᵢ + vⱼ wherever x is positive, so x gives prices away.
            fit = prices + nearest_plan.fit_shifts(plan > 0, costs - prices[None]).columns
            better = assignment.lower_bound(costs, fit) > assignment.lower_bound(costs, prices)
            return jnp.where(better, fit, prices)

        # An x that an exact step has brought near the last vertex ties with it, and adds nothing.
        last = self.expand(memory.columns, plan)
        lead, size, shared = tree.vdots((costs, last - plan), (jnp.abs(costs), plan), (last, plan))
        follows = (jnp.abs(lead) <= face_slack(x) * size) & (shared > len(x) / 2)
        prices = jax.lax.cond(follows, lambda same: same, fitted, memory.prices)
        found = assignment.solve(costs, PricedColumns(memory.columns, prices))
        return Answer(found.columns, found, error=assignment.regret(costs, found).astype(x.dtype))

    # Faces

    def argmin_in_face(self, direction: Array, x: Array) -> Array:
        direction, x = tree.as_inexact((direction, x))
        costs = jnp.where(x > 0, widen(direction), 0)
        # One entry outside the face then costs more than any permutation inside it.
        costs = jnp.where(x > 0, tree.divide(costs, jnp.abs(costs).max()), 4 * len(x))
        return self.expand(self.argmin_atom(costs), x)

    def snap(self, x: Array) -> Array:
        return jnp.where(x <= face_slack(x), 0, jnp.where(x >= 1 - face_slack(x), 1, x))

    def project(self, y: Array) -> Array:
        y = tree.as_inexact(y)
        self.validate(y)
        x = nearest_plan.doubly_stochastic(jax.lax.stop_gradient(widen(y)))
        return nearest_plan.projection_of(widen(y), x).astype(y.dtype)

    # Steps in a diagonal metric

    def widths(self, like: Array) -> Array:
        return jnp.ones((), like.dtype)

    def metric_step(
        self, x: Array, direction: Array, weights: Array, prices: plans.Sides | None = None
    ) -> tuple[Array, plans.Sides]:
        ones = jnp.ones_like(x[0])
        problem = jax.lax.stop_gradient((x, direction, weights, plans.Sides(ones, ones), prices))
        return plans.step(*problem)

    def for_branching(self, like: Array, integer: Array, bounded: Array) -> Oracle | None:
        return _Assignments(0.0, 1.0) if integer.all() else None


@pytree
class _Assignments(Oracle):
    """The face of the Birkhoff polytope on which some entries are 0 and some are 1."""

    lower: Any
    upper: Any

    def within(self, lower: Array, upper: Array) -> "_Assignments":
        return _Assignments(lower, upper)

    def search(self, direction: Array, memory: Tree, x: Array, enough: Array) -> Answer:
        forced = self.lower > 0
        allowed = (self.upper > 0) & (forced | ~forced.any(1, keepdims=True))
        vertex = Birkhoff().argmin_in_face(direction, allowed.astype(x.dtype))
        empty = jnp.any((vertex < self.lower) | (vertex > self.upper))
        return Answer(vertex, status=flag(Status.RUNNING, empty, Status.INFEASIBLE))


def _rows(atoms: Array) -> Array:
    return jax.lax.broadcasted_iota(jnp.int32, atoms.shape, 1)
