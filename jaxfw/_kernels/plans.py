"""Moves among the nonnegative matrices with given row and column sums, in a diagonal metric.

A move is −weights · (costs − uᵢ − vⱼ), cut off where an entry would turn negative. The prices u
and v that keep the sums solve a system with a graph's Laplacian. Weights that span many orders of
magnitude all but disconnect that graph, so the system is factorised, and damped: prices that the
sums cannot determine stay as they were.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfw._kernels import tree
from jaxfw._kernels.cholesky import inverse_factor
from jaxfw._kernels.tree import matmul

_DAMPING = 0.1  # times the error of the sums, as in the method of Levenberg and Marquardt
_MAX_ROUNDS = 100
_SHORTEST = 2.0**-40  # share of a Newton step
_DRIFT_ULPS = 16  # sums that are off by less are left alone, since to mend them shakes the prices
_PASSES = 3  # of a solve for a derivative: each takes up what the damping left
_WILDEST = 1e3  # a cost that would move its entry by more times its size says nothing of prices


class Sides(NamedTuple):
    """A number for each row, and one for each column."""

    rows: Array
    columns: Array

    @classmethod
    def sums(cls, matrix: Array) -> "Sides":
        return cls(matrix.sum(1), matrix.sum(0))

    def spread(self) -> Array:
        """The matrix uᵢ + vⱼ."""
        return self.rows[:, None] + self.columns[None]

    def swapped(self) -> "Sides":
        """Those of the transpose."""
        return Sides(self.columns, self.rows)

    def largest(self) -> Array:
        return jnp.abs(jnp.concatenate(self)).max()

    def largest_share(self, masses: "Sides") -> Array:
        return Sides(*map(tree.divide, self, masses)).largest()


def room(masses: Sides) -> Array:
    """The most that each entry can hold."""
    return jnp.minimum(masses.rows[:, None], masses.columns[None])


def rescaled(x: Array, masses: Sides) -> Array:
    """After a sweep of Sinkhorn's iteration, which keeps rounding from adding up in the sums."""
    x *= tree.divide(masses.rows, x.sum(1))[:, None]
    return x * tree.divide(masses.columns, x.sum(0))[None]


def best_prices(costs: Array, column_prices: Array, masses: Sides) -> Sides:
    """The highest nearby prices with uᵢ + vⱼ ≤ costs. No plan is cheaper than ⟨prices, masses⟩."""
    # A line without mass binds nobody, unless all are so.
    binds = Sides(*(side >= jnp.minimum(side.max(), jnp.finfo(side.dtype).tiny) for side in masses))
    rows = (costs - jnp.where(binds.columns, column_prices, -jnp.inf)[None]).min(1)
    return Sides(rows, (costs - jnp.where(binds.rows, rows, -jnp.inf)[:, None]).min(0))


class _Newton(NamedTuple):
    reduced: Array
    """The costs less the prices. To keep it, and not the costs, keeps its small entries exact."""
    prices: Sides
    excess: Sides
    error: Array
    solved: Array
    rounds: Array


def step(
    x: Array, costs: Array, weights: Array, masses: Sides, prices: Sides | None
) -> tuple[Array, Sides]:
    """The plan z that minimises ⟨costs, z⟩ + Σ (z − x)² / 2 weights, and its prices.

    Newton's method starts from the prices, if there are any. Should it fail, z is the plan x.
    """
    eps, typical = tree.epsilon(x), _typical_weights(x, weights)
    drift = tree.sub(Sides.sums(x), masses)
    drift = tree.scale(drift.largest_share(masses) > _DRIFT_ULPS * eps, drift)

    def at(reduced: Array, prices: Sides, rounds: Array) -> _Newton:
        move = jnp.maximum(-weights * reduced, -x)
        excess = tree.add(Sides.sums(move), drift)
        error, size = (s.largest_share(masses) for s in (excess, Sides.sums(jnp.abs(move))))
        return _Newton(reduced, prices, excess, error, error <= eps * (0.5 + 4 * size), rounds)

    def improve(last: _Newton) -> _Newton:
        links = jnp.where(weights * last.reduced < x, weights, 0)
        damping = tree.scale(_DAMPING * jnp.minimum(last.error, 1), typical)
        fall = _laplacian_solver(links, damping)(last.excess)
        length = step_length(x, weights, last.reduced, fall, tree.vdot(fall, last.excess))
        fall = tree.scale(length, fall)
        return at(last.reduced + fall.spread(), tree.sub(last.prices, fall), last.rounds + 1)

    prices = _first_prices(x, costs, weights) if prices is None else prices
    first = at(costs - prices.spread(), prices, jnp.int32(0))
    end = lax.while_loop(lambda s: ~s.solved & (s.rounds < _MAX_ROUNDS), improve, first)
    z = jnp.where(end.solved, jnp.maximum(x - weights * end.reduced, 0), x)
    return rescaled(z, masses), tree.where(tree.all_finite(end.prices), end.prices, prices)


def response(x: Array, weights: Array) -> Callable[[Array], Array]:
    """From a force to the move weights · (force − uᵢ − vⱼ) that keeps the zeros and sums of x."""
    links, fit = jnp.where(x > 0, weights, 0), _price_fitter(x, weights)

    def move(force: Array) -> Array:
        for _ in range(2):  # the second pass takes up what the damping left
            force -= fit(force).spread()
        return links * force

    return move


