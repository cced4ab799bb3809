"""Sharing out a budget at a separable quadratic cost, for weights of any range.

Each row is s = clip(start − weights · (costs + θ), 0, cap), with the θ at which Σs = total. The
search is the pegging method of Bitran and Hax (1981): solve without the bounds, fix the entries
that are sure to end on one, and repeat. It needs no bracket, which weights that span forty orders
of magnitude would make useless.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import tree
from jaxfw._kernels.reductions import together


class _Pegs(NamedTuple):
    free: Array
    full: Array
    shares: Array
    """Of the free entries, before they are clipped."""
    changed: Array


def share_out(
    start: Array, costs: Array, weights: Array, total: Array, cap: Array | None, spends_all: bool
) -> Array:
    """The shares of each row. `total` and `cap` are columns, and only they have derivatives.

    Unless it `spends_all`, a row may keep a part of its total.
    """
    start, costs, weights = lax.stop_gradient((start, costs, weights))
    pegs = _search(start, costs, weights, *lax.stop_gradient((total, cap)))
    shares = jnp.where(pegs.free, pegs.shares, 0 if cap is None else jnp.where(pegs.full, cap, 0))
    unpriced = _clip(start - weights * costs, cap)
    # The last Newton step is taken on the shares, in plain sums, where derivatives see it.
    rates = jnp.where(pegs.free, weights, 0)
    spent, rate, demand = (rows.sum(-1, keepdims=True) for rows in (shares, rates, unpriced))
    shares = _clip(shares - tree.divide(rates, rate) * (spent - total), cap)
    return shares if spends_all else jnp.where(demand > total, shares, unpriced)


def less_mean(values: Array, weights: Array) -> Array:
    """Each row less its weighted mean, to the precision that the largest weight calls for."""
    shares = tree.divide(weights, weights.sum(-1, keepdims=True))
    for _ in range(2):
        values -= (shares * values).sum(-1, keepdims=True)
    return values


def _search(start: Array, costs: Array, weights: Array, total: Array, cap: Array | None) -> _Pegs:
    def unclipped(free: Array, left: Array) -> Array:
        rates = jnp.where(free, weights, 0)
        # Costs count from their mean, or a large weight would magnify their rounding.
        reduced = costs - tree.divide(*_sums(rates * costs, rates))
        spent, rate = _sums(jnp.where(free, start - weights * reduced, 0), rates)
        return start - weights * (reduced + tree.divide(spent - left, rate))

    def peg_at_zero(last: _Pegs) -> _Pegs:
        shares = unclipped(last.free, total)
        free = last.free & (shares > 0)
        return _Pegs(free, last.full, shares, jnp.any(free != last.free))

    def peg_at_either_bound(cap: Array, last: _Pegs) -> _Pegs:
        left = total - cap * last.full.sum(-1, keepdims=True, dtype=total.dtype)
        shares = unclipped(last.free, left)
        # If θ must rise, the entries below zero stay there; else those above the cap do.
        rises = _sums(jnp.where(last.free, _clip(shares, cap), 0))[0] >= left
        pegged = last.free & jnp.where(rises, shares <= 0, shares > cap)
        return _Pegs(last.free & ~pegged, last.full | (pegged & ~rises), shares, pegged.any())

    free = jnp.ones_like(start, bool)
    if cap is None:
        # The θ of any support is too low, and that of the start's is seldom far off.
        support = (start > 0) | ~jnp.any(start > 0, -1, keepdims=True)
        free = unclipped(support, total) >= 0
    first = _Pegs(free, jnp.zeros_like(free), start, jnp.array(True))
    peg = peg_at_zero if cap is None else functools.partial(peg_at_either_bound, cap)
    return lax.while_loop(lambda pegs: pegs.changed, peg, first)


def _sums(*rows: Array) -> list[Array]:
    return [total[:, None] for total in together(rows, axis=1)]


def _clip(shares: Array, cap: Array | None) -> Array:
    shares = jnp.where(shares < 0, 0, shares)
    return shares if cap is None else jnp.where(shares > cap, cap, shares)
