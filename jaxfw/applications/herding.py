"""Kernel herding: a few weighted points that stand for a distribution."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

import jaxfw as fw
from jaxfw.applications._inputs import as_array, as_count, as_finite

__all__ = ["Coreset", "herd"]

Kernel = Callable[[Array, Array], Array]

_TILE = 4096


@dataclasses.dataclass(frozen=True)
class Coreset:
    """The measure with mass `weights[i]` at `points[indices[i]]`, heaviest first.

    Both are vectors of at most `size` entries.

    >>> coreset = herd([0.0, 0.0, 0.0, 5.0], lambda a, b: jnp.exp(-((a - b) ** 2)), size=2)
    >>> float(coreset.weights.sum().round(6)), coreset.mmd < 1e-3
    (1.0, True)
    """

    indices: np.ndarray
    weights: np.ndarray
    mmd: float | None
    """The maximum mean discrepancy ‖Σ wᵢk(xᵢ, ·) − μ‖; None if ‖μ‖ is not known."""
    solution: fw.Solution
    """The solve, whose value is ½ mmd², less ½‖μ‖² if that is not known."""


def herd(
    points: Any,
    kernel: Kernel,
    size: int,
    *,
    target: Any = None,
    squared_norm: float | None = None,
    step_size: Any = None,
    **options: Any,
) -> Coreset:
    """Choose and weigh at most `size` of the points, so that their mean embedding is near μ.

    This is Frank-Wolfe on ½‖Σ wᵢk(xᵢ, ·) − μ‖² over the simplex (Bach, Lacoste-Julien and
    Obozinski, 2012). A step evaluates one column of the kernel matrix, and at most `size` columns
    are kept. The embedding of m samples costs n·m evaluations once, in small tiles.

    Args:
        points: The n candidates, along the first axis.
        kernel: `kernel(a, b)` gives a number for two points. It is JAX code, symmetric and
            positive semidefinite.
        size: The most points to choose. There are fewer if they already match the target.
        target: The distribution: samples of it, or its mean embedding as a function
            μ(a) = E k(a, Y). By default the points themselves, at a cost of n²/2 evaluations.
        squared_norm: ‖μ‖² = E k(Y, Y′) for a target that is a function. Only `mmd` needs it.
        step_size: A rule from `fw.steps`, for `size` steps of plain Frank-Wolfe; `OpenLoop(1)` is
            classic herding, with equal weights. By default all weights are optimised at each step.
        **options: Those of `fw.minimize`, such as `history` and `progress`.

    >>> coreset = herd([0.0, 0.0, 0.0, 5.0], lambda a, b: jnp.exp(-((a - b) ** 2)), size=2)
    >>> coreset.indices, coreset.weights.round(3)
    (array([0, 3]), array([0.75, 0.25]))
    """
    points = _as_points(points, "points")
    size = as_count(size, "size")
    _require_number(kernel, "kernel(a, b)", points[0], points[0])
    embedding, squared_norm = _embed(target, squared_norm, points, kernel)

    method: fw.methods.Method
    if step_size is None:
        # A step may add no point, or empty a slot.
        method, steps = _Reweighting(min(size, len(points))), 4 * size
    else:
        method, steps = fw.methods.FrankWolfe(step_size=step_size), size
    # The start is one point already, and the callback looks only after a step.
    options["max_steps"] = options.get("max_steps", steps) if size > 1 else 0
    solution = fw.minimize(
        _discrepancy,
        _Diracs(points, kernel),
        _Measure(jnp.zeros_like(embedding), jnp.zeros_like(embedding)),
        (embedding, squared_norm or 0.0),
        grad=_witness,
        method=method,
        callback=Partial(_has_room, min(size, len(points) + 1)),
        **options,
    )
    if solution.status == fw.Status.NON_FINITE or not np.isfinite(solution.gap):
        raise ValueError("The kernel or the target gave NaN or infinity on these points.")

    weights = np.asarray(solution.x.weights)
    indices = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    mmd = None if squared_norm is None else max(2 * float(solution.value), 0) ** 0.5
    return Coreset(indices, weights[indices], mmd, solution)


class _Measure(NamedTuple):
    """Weights w with their embedding Kw. Both are linear in w, so a step needs no product by K."""

    weights: Array
    embedding: Array


def _discrepancy(x: _Measure, target: Array, squared_norm: Array) -> Array:
    return jnp.sum(x.weights * (x.embedding / 2 - target)) + squared_norm / 2


def _witness(x: _Measure, target: Array, squared_norm: Array) -> _Measure:
    """The gradient along the measures, with all of it on the weights."""
    return _Measure(x.embedding - target, jnp.zeros_like(target))


def _has_room(size: Array, state: fw.State) -> Array:
    return jnp.count_nonzero(state.x.weights) < size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Diracs(fw.lmo.CompactOracle):
    """The measures on the points, for directions such as `_witness` gives. An atom is an index."""

    points: Array
    kernel: Kernel

    def argmin_atom(self, direction: _Measure) -> Array:
        return direction.weights.argmin().astype(jnp.int32)

    def expand(self, atom: Array, like: _Measure) -> _Measure:
        dtype = like.weights.dtype
        column = jax.vmap(self.kernel, (0, None))(self.points, self.points[atom])
        return _Measure(jax.nn.one_hot(atom, len(column), dtype=dtype), column.astype(dtype))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Reweighting(fw.methods.Method):
    """Add the oracle's point, then solve for all the weights with the stored kernel columns."""

    slots: int

    def init(self, problem: fw.methods.Problem, state: fw.State) -> fw.State:
        weights, embedding = state.x
        indices = jnp.full(self.slots, -1, jnp.int32).at[0].set(weights.argmax().astype(jnp.int32))
        columns = jnp.zeros((self.slots, len(weights)), weights.dtype).at[0].set(embedding)
        return state.replace(active_set=None, method_state=(indices, columns))

    def step(self, problem: fw.methods.Problem, state: fw.State) -> fw.State:
        indices, columns = state.method_state
        weights = jnp.where(indices >= 0, state.x.weights[indices], 0)
        slot = jnp.where(indices == state.atom, -2, jnp.where(indices < 0, -1, weights)).argmin()
        indices = indices.at[slot].set(state.atom)
        columns = columns.at[slot].set(problem.vertex(state).embedding)

        filled, target = indices >= 0, problem.objective.args[0][indices]
        gram = jnp.where(filled[None], columns[:, indices], 0)
        prohibitive = 2 * (jnp.abs(gram).max() + jnp.abs(target).max())
        cost = fw.Quadratic(gram, jnp.where(filled, -target, prohibitive))
        best = fw.minimize(cost, fw.lmo.Simplex(), weights, tol=state.gap / 1e4, max_steps=200).x
        best = jnp.where(filled, best, 0)

        spread = jnp.zeros_like(state.x.weights).at[indices].add(best)
        x = _Measure(spread, jnp.matmul(best, columns, precision="highest"))
        state, finite = problem.jump(state, x)
        return problem.consult(state).replace(
            method_state=(indices, columns),
            step_size=jnp.abs(best - weights).max(),
            step_kind=jnp.int32(fw.StepKind.CORRECTION),
            blocked=~finite,
        )


