"""Polytopes that share out a budget: the simplices, the ℓ1 ball and the K-sparse polytope.

Each is {0 ≤ sᵢ ≤ radius, Σsᵢ ≤ k · radius} in the sizes s = x, or s = |x| if it is signed; some
must spend the whole budget. A vertex gives `radius` to at most k entries, so an atom is k indices
and k signs.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._kernels import norms, pegging, select, tree
from jaxfw._kernels.reductions import together
from jaxfw._kernels.threshold import onto_capped_simplex, onto_simplex
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import CompactOracle, face_slack, feasibility_slack
from jaxfw.lmo.inputs import only_if
from jaxfw.lmo.lines import Lines

_MAX_NEWTON_ROUNDS = 64
_SUM_ROUNDING = 8  # a long sum carries more rounding than one entry


class Picks(NamedTuple):
    """An atom: the vertex is radius · sign at each entry. Both have shape (rows, k)."""

    entry: Array
    sign: Array


class Face(NamedTuple):
    """The constraints that are tight at a point."""

    empty: Array
    full: Array
    spent: Array


class _Shortening(NamedTuple):
    step: Array
    overspent: Array
    rounds: int = 0


class BudgetPolytope(Lines, CompactOracle):
    """The geometry that the family shares. It acts on rows, each with a budget of its own."""

    k: int
    signed: ClassVar[bool] = False
    spends_all: ClassVar[bool] = False

    def validate(self, x: Tree) -> None:
        super().validate(x)
        name = type(self).__name__
        if not self.signed:
            checks.require_real(x, name)
        if self.k > tree.size(x):
            raise ValueError(
                f"{name} has k = {self.k}, but the variable has only {tree.size(x)} entries. "
                f"Use k <= {tree.size(x)}."
            )

    def contains(self, x: Tree) -> Array:
        x = tree.as_inexact(x)
        sizes, radius = self._sizes(self.rows(x)), self.radius_for(x)
        slack = feasibility_slack(x) * radius  # the size of the terms wherever it matters
        unspent = self.k * radius - sizes.sum(-1, keepdims=True)
        within = jnp.all(sizes >= 0) & jnp.all(sizes <= radius + slack)
        overshoot = jnp.abs(unspent) if self.spends_all else -unspent
        return within & jnp.all(overshoot <= self.k * slack)

    # Atoms

    def argmin_atom(self, direction: Tree) -> Picks:
        costs = self.rows(direction)
        return self._picks(costs, select.largest(self._gains(costs), self.k))

    def best_atoms(self, direction: Tree, count: int) -> Picks:
        costs = self.rows(direction)
        if self.k > 1 or len(costs) > 1:
            return tree.take(self.argmin_atom(direction), None)
        best = select.largest(self._gains(costs[0]), min(count, costs.size))
        return jax.vmap(lambda index: self._picks(costs, index))(best[:, None, None])

    def expand(self, atom: Picks, like: Tree) -> Tree:
        if self.k > 1:
            one = jnp.ones(1, tree.real_dtype(like))
            return self.combine(tree.take(atom, None), one, like)
        # A comparison fuses into its consumer and shards; a scatter does neither.
        rows = self.rows(like)
        chosen = jax.lax.broadcasted_iota(jnp.int32, rows.shape, 1) == atom.entry
        return self.from_rows(jnp.where(chosen, self._entries(atom, rows), 0), like)

    def scores(self, atoms: Picks, direction: Tree) -> Array:
        costs = self.rows(direction)
        picked = costs.at[_row_numbers(atoms), atoms.entry].get(mode="promise_in_bounds")
        return jnp.real(jnp.conj(picked) * self._entries(atoms, costs)).sum((1, 2))

    def combine(self, atoms: Picks, weights: Array, like: Tree) -> Tree:
        rows = jnp.zeros_like(self.rows(like))
        entries = weights.astype(rows.dtype)[:, None, None] * self._entries(atoms, rows)
        return self.from_rows(rows.at[_row_numbers(atoms), atoms.entry].add(entries), like)

    # Working sets

    @property
    def _treats_entries_alike(self) -> bool:
        has_arrays = any(jnp.ndim(value) for value in jax.tree.leaves(vars(self)))
        return getattr(self, "axis", None) is None and not has_arrays

    @only_if("_treats_entries_alike")
    def vertex_entries(self) -> int:
        return self.k

    def entry_gains(self, direction: Array) -> Array:
        return self._gains(direction)

    # Faces

    def argmin_in_face(self, direction: Tree, x: Tree) -> Tree:
        direction, x = tree.as_inexact((direction, x))
        costs, rows = self.rows(direction), self.rows(x)
        checks.require_real(x, f"A face of {type(self).__name__}")
        empty, full, spent = self._face(rows)
        # With the budget spent, an entry keeps its sign and a zero stays zero.
        signs = jnp.where(spent | full, jnp.sign(rows), self._best_signs(costs))
        gains = jnp.where(full, jnp.inf, jnp.where(empty, -jnp.inf, -signs * costs))
        index = select.largest(gains, self.k)
        signs = jnp.take_along_axis(jnp.where(empty, 0, signs), index, -1)
        return self.expand(Picks(index, signs), x)

    def max_step(self, x: Tree, direction: Tree) -> Array:
        x, direction = tree.as_inexact((x, direction))
        rows, rates, radius = self.rows(x), -self.rows(direction), self.radius_for(x)
        room = jnp.where(rates > 0, radius - rows, rows + radius if self.signed else rows)
        longest = tree.divide(jnp.maximum(room, 0), jnp.abs(rates), jnp.inf).min()
        return longest if self.spends_all else self._within_budget(rows, rates, longest)

    def snap(self, x: Tree) -> Tree:
        rows, radius = self.rows(x), self.radius_for(x)
        sizes, slack = self._sizes(rows), face_slack(x)
        rows = jnp.where(sizes >= radius - slack * radius, jnp.sign(rows) * radius, rows)
        # An entry that cancels keeps the rounding of what x spends, however large the budget is.
        spent = radius if self.spends_all else sizes.max(-1, keepdims=True)
        return self.from_rows(jnp.where(sizes <= slack * spent, 0, rows), x)

    def project(self, y: Tree) -> Tree:
        return self.project_from(None, tree.as_inexact(y))

    def project_from(self, x: Tree, y: Tree) -> Tree:
        rows = self.rows(y)
        supports = None if x is None else self.rows(x) != 0

        def spend_all(sizes: Array, radius: Array, support: Array | None) -> Array:
            if self.k == 1:
                return onto_simplex(sizes, radius, support)
            return onto_capped_simplex(sizes, self.k * radius, radius)

        def share_out(sizes: Array, radius: Array, support: Array | None) -> Array:
            if self.spends_all:
                return spend_all(sizes, radius, support)
            capped = jnp.where(sizes < 0, 0, sizes)
            if self.k > 1:  # otherwise the budget implies the cap
                capped = jnp.where(capped > radius, radius, capped)
            over = capped.sum() > self.k * radius
            return jax.lax.cond(over, lambda: spend_all(sizes, radius, support), lambda: capped)

        signs = self._signs(rows)
        sizes = jnp.real(jnp.conj(signs) * rows)
        if len(sizes) == 1:
            sizes = share_out(*tree.take((sizes, self._radii(rows), supports), 0))[None]
        else:
            sizes = jax.vmap(share_out)(sizes, self._radii(rows), supports)
        return self.from_rows(signs * sizes.astype(rows.dtype), y)

    def tangent(self, x: Tree, direction: Tree) -> Tree:
        rows = self.rows(x)
        empty, full, spent = self._face(rows)
        free = ~empty if self.k == 1 else ~empty & ~full  # one unit's budget implies the cap
        moves, signs = self.rows(direction), self._signs(rows)
        spending = jnp.where(free, jnp.real(jnp.conj(signs) * moves), 0)
        share = tree.divide(*together([spending, free.astype(spending.dtype)], axis=1))[:, None]
        moves -= jnp.where(spent, share, 0).astype(moves.dtype) * signs
        return self.from_rows(jnp.where(free, moves, 0), x)

    # Steps in a diagonal metric

    def widths(self, like: Tree) -> Tree:
        radius = self.radius_for(like)
        if not radius.ndim:
            return radius
        return self.from_rows(jnp.broadcast_to(radius, self.rows(like).shape), like)

    def metric_step(
        self, x: Tree, direction: Tree, weights: Tree, prices: None = None
    ) -> tuple[Tree, None]:
        rows, costs, rates = map(self.rows, (x, direction, weights))
        signs, radii = self._signs(rows - rates * costs), self._radii(rows)[:, None]
        cap = radii if self.k > 1 else None  # one unit's budget implies the cap
        sizes = pegging.share_out(
            signs * rows, signs * costs, rates, self.k * radii, cap, self.spends_all
        )
        return self.from_rows(signs * sizes, x), None

    def metric_tangent(self, x: Tree, weights: Tree) -> Callable[[Tree], Tree]:
        rows = self.rows(x)
        (empty, full, spent), signs = self._face(rows), self._signs(rows)
        rates = jnp.where(empty if self.k == 1 else empty | full, 0, self.rows(weights))

        def move(force: Tree) -> Tree:
            net = pegging.less_mean(signs * self.rows(force), jnp.where(spent, rates, 0))
            return self.from_rows(signs * rates * net, x)

        return move

    def _face(self, rows: Array) -> Face:
        sizes, radius = self._sizes(rows), self.radius_for(rows)
        unspent = self.k * radius - sizes.sum(-1, keepdims=True)
        spent = unspent <= _SUM_ROUNDING * face_slack(rows) * self.k * radius
        spent = jnp.ones_like(spent) if self.spends_all else spent
        empty = (sizes <= 0) & (spent | (not self.signed))
        return Face(empty, (sizes >= radius * (1 - face_slack(rows))) & ~empty, spent)

    def _within_budget(self, rows: Array, rates: Array, longest: Array) -> Array:
        """Newton's method from above on the convex, piecewise linear spending along the ray."""
        budget = self.k * self._radii(rows)
        allowed = jnp.maximum(budget, self._sizes(rows).sum(-1)) * (1 + face_slack(rows))

        def shorten(last: _Shortening) -> _Shortening:
            ends = rows + last.step * rates
            spending, slope = self._sizes(ends).sum(-1), (self._signs(ends) * rates).sum(-1)
            cut = jnp.where(spending > allowed, tree.divide(spending - budget, slope), 0).max()
            overspent = (cut > 0) & (last.step > 0)
            return _Shortening(jnp.maximum(last.step - cut, 0), overspent, last.rounds + 1)

        bounded = jnp.isfinite(longest)
        found = jax.lax.while_loop(
            lambda last: last.overspent & (last.rounds < _MAX_NEWTON_ROUNDS),
            shorten,
            _Shortening(jnp.where(bounded, longest, 0), bounded),
        )
        return jnp.where(bounded, found.step, jnp.inf)

    # Signed and unsigned members differ only below.

    def _sizes(self, rows: Array) -> Array:
        return jnp.abs(rows) if self.signed else rows

    def _signs(self, rows: Array) -> Array:
        """Unit numbers with rows = signs · sizes."""
        return norms.signs(rows) if self.signed else jnp.ones_like(rows)

    def _gains(self, costs: Array) -> Array:
        return jnp.abs(costs) if self.signed else -costs

    def _best_signs(self, costs: Array) -> Array:
        if self.signed or self.spends_all:
            return self._signs(-costs)
        return (costs < 0).astype(costs.dtype)

    def _picks(self, costs: Array, index: Array) -> Picks:
        """One canonical atom for each vertex, so that equal vertices compare equal."""
        signs = self._best_signs(jnp.take_along_axis(costs, index, -1))
        signs = signs if jnp.iscomplexobj(signs) else signs.astype(jnp.int8)
        index = jnp.where(signs == 0, 0, index)
        if self.k == 1:
            return Picks(index, signs)
        order = select.largest(-index.astype(jnp.float32), self.k)
        return Picks(jnp.take_along_axis(index, order, -1), jnp.take_along_axis(signs, order, -1))

    def _entries(self, atoms: Picks, rows: Array) -> Array:
        radius = jnp.broadcast_to(self.radius_for(rows), atoms.sign.shape)
        return radius.astype(rows.dtype) * atoms.sign.astype(rows.dtype)


def _row_numbers(atoms: Picks) -> Array:
    return jax.lax.broadcasted_iota(jnp.int32, atoms.entry.shape, 1)
