"""What a `Polytope` can do in JAX if it has few rows and no integer variables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.pytree import replace
from jaxfw._base.status import Status
from jaxfw._kernels import matrices, tree, work
from jaxfw._kernels.tree import Tree, matmul
from jaxfw.lmo.inputs import only_if
from jaxfw.lmo.linear import constraints
from jaxfw.lmo.linear.few_rows import simplex
from jaxfw.lmo.linear.few_rows.face import factorise
from jaxfw.lmo.linear.few_rows.projection import nearest
from jaxfw.lmo.linear.few_rows.region import CutBox
from jaxfw.lmo.linear.rows import row_slack

MOST_ROWS = 64  # a step costs rows² · n, and beyond this a sparse simplex method does better
_MOST_ROWS_IF_FREE = 192  # an active set would need a vertex for each variable that has no bound
_MOST_ENTRIES = 2**24  # of the rows as one dense matrix: 128 MB


class FewRows(constraints.LinearSystem):
    """The abilities are withheld where the rows are many."""

    reach: Any
    mostly_free: bool

    @property
    def has_few_rows(self) -> bool:
        """Whether the region is served in JAX, and not by HiGHS."""
        shapes = [A.shape[-2:] for A in (self.A_ub, self.A_eq) if A is not None]
        rows, entries = sum(m for m, _ in shapes), sum(m * n for m, n in shapes)
        most = _MOST_ROWS_IF_FREE if self.mostly_free else MOST_ROWS
        return self.integrality is None and rows <= most and entries <= _MOST_ENTRIES

    def _is_mostly_free(self) -> bool:
        """Whether the variables that are known to have no bound outnumber many rows twice over."""
        rows = sum(len(b) for b in (self.b_ub, self.b_eq) if b is not None)
        if rows <= MOST_ROWS or checks.is_traced(self.bounds):
            return False
        free = np.broadcast_to(np.isinf(self.bounds).all(-1), max(self._widths().values()))
        return bool(free.sum() > 2 * rows)

    @property
    def has_dear_search(self) -> bool:
        return self.has_few_rows

    @only_if("has_few_rows")
    def project(self, y: Tree) -> Tree:
        """NaN if the region is empty."""
        y = tree.as_inexact(y)
        point = _vector(y)
        found = nearest(self._cut_box(point), point, jnp.ones_like(point), None)
        return tree.unravel(found.point, y)

    @only_if("has_few_rows")
    def project_from(self, x: Tree, y: Tree) -> Tree:
        target = _vector(y)
        return self._step(x, target, jnp.ones_like(target))

    @only_if("has_few_rows")
    def tangent(self, x: Tree, direction: Tree) -> Tree:
        # An estimate would take the loops of the factorisation for long ones.
        with work.uncounted():
            return self.tangent_at(x)(direction)

    @only_if("has_few_rows")
    def tangent_at(self, x: Tree) -> Callable[[Tree], Tree]:
        return self.metric_tangent(x, jax.tree.map(jnp.ones_like, x))

    @only_if("has_few_rows")
    def widths(self, like: Tree) -> Array:
        lower, upper = jnp.asarray(self.bounds).astype(tree.real_dtype(like)).T
        reach = 1 if self.reach is None else self.reach.astype(lower.dtype)
        return jnp.where(upper - lower < jnp.inf, upper - lower, reach).max()

    @only_if("has_few_rows")
    def extents(self, x: Tree) -> Tree:
        """Between the bounds; or if that is less, so far as to outweigh the rest of each row."""
        point = _vector(x)
        box = self._cut_box(point)
        (lower, upper), terms = box.bounds, box.excess(point)[1]
        sizes = jnp.where(box.sides < jnp.inf, jnp.maximum(terms, jnp.abs(box.sides)), 0)
        by_rows = tree.divide(sizes[:, None], jnp.abs(box.A)).max(0)
        by_rows = jnp.where(by_rows > 0, by_rows, self.widths(point))
        return tree.unravel(jnp.minimum(upper - lower, by_rows), x)

    @only_if("has_few_rows")
    def metric_step(
        self, x: Tree, direction: Tree, weights: Tree, prices: None = None
    ) -> tuple[Tree, None]:
        start, costs, rates = map(_vector, (x, direction, weights))
        return self._step(x, start - rates * costs, rates), None

    @only_if("has_few_rows")
    def metric_tangent(self, x: Tree, weights: Tree) -> Callable[[Tree], Tree]:
        point, rates = lax.stop_gradient((_vector(x), _vector(weights)))
        box = lax.stop_gradient(self._cut_box(point))
        holds, free = box.tight_at(point)
        face = factorise(box.A, holds, jnp.where(free, rates, 0), box.excess(point)[1])
        return lambda force: tree.unravel(face.along(face.weights * _vector(force)), x)

    @only_if("has_few_rows")
    def holding(self, index: Array, x: Array) -> Any:
        """The right-hand sides start from x, so that no rounding can make the part empty."""
        part: dict[str, Any] = {}
        for kind in ("ub", "eq"):
            if (matrix := getattr(self, f"A_{kind}")) is not None:
                A, b = constraints.dense(matrix, x.dtype), jnp.asarray(getattr(self, f"b_{kind}"))
                room = jnp.maximum(b.astype(x.dtype) - matmul(A, x), 0) if kind == "ub" else 0
                part |= {
                    f"A_{kind}": A[:, index],
                    f"b_{kind}": matmul(A[:, index], x[index]) + room,
                }
        return replace(self, bounds=jnp.broadcast_to(self.bounds, (len(x), 2))[index], **part)

    @only_if("has_few_rows")
    def pressures(self, x: Array, direction: Array) -> tuple[Array, Array]:
        point, costs = _vector(x), _vector(direction)
        cone = self._cut_box(point).cone_at(point)
        found = nearest(cone, -costs, jnp.ones_like(costs), None)
        push, (lower, upper) = -costs - matmul(found.multipliers, cone.A), cone.bounds
        inward = jnp.minimum(
            jnp.where(lower == 0, push, jnp.inf), jnp.where(upper == 0, -push, jnp.inf)
        )
        return inward == jnp.inf, jnp.minimum(inward, jnp.abs(push))

    def _least(self, costs: Array, low: Array, high: Array) -> simplex.Vertex:
        wide = matrices.widen(costs)
        reach = None if self.reach is None else self.reach.astype(wide.dtype)
        point, status, error, prices = simplex.least(self._cut_box(wide, (low, high)), wide, reach)
        point, error, prices = (a.astype(costs.dtype) for a in (point, error, prices[-len(low) :]))
        return simplex.Vertex(point, status, error, prices)

    def _is_unbounded(self, like: Array) -> bool:
        """On the host. A ray either gains room at some limit, or lies in a line that has none."""
        box, m = self._cut_box(like), -len(like)
        outward = (box.high < jnp.inf).astype(like.dtype) - (box.low > -jnp.inf)
        probes = (
            tree.matmul(outward[:m], box.A) + outward[m:],
            matrices.noise(like.shape, 0, like.dtype),
        )
        return any(simplex.least(box, c).status == Status.ORACLE_FAILED.value for c in probes)

    def _step(self, x: Tree, target: Array, weights: Array) -> Tree:
        """If rounding defeats the search, the feasible x stays."""
        start = _vector(x)
        found = nearest(self._cut_box(start), target, weights, start)
        return tree.unravel(found.point, x)

    def _cut_box(self, like: Array, limits: tuple[Array, Array] | None = None) -> CutBox:
        """In the precision of this vector. Without rows it gets one that says nothing."""
        low, high = self._limits(like) if limits is None else limits
        leeway = max(row_slack(like.dtype), row_slack(matrices.working_dtype(low))) / 4
        low, high = low.astype(like.dtype), high.astype(like.dtype)
        blocks = [constraints.dense(A, like.dtype) for A in (self.A_ub, self.A_eq) if A is not None]
        if not blocks:
            blocks = [jnp.zeros_like(like)[None]]
            low, high = (
                jnp.pad(a, (1, 0), constant_values=far)
                for a, far in ((low, -np.inf), (high, np.inf))
            )
        return CutBox.of(jnp.concatenate(blocks), low, high, leeway)


def _vector(x: Tree) -> Array:
    return matrices.widen(tree.ravel(x))