def _embed(
    target: Any, squared_norm: float | None, points: Array, kernel: Kernel
) -> tuple[Array, float | None]:
    """μ at the points, and ‖μ‖²."""
    dtype = points.dtype if jnp.issubdtype(points.dtype, jnp.floating) else float
    if callable(target):
        _require_number(target, "target(a)", points[0])
        return lax.map(target, points, batch_size=256).astype(dtype), squared_norm
    if squared_norm is not None:
        raise ValueError("squared_norm follows from the samples. Leave it out.")
    samples = points if target is None else _as_points(target, "target")
    if samples.shape[1:] != points.shape[1:]:
        raise ValueError(
            f"target has shape {samples.shape} and points {points.shape}. Give samples that are "
            "shaped like the points, or a function."
        )
    own = _row_means(kernel, samples, samples, dtype)
    at_points = own if target is None else _row_means(kernel, points, samples, dtype)
    return at_points, float(own.mean())


def _row_means(kernel: Kernel, rows: Array, columns: Array, dtype: Any) -> Array:
    """The mean of each row of the kernel matrix. Of a symmetric one, only half is evaluated."""
    symmetric = rows is columns
    (left, _), (right, real) = _tiles(rows), _tiles(columns)
    # With the points along the last axis, XLA vectorises across them.
    right, real = jnp.moveaxis(right, 1, -1), real.astype(dtype)
    against_tile = jax.vmap(kernel, (None, -1))

    def add_tile(i: Array, j: Array, sums: Array) -> Array:
        others, counted = right[j], real[j]

        def add_point(down: Array, point: Array) -> tuple[Array, Array]:
            row = against_tile(point, others).astype(dtype) * counted
            return down + row if symmetric else down, row.sum()

        down, across = lax.scan(add_point, jnp.zeros_like(counted), left[i])
        sums = sums.at[i].add(across)
        # Only the last tile has padding, and no tile lies beyond it.
        return sums.at[j].add(jnp.where(i < j, down, 0)) if symmetric else sums

    def add_row(i: Array, sums: Array) -> Array:
        return lax.fori_loop(i if symmetric else 0, len(right), Partial(add_tile, i), sums)

    sums = lax.fori_loop(0, len(left), add_row, jnp.zeros(left.shape[:2], dtype))
    return sums.ravel()[: len(rows)] / len(columns)


def _tiles(points: Array) -> tuple[Array, Array]:
    """The points in groups of equal size, and which of them are no padding."""
    count, tiles = len(points), math.ceil(len(points) / _TILE)
    index = np.arange(tiles * math.ceil(count / tiles)).reshape(tiles, -1)
    return points[index % count], jnp.asarray(index < count)


def _as_points(points: Any, name: str) -> Array:
    as_finite(points, name)
    return jnp.asarray(as_array(points))


def _require_number(function: Any, name: str, *points: Array) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}.")
    shape = jax.eval_shape(lambda *args: jnp.asarray(function(*args)), *points).shape
    if shape != ():
        raise ValueError(f"{name} must give one number for single points, got shape {shape}.")
