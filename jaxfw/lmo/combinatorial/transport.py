"""The transportation polytope."""

from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.host import HostFunction
from jaxfw._base.pytree import assign, pytree
from jaxfw._base.status import Status
from jaxfw._kernels import nearest_plan, network_simplex, plans, tree
from jaxfw._kernels.control import when
from jaxfw._kernels.matrices import widen
from jaxfw._kernels.plans import Sides
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Answer, Oracle, Requirement, face_slack, feasibility_slack

_SUM_ROUNDING = 32 * 2.0**-23  # masses may have been normalised in float32, whatever they are now
_EXPLAINED = 30  # a bound within this factor of the misfit of its prices is tight enough
_PROBE = 10  # mean masses: how far the step that looks for better prices moves an entry


class Flows(NamedTuple):
    """A vertex: at most m + n − 1 entries are positive."""

    entries: Any
    """Their places in the flattened plan."""
    amounts: Any


class PlanFaces(Oracle):
    """What the faces of all polytopes of plans have in common, whatever their masses."""

    def max_step(self, x: Array, direction: Array) -> Array:
        x, direction = tree.as_inexact((x, direction))
        return tree.divide(jnp.maximum(x, 0), jnp.maximum(direction, 0), jnp.inf).min()

    def tangent(self, x: Array, direction: Array) -> Array:
        return nearest_plan.along_face(x > 0, widen(direction)).astype(x.dtype)

    def metric_tangent(self, x: Array, weights: Array) -> Callable[[Array], Array]:
        return plans.response(*lax.stop_gradient((x, weights)))


