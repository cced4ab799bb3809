"""The linear assignment problem, by shortest augmenting paths from any prices and matching.

Each column has a price, and a row wants a column of least cost − price. A perfect matching in which
every row has what it wants is optimal. Good prices leave little to search for.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import select

_FREE = -1
_TIE_ROUNDING = 8


class PricedColumns(NamedTuple):
    """Row i takes `columns[i]`; `prices` prove that no permutation is cheaper."""

    columns: Array
    prices: Array


def cold_start(n: int, dtype: jnp.dtype) -> PricedColumns:
    return PricedColumns(jnp.arange(n, dtype=jnp.int32), jnp.zeros(n, dtype))


def solve(costs: Array, start: PricedColumns) -> PricedColumns:
    """A cheapest permutation for square, finite costs; some permutation for any others."""
    costs, start = lax.stop_gradient((jnp.where(jnp.isfinite(costs), costs, 0), start))
    # Two best responses bring stale prices to the scale of these costs.
    prices = start.prices - start.prices.max()
    prices = (costs - (costs - prices[None]).min(1, keepdims=True)).min(0)
    reduced = costs - prices[None]
    least = reduced.min(1)
    tie = _TIE_ROUNDING * jnp.finfo(costs.dtype).eps * (abs(least).max() + abs(prices).max())
    columns, owners = _match_greedily(reduced <= least[:, None] + tie, start.columns)

    def augment(_: Array, carry: tuple) -> tuple:
        columns, owners, prices = carry
        end, parents, prices = _shortest_path(costs, prices, owners, jnp.argmin(columns), tie)
        return *_flip_path(columns, owners, parents, end), prices

    unmatched = jnp.sum(columns == _FREE, dtype=jnp.int32)
    columns, _, prices = lax.fori_loop(jnp.int32(0), unmatched, augment, (columns, owners, prices))
    return PricedColumns(columns, prices)


def lower_bound(costs: Array, prices: Array) -> Array:
    """No permutation costs less, whatever the prices."""
    return (costs - prices[None]).min(1).sum() + prices.sum()


def regret(costs: Array, assignment: PricedColumns) -> Array:
    """A bound on how much more than the cheapest permutation this one costs."""
    reduced = costs - assignment.prices[None]
    return (
        jnp.take_along_axis(reduced, assignment.columns[:, None], 1)[:, 0] - reduced.min(1)
    ).sum()


def _match_greedily(wanted: Array, previous: Array) -> tuple[Array, Array]:
    """Free rows all ask for a free column they want, until none gets one."""
    n = len(wanted)
    index = jnp.arange(n, dtype=jnp.int32)
    # Counting from its previous column keeps a row's match, and spreads tied rows out.
    offset = index[None] - previous[:, None]
    rank = jnp.where(wanted, jnp.where(offset < 0, offset + n, offset), n)

    def ask(carry: tuple) -> tuple:
        columns, owners, _ = carry
        best = jnp.where(owners[None] == _FREE, rank, n).min(1)
        asked = jnp.where((columns == _FREE) & (best < n), (previous + best) % n, n)
        owners = owners.at[asked].max(index, mode="drop")
        won = owners.at[asked].get(mode="fill", fill_value=_FREE) == index
        return jnp.where(won, asked, columns), owners, won.any()

    nobody = jnp.full_like(previous, _FREE)
    return lax.while_loop(lambda carry: carry[2], ask, (nobody, nobody, jnp.array(True)))[:2]


def _shortest_path(
    costs: Array, prices: Array, owners: Array, root: Array, tie: Array
) -> tuple[Array, Array, Array]:
    """Dijkstra from a free row to a free column: that column, each column's parent, new prices."""
    index = jnp.arange(len(costs), dtype=jnp.int32)
    # A free column wins a tie, which ends the search at once on degenerate costs.
    bonus = jnp.where(owners == _FREE, tie, 0)
    largest = jnp.finfo(costs.dtype).max

    def nearest(distances: Array, scanned: Array) -> Array:
        # Capping the keys keeps a scanned column from coming up twice, even after an overflow.
        keys = jnp.where(scanned, jnp.inf, jnp.fmin(distances - bonus, largest))
        return lax.argmin(keys, 0, jnp.int32)

    def scan(carry: tuple) -> tuple:
        column, distances, parents, scanned, rounds = carry
        row = select.at(owners, column)
        reduced = select.at(costs, row) - prices
        through = reduced + (select.at(distances, column) - select.at(reduced, column))
        scanned = scanned | (index == column)
        shorter = (through < distances) & ~scanned
        distances = jnp.where(shorter, through, distances)
        parents = jnp.where(shorter, row, parents)
        return nearest(distances, scanned), distances, parents, scanned, rounds + 1

    def unfinished(carry: tuple) -> Array:
        # Under vmap this also runs for a finished problem, which has no free column.
        return (select.at(owners, carry[0]) != _FREE) & (carry[-1] < len(costs))

    distances, scanned = select.at(costs, root) - prices, jnp.zeros_like(owners, bool)
    start = nearest(distances, scanned), distances, jnp.full_like(owners, root), scanned, 0
    end, distances, parents, scanned, _ = lax.while_loop(unfinished, scan, start)
    return end, parents, jnp.where(scanned, prices + (distances - distances[end]), prices)


def _flip_path(columns: Array, owners: Array, parents: Array, end: Array) -> tuple[Array, Array]:
    """Each row on the path takes the column it led to."""

    def hand_over(carry: tuple) -> tuple:
        column, owners, rounds = carry
        row = select.at(parents, column)
        return (
            select.at(columns, row),
            lax.dynamic_update_index_in_dim(owners, row, column, 0),
            rounds + 1,
        )

    _, owners, _ = lax.while_loop(
        lambda carry: (carry[0] != _FREE) & (carry[2] < len(columns)), hand_over, (end, owners, 0)
    )
    index = jnp.arange(len(owners), dtype=jnp.int32)
    return columns.at[owners].set(index, mode="drop", wrap_negative_indices=False), owners
