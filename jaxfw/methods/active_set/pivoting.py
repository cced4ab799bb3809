"""Keep the active atoms affinely independent (Wirth, Besançon and Pokutta, 2024)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import replace
from jaxfw._core.active_set import ActiveSet
from jaxfw._kernels import select, tree
from jaxfw.methods.active_set.gram import Gram

_MAX_REFINEMENTS = 16  # each wins a digit or more, unless the atoms are all but dependent
_STAGNATION = 0.7  # a residual that keeps this much of its length is a true distance


class Basis(NamedTuple):
    gram: Gram
    """Plain inner products. Systems are solved afresh from them, so no error builds up."""
    independent: Array
    """The slots that are known to be affinely independent."""

    @classmethod
    def empty(cls, active: ActiveSet) -> "Basis":
        return cls(Gram.empty(active), jnp.zeros_like(active.mask))

    def without(self, changed: Array) -> "Basis":
        return Basis(self.gram.without(changed), self.independent & ~changed)


class _Pivots(NamedTuple):
    weights: Array
    independent: Array

    @property
    def new(self) -> Array:
        return (self.weights > 0) & ~self.independent


class _Refinement(NamedTuple):
    shift: Array
    error: Array
    goes_on: Array
    number: Array


def pivoted(active: ActiveSet, basis: Basis, lmo: Any) -> tuple[ActiveSet, Basis]:
    """Let each new atom that depends on the others take the place of one. x does not move.

    for each new atom v:
        r ← a dependence Σ rᵢvᵢ = 0, Σ rᵢ = 0 with r(v) = −1, if there is one
        θ ← min wᵢ / rᵢ over rᵢ > 0,  w ← w − θr, which drops an atom
    """
    gram = basis.gram.covering(active.mask, active, lmo, lambda vertex: vertex)

    def pivot(last: _Pivots) -> _Pivots:
        v, here = select.first_true(last.new), replace(active, weights=last.weights)
        r = _dependence(active, gram, lmo, last.independent, v)
        theta = here.room(r).min()
        weights = here.shifted(r, jnp.where(jnp.isfinite(theta), theta, 0)).weights
        return _Pivots(weights, last.independent.at[v].set(True) & (weights > 0))

    start = _Pivots(active.weights, basis.independent & active.mask)
    end = lax.while_loop(lambda last: last.new.any(), pivot, start)
    active = replace(active, weights=end.weights)

    # Rounding can hide a dependence among nearly dependent atoms; the bound must hold even then.
    bound = tree.dimension(active.anchor) + 1
    merges = (active.size > bound) & (jnp.arange(len(end.weights)) == active.capacity)
    active = lax.while_loop(lambda a: a.size > bound, lambda a: _merge_lightest(a, lmo), active)
    return active, Basis(gram, end.independent).without(merges)


def _merge_lightest(active: ActiveSet, lmo: Any) -> ActiveSet:
    """The set with its lightest atom merged into the anchor."""
    weights = active.weights
    slot = select.argmin(jnp.where(weights[:-1] > 0, weights[:-1], jnp.inf))
    total = weights[-1] + weights[slot]
    towards = tree.sub(active.vertex(lmo, slot), active.anchor)
    anchor = tree.add_scaled(active.anchor, weights[slot] / total, towards)
    return replace(active, weights=weights.at[slot].set(0).at[-1].set(total), anchor=anchor)


def _dependence(active: ActiveSet, gram: Gram, lmo: Any, others: Array, slot: Array) -> Array:
    """A shift r with Σr = 0, Σ rᵢvᵢ = 0 and −1 in this slot, or zeros if there is none.

    It projects the slot's point onto the affine hull of the others. The residuals come from the
    vertices themselves, which wins back the digits that the Gram matrix loses.
    """
    eps = tree.epsilon(active.anchor)
    lengths = jnp.sqrt(jnp.abs(jnp.diagonal(gram.products)))

    def vanishes(shift: Array, error: Array) -> Array:
        rounding_of_the_sum = 4 * eps * tree.vdot(jnp.abs(shift), lengths)
        return error <= rounding_of_the_sum

    def refine(last: _Refinement) -> _Refinement:
        residual = active.combine(lmo, last.shift)
        error = tree.norm(residual)
        goes_on = (error < _STAGNATION * last.error) & ~vanishes(last.shift, error)
        change = lax.cond(
            goes_on,
            lambda: gram.newton_shift(others, active.scores(lmo, residual)),
            lambda: jnp.zeros_like(last.shift),
        )
        return _Refinement(last.shift - change, error, goes_on, last.number + 1)

    first = active.unit(select.first_true(others)) - active.unit(slot)
    start = _Refinement(first, jnp.array(jnp.inf, first.dtype), others.any(), jnp.int32(0))
    end = lax.while_loop(lambda r: r.goes_on & (r.number < _MAX_REFINEMENTS), refine, start)
    # An atom whose coefficient is only noise must not be the one to leave.
    noise = eps**0.75 * jnp.abs(end.shift).max()
    return jnp.where(vanishes(end.shift, end.error) & (jnp.abs(end.shift) > noise), end.shift, 0)