@jax.custom_jvp
def following(x: Array, masses: Sides, reduced: Array, weights: Any) -> Array:
    """The plan x, with its derivative by the masses. Off its support it has these reduced costs."""
    return x


def _following_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, (move, change, *_) = following(*primals), tangents
    move = jnp.zeros_like(x) if isinstance(move, SymbolicZero) else move
    if all(isinstance(side, SymbolicZero) for side in change):
        return x, move
    change = Sides(
        *(jnp.zeros(s.shape, s.dtype) if isinstance(s, SymbolicZero) else s for s in change)
    )
    plan, masses, reduced, weights = lax.stop_gradient(primals)
    links = jnp.where(_connected(plan > 0, reduced, masses), weights, 0).astype(x.dtype)
    solve = _laplacian_solver(links, tree.scale(tree.epsilon(x), Sides.sums(links)))
    for _ in range(_PASSES):
        part = links * solve(change).spread()
        move, change = move + part, tree.sub(change, Sides.sums(part))
    return x, move


following.defjvp(_following_jvp, symbolic_zeros=True)


def _connected(support: Array, reduced: Array, masses: Sides) -> Array:
    """The support, and the entries by which mass would pass between its separate parts.

    These are the shortest paths from one row, by the method of Bellman and Ford. So the prices
    that fit the result are optimal ones, also for a degenerate plan.
    """
    is_open, far = masses.columns[None] > 0, jnp.inf
    lengths = jnp.where(support | (is_open & (reduced < 0)), 0, reduced)

    def to_columns(rows: Array) -> Array:
        return rows[:, None] + lengths

    def relax(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = carry[0], to_columns(carry[0]).min(0)
        nearer = jnp.minimum(rows, jnp.where(support, columns[None], far).min(1))
        return nearer, jnp.any(nearer < rows)

    root = jnp.full_like(masses.rows, far).at[jnp.argmax(masses.rows)].set(0)
    rows, _ = lax.while_loop(lambda carry: carry[1], relax, (root, jnp.array(True)))
    columns = to_columns(rows).min(0)
    # A row without mass hangs on the column that it would serve first.
    first = jnp.where(is_open, reduced - columns[None], far)
    hangs = (rows == far)[:, None] & (first == first.min(1, keepdims=True))
    return support | (to_columns(rows) == columns[None]) | hangs


def _price_fitter(x: Array, weights: Array) -> Callable[[Array], Sides]:
    """From costs to the nearest prices on the support of x, in weighted least squares."""
    links = jnp.where(x > 0, weights, 0)
    damping = tree.scale(tree.epsilon(x) ** (2 / 3), _typical_weights(x, weights))
    solve = _laplacian_solver(links, damping)
    return lambda costs: solve(Sides.sums(links * costs))


def _first_prices(x: Array, costs: Array, weights: Array) -> Sides:
    rows = costs.min(1)
    least = Sides(rows, (costs - rows[:, None]).min(0))
    rest = jnp.minimum(costs - least.spread(), tree.divide(_WILDEST * x.max(), weights))
    return tree.add(least, _price_fitter(x, weights)(rest))


def _typical_weights(x: Array, weights: Array) -> Sides:
    """Those of the entries that carry the mass."""
    return Sides(*map(tree.divide, Sides.sums(x * weights), Sides.sums(x)))


def _laplacian_solver(links: Array, damping: Sides) -> Callable[[Sides], Sides]:
    """From b to the prices p with sums(links · spread(p)) + damping · p = b.

    The longer side is eliminated. What remains is put together from positive terms alone.
    """
    if links.shape[0] < links.shape[1]:
        transposed = _laplacian_solver(links.T, damping.swapped())
        return lambda b: transposed(b.swapped()).swapped()
    per_row = tree.divide(1, links.sum(1) + damping.rows)
    shares, identity = per_row[:, None] * links, jnp.eye(links.shape[1], dtype=links.dtype)
    between = matmul(shares.T, links) * (1 - identity)
    diagonal = between.sum(1) + damping.columns + matmul(damping.rows, shares)
    scale = tree.divide(1, jnp.sqrt(diagonal))
    ridge = 4 * tree.epsilon(links) * len(identity) ** 0.5  # the rounding of the factorisation
    factor = inverse_factor((1 + ridge) * identity - scale[:, None] * between * scale[None])
    factor *= scale[None]

    def solve(b: Sides) -> Sides:
        columns = matmul(matmul(factor, b.columns - matmul(b.rows, shares)), factor)
        return Sides(per_row * b.rows - matmul(shares, columns), columns)

    return solve


def step_length(x: Any, weights: Any, reduced: Array, fall: Sides, slope: Array) -> Array:
    """Armijo's rule on the dual, whose rise above its tangent is summed without cancellation."""

    def too_long(length: Array) -> Array:
        before = jnp.maximum(-weights * reduced, -x)
        uncut = -weights * (reduced + tree.scale(length, fall).spread())
        after = jnp.maximum(uncut, -x)
        above = tree.divide((after - before) ** 2 / 2 + (x + before) * (after - uncut), weights)
        # XLA fuses a plain sum with all of the above, into a kernel that takes twice as long.
        rise = matmul(above, jnp.ones_like(above[0])).sum()
        return (rise > 0.9 * length * slope) & (length > _SHORTEST)

    return lax.while_loop(too_long, lambda length: length / 2, jnp.ones_like(slope))
