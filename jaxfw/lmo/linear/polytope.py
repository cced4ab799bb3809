"""Regions given by linear constraints."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.host import HostFunction
from jaxfw._base.pytree import assign, pytree, replace
from jaxfw._base.status import Status
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Answer, Oracle, Requirement, face_slack
from jaxfw.lmo.inputs import derived, only_if, require_entries
from jaxfw.lmo.linear import constraints, programs
from jaxfw.lmo.linear.few_rows.abilities import FewRows
from jaxfw.lmo.linear.knapsack import Knapsack
from jaxfw.lmo.linear.rows import UNLIKE, Rows, data_error
from jaxfw.lmo.simplices import Simplex

_SOLVE_PROGRAM = HostFunction(programs.solve_program)
_SOLVE_CORNER = HostFunction(programs.solve_corner)
_UNBOUNDED = (
    "Polytope: the region is unbounded. Add constraints or finite bounds, or use fw.minimize with "
    "method=None."
)


@pytree
class Polytope(FewRows, Oracle):
    """{A_ub x ≤ b_ub, A_eq x = b_eq, lower ≤ x ≤ upper}, or the convex hull of its integer points.

    The arguments and defaults are those of `scipy.optimize.linprog`: x ≥ 0 unless `bounds` says
    otherwise, and matrices are dense or SciPy sparse. x is the flattened variable. New numbers of
    the same shapes do not compile again. Where there is no minimum, `argmin` gives NaN.

    With at most 64 rows, or 192 if most variables are free, and with no integer ones, it runs in
    JAX and has a projection. Otherwise it runs on the host and needs the `highs` extra.
    Membership, faces and dual prices are there only without integer variables.

    What follows holds where HiGHS runs. The process keeps the HiGHS models of the last 16 matrices,
    each with its last basis. Polytopes that differ only in right-hand sides or bounds share a
    model. Among tied vertices, the one returned can therefore depend on earlier calls.

    Each vertex is checked in float64, and each row must hold to 1e-9 of its own terms, or 6e-6 for
    float32 data. Terms with whole coefficients and integer variables get no allowance for rounding,
    so big-M rows are safe. A vertex that fails is sought again in other units, which takes several
    times as long. If all fail, the solve ends as `ORACLE_FAILED`, and `check()` says why.

    Without 64-bit mode the data are rounded to float32, unless there are integer variables and the
    data are NumPy's float64.

    Integer programs are solved to a zero gap. A call that needs more than a million nodes, or
    20,000 if an integer variable lacks a finite bound, ends the solve as `ORACLE_FAILED`.

    With few rows, the gap comes from a vertex and from multipliers for the rows. What those leave
    unproven is added to it, so it is a bound up to the rounding of the gradient, however inexact
    the steps were.

    >>> fw.lmo.Polytope([[2, 3]], [5]).argmin(jnp.array([-1.0, -1.0]))
    Array([2.5, 0. ], dtype=float64)
    >>> fw.lmo.Polytope([[2, 3]], [5], integrality=1).argmin(jnp.array([-2.0, -1.0]))
    Array([2., 0.], dtype=float64)
    >>> fw.lmo.Polytope([[1, 1]], [1]).project(jnp.array([1.0, 1.5]))
    Array([0.25, 0.75], dtype=float64)
    """

    A_ub: Any = None
    b_ub: Any = None
    A_eq: Any = None
    b_eq: Any = None
    bounds: Any = (0, None)
    integrality: Any = None
    remainders: Any = derived(static=False)
    reach: Any = derived(static=False, default=None)
    """Set by `truncated`: if the region is unbounded, this stands in for each infinite bound."""
    mostly_free: bool = derived(static=True, default=False)

    def __post_init__(self) -> None:
        A_ub, b_ub = constraints.as_rows(self.A_ub, self.b_ub, "ub")
        A_eq, b_eq = constraints.as_rows(self.A_eq, self.b_eq, "eq")
        assign(self, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq)
        assign(self, bounds=constraints.as_bounds(self.bounds))
        assign(self, integrality=constraints.as_integrality(self.integrality))
        assign(self, remainders=None if self.continuous else self._remainders(), reach=None)
        if len(set(self._widths().values())) > 1:
            raise ValueError(
                f"Polytope's arguments disagree on the number of variables: {self._widths()}. "
                "Give each variable one column, one pair of bounds and one integrality."
            )
        assign(self, mostly_free=self._is_mostly_free())
        if not self.has_few_rows:
            checks.import_extra("highspy", "highs")
        super().__post_init__()

    @property
    def continuous(self) -> bool:
        return self.integrality is None

    def requirements(self) -> Iterator[Requirement]:
        ordered = self.bounds[..., 0] <= self.bounds[..., 1]
        yield Requirement(ordered, "lower > upper, so the region is empty. Check bounds.")
        for leaf in jax.tree.leaves((self.A_ub, self.A_eq, self.b_eq)):
            message = "A_ub, A_eq or b_eq holds an infinity or a NaN. Give finite numbers."
            yield Requirement(abs(leaf) < np.inf, message, Status.ORACLE_FAILED)
        if self.b_ub is not None:
            message = "b_ub holds a NaN. Give finite numbers, or inf to lift a constraint."
            yield Requirement(self.b_ub <= np.inf, message, Status.ORACLE_FAILED)

    def validate(self, x: Tree) -> None:
        width = max(self._widths().values(), default=tree.size(x))
        require_entries(x, width, "Polytope", "variables")

    def explain_failure(self) -> str | None:
        if message := super().explain_failure():
            return message
        if self.bounds.ndim == 2:  # not a batch
            zeros = jnp.zeros(max(self._widths().values(), default=1))
            if self._solve(zeros, *self._limits(zeros)).status == Status.INFEASIBLE.value:
                point = "point" if self.continuous else "integer point"
                return (
                    f"Polytope is infeasible: no {point} meets all its constraints. "
                    "Note that bounds are (0, None) by default."
                )
            if self.has_few_rows and self._is_unbounded(zeros):
                return _UNBOUNDED
        if self.has_few_rows:
            return None
        return f"Polytope: {_SOLVE_PROGRAM.failure}" if _SOLVE_PROGRAM.failure else None

    def is_open(self) -> bool | None:
        is_boxed = not checks.is_traced(self.bounds) and np.isfinite(self.bounds).all()
        return None if self.continuous and not is_boxed else False

    def truncated(self, reach: Array) -> "Polytope":
        return replace(self, reach=reach) if self.continuous else self

    def within(self, lower: Tree, upper: Tree) -> "Polytope":
        """This polytope under extra bounds, which may be traced: a node of branch and bound.

        Each bound is a number, or shaped like the variable. Both share any HiGHS model.

        >>> lmo = fw.lmo.Polytope([[2, 3]], [5], integrality=1)
        >>> lmo.within(0, [1, 4]).argmin(jnp.array([-2.0, -1.0]))
        Array([1., 1.], dtype=float64)
        """
        low, high = jnp.asarray(self.bounds).T
        lower, upper = (tree.ravel(tree.as_inexact(b)).astype(low.dtype) for b in (lower, upper))
        if len({len(lower), len(upper), *self._widths().values()} - {1}) > 1:
            raise ValueError(
                f"Polytope.within got {len(lower)} lower and {len(upper)} upper bounds. "
                "Give one number, or one for each variable."
            )
        sides = jnp.broadcast_arrays(jnp.maximum(low, lower), jnp.minimum(high, upper))
        return replace(self, bounds=jnp.stack(sides, -1))

    def for_branching(self, like: Tree, integer: Tree, bounded: Tree) -> Oracle:
        """A bounded polytope with one positive row of like sizes needs no linear programming."""
        if not self.continuous and np.any(self.integrality & ~np.asarray(tree.ravel(integer))):
            raise ValueError(
                "Polytope's integrality marks variables that `integer` does not. Mark them in both."
            )
        if (knapsack := self._as_knapsack(like, integer)) is not None:
            return knapsack
        checks.import_extra("highspy", "highs")
        return replace(self._on_host(), remainders=self._remainders())

    def _as_knapsack(self, like: Tree, integer: Tree) -> Knapsack | None:
        sides = [np.asarray(b) for b in (self.b_ub, self.b_eq) if b is not None]
        if sum(map(len, sides)) != 1:
            return None
        n, most = tree.size(like), float(sides[0][0])
        sizes = constraints.stacked((self.A_ub, self.A_eq), n).toarray()[0]
        lower, upper = np.broadcast_to(self.bounds, (n, 2)).T
        alike = sizes.min() > 0 and sizes.max() <= UNLIKE * sizes.min()
        if not (alike and np.isfinite(lower).all() and np.isfinite(most)):
            return None
        # One more than the constraint allows, so that rounding cuts off nothing.
        upper = np.minimum(upper, lower + max(most - sizes @ lower, 0) / sizes + 1)
        least = -np.inf if self.b_eq is None else most
        return Knapsack.of(Simplex(), like, integer, sizes, (least, most), (lower, upper))

    def admits(self, x: Tree, integer: Tree) -> bool:
        x, integer = np.asarray(tree.ravel(x)), np.asarray(tree.ravel(integer))
        b_ub, b_eq = (np.zeros(0) if b is None else np.asarray(b) for b in (self.b_ub, self.b_eq))
        data = [getattr(A, "values", A) for A in (self.A_ub, self.A_eq) if A is not None]
        dtype = min((a.dtype for a in (*data, b_ub, b_eq)), key=lambda dtype: dtype.itemsize)
        rows = Rows(constraints.stacked((self.A_ub, self.A_eq), x.size), data_error(dtype))
        limits = np.array([np.r_[np.full(len(b_ub), -np.inf), b_eq], np.r_[b_ub, b_eq]], float)
        lower, upper = np.asarray(self.bounds).T
        rounding = np.where(integer, 0, constraints.rounding_of(x, lower, upper, dtype))
        return not rows.broken(x.astype(float), limits, rounding).any()

    # Vertices

    def argmin(self, direction: Tree) -> Tree:
        """Derivatives by the polytope's numbers are those of the optimal basis."""
        direction = tree.as_inexact(direction)
        self.validate(direction)
        costs = tree.ravel(direction)
        found = self._solve(costs, *self._limits(costs))
        if self.has_few_rows:
            return tree.unravel(found.vertex, direction)
        if self.continuous:
            return tree.unravel(self._moving(found.vertex, found.corner), direction)
        # With the integers held fixed, what is left is a linear program.
        integer = jnp.broadcast_to(self.integrality, costs.shape)
        fixed = (jnp.where(integer, jnp.nan_to_num(found.vertex), far) for far in (-np.inf, np.inf))
        rest = Polytope.argmin(replace(self._on_host().within(*fixed), integrality=None), costs)
        settled = integer | jnp.isnan(rest) | (found.status != Status.RUNNING.value)
        return tree.unravel(jnp.where(settled, found.vertex, rest), direction)

    def argmin_atom(self, direction: Tree) -> Tree:
        costs = tree.ravel(direction)
        return tree.unravel(self._solve(costs, *self._limits(costs)).vertex, direction)

    def search(self, direction: Tree, memory: Tree, x: Tree, enough: Array) -> Answer:
        costs = tree.ravel(direction)
        found = self._solve(costs, *self._limits(costs))
        return Answer(tree.unravel(found.vertex, x), error=found.error, status=found.status)

    @only_if("continuous")
    def dual_prices(self, direction: Tree) -> dict[str, Tree]:
        """Prices of `b_ub` and `b_eq` where given, and of `lower` and `upper`, as in `linprog`."""
        direction = tree.as_inexact(direction)
        self.validate(direction)
        costs = tree.ravel(direction)
        found = self._solve(costs, *self._limits(costs)).prices
        rows, reduced = found[: -costs.size], found[-costs.size :]
        count = 0 if self.b_ub is None else len(self.b_ub)
        prices = {"b_ub": rows[:count], "b_eq": rows[count:]}
        return {name: price for name, price in prices.items() if price.size} | {
            "lower": tree.unravel(jnp.maximum(reduced, 0), direction),
            "upper": tree.unravel(jnp.minimum(reduced, 0), direction),
        }

    # Faces

    @only_if("continuous")
    def contains(self, x: Tree) -> Array:
        x = tree.ravel(tree.as_inexact(x))
        return self._meets(x) & tree.all_finite(x)

    @only_if("continuous")
    def argmin_in_face(self, direction: Tree, x: Tree) -> Tree:
        direction, x = tree.as_inexact((direction, x))
        point = tree.ravel(x)
        (below, above), (low, high) = self._room(point), self._limits(point)
        slack = self._slack(point)
        at_low, at_high = below <= slack, (above <= slack) & (below > slack)
        found = self._solve(
            tree.ravel(direction), jnp.where(at_high, high, low), jnp.where(at_low, low, high)
        )
        # Constraints that are only nearly tight may not meet, and x is in its face for sure.
        return tree.unravel(
            jnp.where(found.status == Status.INFEASIBLE.value, point, found.vertex), x
        )

    def max_step(self, x: Tree, direction: Tree) -> Array:
        x, direction = map(tree.ravel, tree.as_inexact((x, direction)))
        falls, (below, above), (low, high) = self._values(direction), self._room(x), self._limits(x)
        # Along a tight constraint the rate is rounding error, and must not block the step.
        noise = self._slack(direction) + face_slack(x) * self._sizes(x)
        rates = jnp.where((jnp.abs(falls) > noise) & (low < high), jnp.abs(falls), 0)
        room = jnp.maximum(jnp.where(falls > 0, below, above), 0)
        # Rounded down, so that the step stays within a bound of zero; `snap` covers the rest.
        return tree.divide(room, rates, jnp.inf).min() * (1 - 2 * tree.epsilon(x))

    def snap(self, x: Tree) -> Tree:
        point = tree.ravel(x)
        low, high = (side[-point.size :].astype(point.dtype) for side in self._limits(point))
        slack = face_slack(x) * jnp.abs(point).max()
        near = jnp.where(point <= low + slack, low, jnp.where(point >= high - slack, high, point))
        # A small entry with a large coefficient is no rounding error.
        clipped = jnp.clip(point, low, high)
        harmless = self._meets(near) | ~self._meets(clipped)
        return tree.unravel(jnp.where(harmless, near, clipped), x)

    def _meets(self, point: Array) -> Array:
        return jnp.all(jnp.minimum(*self._room(point)) >= -self._slack(point))

    # Linear programs

    def _on_host(self) -> "Polytope":
        """The same region, served by HiGHS however few its rows."""
        if not replace(self, integrality=None).has_few_rows:
            return self
        hosted = object.__new__(_Hosted)
        assign(hosted, **vars(self))
        return hosted

    def _moving(self, vertex: Array, corner: Array) -> Array:
        """The vertex, with the derivative that keeps the n constraints of its corner tight."""
        (below, above), (low, high) = self._room(vertex), self._limits(vertex)
        bound = jnp.where(below <= above, low, high).astype(vertex.dtype)
        room = jnp.where(jnp.isfinite(bound), bound - self._values(vertex), 0)
        return _restore(vertex, room[corner], lax.stop_gradient((self.A_ub, self.A_eq)), corner)

    def _solve(self, costs: Array, low: Array, high: Array) -> programs.Optimum:
        if self.has_few_rows:
            return programs.Optimum(*self._least(costs, low, high), corner=None)
        integer = None if self.continuous else jnp.broadcast_to(self.integrality, costs.shape)
        like = programs.Optimum(
            costs, jnp.int32(0), costs[0], low.astype(costs.dtype), costs.astype(jnp.int32)
        )
        program = programs.Program(
            costs, (self.A_ub, self.A_eq), integer, low, high, self.remainders, self.reach
        )
        found = _SOLVE_PROGRAM(like, program)
        return found._replace(
            status=jnp.where(found.status < 0, Status.ORACLE_FAILED.value, found.status)
        )


@pytree
class _Hosted(Polytope):
    """For branch and bound, which needs vertices that were checked in float64."""

    @property
    def has_few_rows(self) -> bool:
        return False


@jax.custom_jvp
def _restore(vertex: Array, room: Array, matrices: tuple, corner: Array) -> Array:
    """The vertex moved to take up the room in its corner's constraints, which is zero."""
    return vertex


@_restore.defjvp
def _restore_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, _, matrices, corner = primals

    def solver(transpose: bool) -> Any:
        return lambda _, b: _SOLVE_CORNER(b, matrices, corner, b, transpose)

    move = lax.custom_linear_solve(
        lambda x: constraints.values(matrices, x)[corner], tangents[1], solver(False), solver(True)
    )
    return _restore(*primals), move
