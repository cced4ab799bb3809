"""Moves among the nonnegative matrices with given row and column sums, in a diagonal metric.

A move is −weights · (costs − uᵢ − vⱼ), cut off where an entry would turn negative. The prices u
and v that keep the sums solve a system with a graph's Laplacian. Weights that span many orders of
magnitude all but disconnect that graph, so the system is factorised, and damped: prices that the
sums cannot determine stay as they were.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import tree
from jaxfw._kernels.cholesky import inverse_factor
from jaxfw._kernels.tree import matmul

_DAMPING = 0.1  # times the error of the sums, as in the method of Levenberg and Marquardt
_MAX_ROUNDS = 100
_SHORTEST = 2.0**-40  # share of a Newton step
_DRIFT_ULPS = 16  # sums that are off by less are left alone, since to mend them shakes the prices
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

    def largest_share(self, masses: "Sides") -> Array:
        return tree.max_abs(list(map(tree.divide, self, masses)))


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
        length = _step_length(x, weights, last.reduced, fall.spread(), tree.vdot(fall, last.excess))
        fall = tree.scale(length, fall)
        return at(last.reduced + fall.spread(), tree.sub(last.prices, fall), last.rounds + 1)

    prices = _first_prices(x, costs, weights) if prices is None else prices
    first = at(costs - prices.spread(), prices, jnp.int32(0))
    end = lax.while_loop(lambda s: ~s.solved & (s.rounds < _MAX_ROUNDS), improve, first)
    z = jnp.where(end.solved, jnp.maximum(x - weights * end.reduced, 0), x)
    # A sweep of Sinkhorn's iteration keeps rounding from adding up over many steps.
    z *= tree.divide(masses.rows, z.sum(1))[:, None]
    z *= tree.divide(masses.columns, z.sum(0))[None]
    return z, tree.where(tree.all_finite(end.prices), end.prices, prices)


def response(x: Array, weights: Array) -> Callable[[Array], Array]:
    """From a force to the move weights · (force − uᵢ − vⱼ) that keeps the zeros and sums of x."""
    links, fit = jnp.where(x > 0, weights, 0), _price_fitter(x, weights)

    def move(force: Array) -> Array:
        for _ in range(2):  # the second pass takes up what the damping left
            force -= fit(force).spread()
        return links * force

    return move


def _price_fitter(x: Array, weights: Array) -> Callable[[Array], Sides]:
    """From costs to the nearest prices on the support of x, in weighted least squares."""
    links = jnp.where(x > 0, weights, 0)
    damping = tree.scale(tree.epsilon(x) ** (2 / 3), _typical_weights(x, weights))
    solve = _laplacian_solver(links, damping)
    return lambda costs: solve(Sides.sums(links * costs))


def _first_prices(x: Array, costs: Array, weights: Array) -> Sides:
    rows = costs.min(1)
    least = Sides(rows, (costs - rows[:, None]).min(0))
    rest = jnp.minimum(costs - least.spread(), _WILDEST * x.max() / weights)
    return tree.add(least, _price_fitter(x, weights)(rest))


def _typical_weights(x: Array, weights: Array) -> Sides:
    """Those of the entries that carry the mass."""
    return Sides(*map(tree.divide, Sides.sums(x * weights), Sides.sums(x)))


def _laplacian_solver(links: Array, damping: Sides) -> Callable[[Sides], Sides]:
    """From b to the prices p with sums(links · spread(p)) + damping · p = b.

    The rows are eliminated. What remains is put together from positive terms alone.
    """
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


def _step_length(x: Array, weights: Array, reduced: Array, rise: Array, slope: Array) -> Array:
    """Armijo's rule on the dual, whose rise above its tangent is summed without cancellation."""
    before = jnp.maximum(-weights * reduced, -x)

    def too_long(length: Array) -> Array:
        uncut = -weights * (reduced + length * rise)
        after = jnp.maximum(uncut, -x)
        above = ((after - before) ** 2 / 2 + (x + before) * (after - uncut)) / weights
        return (above.sum() > 0.9 * length * slope) & (length > _SHORTEST)

    return lax.while_loop(too_long, lambda length: length / 2, jnp.ones_like(slope))