@pytree
class Transport(PlanFaces):
    """{T ≥ 0, T1 = a, Tᵀ1 = b}: the m × n plans that move the masses a onto the masses b.

    The masses are nonnegative, in any unit, and have the same sum. If the sums differ by rounding,
    b is rescaled to the sum of a. A solution has derivatives by both.

    The default method projects, and bounds the gap by prices for the rows and columns, all in JAX.
    A vertex comes from POT's network simplex on the host. So `argmin`, a linear objective and the
    other methods need the `transport` extra.

    The sums may differ by the rounding of float32, but not at all if the masses are whole numbers.
    Each sum of a plan is right to rounding beside its own mass or the mean one, whichever is
    larger.

    >>> fw.lmo.Transport([3, 1], [2, 1, 1]).argmin(jnp.array([[0.0, 1, 2], [2, 1, 0]]))
    Array([[2., 1., 0.],
           [0., 0., 1.]], dtype=float64)
    """

    a: Any
    b: Any

    def __post_init__(self) -> None:
        assign(self, a=_as_masses(self.a, "a"), b=_as_masses(self.b, "b"))
        super().__post_init__()

    def requirements(self) -> Iterator[Requirement]:
        for name, masses in (("a", self.a), ("b", self.b)):
            yield Requirement(masses >= 0, f"{name} holds a negative mass or NaN. Use masses >= 0.")
            message = f"{name} holds an infinite mass. Use finite masses."
            yield Requirement(masses < np.inf, message, Status.ORACLE_FAILED)
        yield _equal_sums(self.a, self.b)

    def validate(self, x: Tree) -> None:
        checks.require_real(x, "Transport")
        shape = len(self.a), len(self.b)
        if not jax.tree_util.all_leaves([x]) or x.shape != shape:
            raise ValueError(
                f"Transport has masses for {shape[0]} rows and {shape[1]} columns, but the "
                f"variable has {checks.describe(x)}. Use an x0 of shape {shape}."
            )

    def contains(self, x: Array) -> Array:
        x = tree.as_inexact(x)
        masses = self._masses(x)
        excess = tree.sub(nearest_plan.margins(widen(x)), masses)
        excess, sizes = jnp.concatenate(excess), jnp.maximum(jnp.concatenate(masses), _unit(masses))
        return jnp.all(x >= 0) & jnp.all(jnp.abs(excess) <= feasibility_slack(x) * sizes)

    def centre(self, like: Array) -> Array:
        a, b = self._masses(like)
        return jnp.outer(a, tree.divide(b, b.sum())).astype(like.dtype)

    def _masses(self, like: Array) -> Sides:
        """With one sum, in the precision that the work is done in."""
        a, b = (jnp.asarray(side).astype(widen(like).dtype) for side in (self.a, self.b))
        return Sides(a, b * tree.divide(a.sum(), b.sum(), 1))

    # Vertices

    def argmin(self, direction: Array) -> Array:
        direction = tree.as_inexact(direction)
        self.validate(direction)
        flows, prices = self._cheapest(direction, self.init_memory(direction))
        reduced = widen(direction) - prices.spread()
        vertex, masses = self.expand(flows, reduced), self._masses(direction)
        return plans.following(vertex, masses, reduced, 1.0).astype(direction.dtype)

    def argmin_atom(self, direction: Array) -> Flows:
        return self._cheapest(direction, self.init_memory(direction))[0]

    def expand(self, atom: Flows, like: Array) -> Array:
        return self.combine(tree.take(atom, None), jnp.ones(1, like.dtype), like)

    def compress(self, vertex: Array) -> Flows:
        flat, size = widen(vertex).ravel(), sum(vertex.shape) - 1
        (entries,) = jnp.nonzero(flat > 0, size=size)
        used = jnp.arange(size, dtype=jnp.int32) < jnp.sum(flat > 0, dtype=jnp.int32)
        return Flows(entries.astype(jnp.int32), jnp.where(used, flat[entries], 0))

    def scores(self, atoms: Flows, direction: Array) -> Array:
        costs = widen(direction.ravel()[atoms.entries])
        return jnp.sum(costs * atoms.amounts, 1).astype(direction.dtype)

    def combine(self, atoms: Flows, weights: Array, like: Array) -> Array:
        amounts = weights.astype(atoms.amounts.dtype)[:, None] * atoms.amounts
        flat = jnp.zeros(like.size, amounts.dtype).at[atoms.entries].add(amounts)
        return flat.reshape(like.shape).astype(like.dtype)

    def init_memory(self, like: Array) -> Array:
        """The prices of the columns."""
        return jnp.zeros(len(self.b), widen(like).dtype)

    def search(self, direction: Array, memory: Array, x: Array, enough: Array) -> Answer:
        flows, prices = self._cheapest(direction, memory)
        return _answer(flows, lax.stop_gradient(widen(direction)), prices, x)

    def dual_prices(self, direction: Array) -> dict[str, Array]:
        """The potentials u and v. A constant may be added to one and taken from the other."""
        direction = tree.as_inexact(direction)
        self.validate(direction)
        prices = self._cheapest(direction, self.init_memory(direction))[1]
        return {"a": prices.rows, "b": prices.columns}

    def _cheapest(self, direction: Array, guess: Array) -> tuple[Flows, Sides]:
        """The best vertex, and the prices that prove it."""
        _pot()  # while an ImportError can still reach the user
        costs, masses = lax.stop_gradient((widen(direction), self._masses(direction)))
        like = jax.eval_shape(self.compress, costs), guess
        flows, prices = _ON_HOST(like, costs, *masses, guess)
        return flows, plans.best_prices(costs, prices, masses)

    def explain_failure(self) -> str | None:
        return super().explain_failure() or _ON_HOST.explain()

    # The gap without the best vertex

    def bound_gap(self, direction: Array, memory: Array, x: Array, enough: Array) -> Answer:
        """By the best of the last prices, those that fit x, and those of a projected step.

        At an optimum the costs are uᵢ + vⱼ wherever x is positive, so x gives the prices away. The
        step is for a support that falls apart, and so leaves the level of each part open.
        """
        costs, plan, masses = lax.stop_gradient((widen(direction), widen(x), self._masses(x)))
        unit = _unit(masses)

        def value(prices: Sides) -> Array:
            return tree.vdot(prices, masses)

        def by_a_step(prices: Sides) -> Sides:
            length = _PROBE * masses.rows.sum() / gap
            near, sums = tree.scale(1 / unit, (plan, masses))
            y = near - length * (costs - prices.spread())
            _, shifts = nearest_plan.shifted(y, sums, near, tree.zeros_like(prices))
            found = plans.best_prices(costs, prices.columns - shifts / length, masses)
            return tree.where(value(found) > value(prices), found, prices)

        warm = costs - memory[None]
        fit = nearest_plan.fit_shifts(tree.divide(plan, plan.max()), warm)
        guesses = jnp.stack([memory, memory + fit.columns])
        both = jax.vmap(lambda guess: plans.best_prices(costs, guess, masses))(guesses)
        prices = tree.take(both, jnp.nanargmax(jax.vmap(value)(both)))

        noise = jnp.abs(warm - fit.spread()) + tree.epsilon(x) * jnp.abs(costs)
        gap, misfit = tree.vdots((costs - prices.spread(), plan), (noise, plan))
        suffices = (gap <= jnp.asarray(enough).astype(gap.dtype)) & jnp.isfinite(enough)
        prices = when((gap > _EXPLAINED * misfit) & ~suffices, by_a_step, prices)
        return _answer(_north_west_corner(masses), costs, prices, x)

    # Faces

    def argmin_in_face(self, direction: Array, x: Array) -> Array:
        direction, x = tree.as_inexact((direction, x))
        costs = jnp.where(x > 0, widen(direction), 0)
        # One entry outside the face then costs more than any way around it.
        costs = jnp.where(x > 0, tree.divide(costs, jnp.abs(costs).max()), 2 * sum(x.shape))
        return jnp.where(x > 0, self.expand(self.argmin_atom(costs), x), 0)

    def snap(self, x: Array) -> Array:
        return jnp.where(widen(x) <= face_slack(x) * plans.room(self._masses(x)), 0, x)

    def project(self, y: Array) -> Array:
        y = tree.as_inexact(y)
        self.validate(y)
        costs = widen(y)
        means = Sides(costs.mean(1), costs.mean(0) - costs.mean())
        return self._projected(y, self.centre(costs), means)

    def project_from(self, x: Array, y: Array) -> Array:
        x, move = lax.stop_gradient((widen(x), widen(y) - widen(x)))
        return self._projected(y, x, nearest_plan.fit_shifts(x > 0, move))

    def _projected(self, y: Array, near: Array, shifts: Sides) -> Array:
        masses = self._masses(y)
        unit = lax.stop_gradient(_unit(masses))
        problem = lax.stop_gradient(tree.scale(1 / unit, (widen(y), masses, near, shifts)))
        z, _ = nearest_plan.shifted(*problem)
        plan = nearest_plan.projection_of(
            widen(y), unit * nearest_plan.positive_part(z, problem[1])
        )
        return plans.following(plan, masses, -z, 1.0).astype(y.dtype)

    # Steps in a diagonal metric

    def widths(self, like: Array) -> Array:
        return _unit(self._masses(like)).astype(like.dtype)

    def metric_step(
        self, x: Array, direction: Array, weights: Array, prices: Sides | None = None
    ) -> tuple[Array, Sides]:
        masses = self._masses(x)
        x, costs, weights, sums, prices = lax.stop_gradient((x, direction, weights, masses, prices))
        z, prices = plans.step(x, costs, jnp.where(plans.room(sums) > 0, weights, 0), sums, prices)
        return plans.following(z, masses, costs - prices.spread(), weights), prices


def _as_masses(values: Any, name: str) -> Any:
    masses = checks.as_numbers(values, f"Transport's {name}")
    if jnp.ndim(masses) != 1 or not len(masses):
        raise ValueError(
            f"Transport's {name} has shape {jnp.shape(masses)}. Give a vector with one mass for "
            f"each {'row' if name == 'a' else 'column'}, and use jax.vmap for several."
        )
    return masses


def _equal_sums(a: Any, b: Any) -> Requirement:
    slack = max(_SUM_ROUNDING, 2 * tree.epsilon((a, b)))
    if checks.is_traced(a, b):
        sums = [widen(jnp.asarray(side)).sum().astype(float) for side in (a, b)]
        return Requirement(abs(sums[0] - sums[1]) <= slack * sums[0], "a and b differ in sum.")
    sides = [np.asarray(side, float) for side in (a, b)]
    rows, columns = (side.sum() for side in sides)
    # Counts have no rounding, as long as their type holds every whole number up to their sum.
    are_counts = rows * tree.epsilon((a, b)) < 1 and all((s == s.round()).all() for s in sides)
    return Requirement(
        abs(rows - columns) <= (0 if are_counts else slack * rows),
        f"a sums to {rows:.10g} and b to {columns:.10g}, so there is no plan. Rescale one of them, "
        "or add a row or column that takes up the difference.",
    )


def _unit(masses: Sides) -> Array:
    """The mean mass, or 1 if there is none."""
    mean = jnp.concatenate(masses).mean()
    return jnp.where(mean > 0, mean, 1)


def _answer(vertex: Flows, costs: Array, prices: Sides, x: Array) -> Answer:
    """With a bound on how much more than the cheapest plan this vertex costs."""
    reduced = (costs - prices.spread()).ravel()[vertex.entries]
    error = tree.vdot(jnp.maximum(reduced, 0), vertex.amounts)
    return Answer(vertex, prices.columns, error=error.astype(x.dtype))


def _north_west_corner(masses: Sides) -> Flows:
    """The vertex that fills the rows and the columns in their order."""
    m, n = map(len, masses)
    ends = jnp.concatenate([jnp.cumsum(masses.rows)[:-1], jnp.cumsum(masses.columns)[:-1]])
    moves = jnp.repeat(jnp.array([n, 1], jnp.int32), np.array([m - 1, n - 1]))
    ends, moves = lax.sort_key_val(ends, moves)
    amounts = jnp.diff(jnp.append(jnp.pad(ends, (1, 0)), masses.rows.sum()))
    return Flows(jnp.cumsum(jnp.pad(moves, (1, 0)), dtype=jnp.int32), jnp.maximum(amounts, 0))


def _pot() -> ModuleType:
    return checks.import_extra("ot", "transport", package="pot")


def cheapest_flows(
    costs: np.ndarray, a: np.ndarray, b: np.ndarray, guess: np.ndarray
) -> tuple[Flows, np.ndarray]:
    """On the host: the best vertex, and the prices of the columns."""
    if not np.isfinite(costs).all():
        raise ValueError("a cost is infinite or NaN")
    size, (rows,), (columns,) = len(a) + len(b) - 1, a.nonzero(), b.nonzero()
    flows, prices = Flows(np.zeros(size, int), np.zeros(size)), np.zeros(len(b))
    if len(rows):
        arrays = costs[rows][:, columns], a[rows], b[columns], guess[columns]
        problem = (np.ascontiguousarray(array, float) for array in arrays)
        plan, prices[columns] = network_simplex.cheapest_plan(_pot(), *problem)
        i, j = np.nonzero(plan > 0)
        flows.entries[: len(i)], flows.amounts[: len(i)] = rows[i] * len(b) + columns[j], plan[i, j]
    return flows, prices


_ON_HOST = HostFunction(cheapest_flows)
