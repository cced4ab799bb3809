"""Keep the active atoms affinely independent (Wirth, Besançon and Pokutta, 2024)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import replace
from jaxfw._core.active_set import ActiveSet
from jaxfw._kernels import select, tree
from jaxfw.methods.active_set.gram import Gram

_MAX_REFINEMENTS = 16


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


def pivoted(active: ActiveSet, basis: Basis, lmo: Any) -> tuple[ActiveSet, Basis]:
    """Let each new atom that depends on the others take the place of one. x does not move."""
    gram = basis.gram.covering(active.mask, active, lmo, lambda vertex: vertex)

    def examine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, independent = carry
        slot = select.first_true((weights > 0) & ~independent)
        shift = _dependence(active, gram, lmo, independent, slot)
        here = replace(active, weights=weights)
        size = here.room(shift).min()
        weights = here.shifted(shift, jnp.where(jnp.isfinite(size), size, 0)).weights
        return weights, independent.at[slot].set(True) & (weights > 0)

    weights, independent = lax.while_loop(
        lambda carry: jnp.any((carry[0] > 0) & ~carry[1]),
        examine,
        (active.weights, basis.independent & active.mask),
    )
    active, basis = replace(active, weights=weights), Basis(gram, independent)

    # Rounding can hide a dependence among nearly dependent atoms; the bound must hold even then.
    bound = tree.dimension(active.anchor) + 1
    merges = (active.size > bound) & (jnp.arange(len(weights)) == active.capacity)
    return _merged_down(active, lmo, bound), basis.without(merges)


def _merged_down(active: ActiveSet, lmo: Any, size: int) -> ActiveSet:
    """Merge the lightest atoms into the anchor until at most `size` slots have weight."""

    def merge(carry: tuple) -> tuple:
        weights, anchor = carry
        slot = select.argmin(jnp.where(weights[:-1] > 0, weights[:-1], jnp.inf))
        total = weights[-1] + weights[slot]
        towards = tree.sub(active.vertex(lmo, slot), anchor)
        anchor = tree.add_scaled(anchor, weights[slot] / total, towards)
        return weights.at[slot].set(0).at[-1].set(total), anchor

    weights, anchor = lax.while_loop(
        lambda carry: jnp.sum(carry[0] > 0) > size, merge, (active.weights, active.anchor)
    )
    return replace(active, weights=weights, anchor=anchor)


def _dependence(active: ActiveSet, gram: Gram, lmo: Any, others: Array, slot: Array) -> Array:
    """A shift s with Σs = 0, Σ sᵢvᵢ = 0 and −1 in this slot, or zeros if there is none.

    It projects the slot's point onto the affine hull of the others. The residuals come from the
    vertices themselves, which wins back the digits that the Gram matrix loses.
    """
    eps = tree.epsilon(active.anchor)
    lengths = jnp.sqrt(jnp.abs(jnp.diagonal(gram.products)))

    def vanishes(shift: Array, error: Array) -> Array:
        return error <= 4 * eps * tree.vdot(jnp.abs(shift), lengths)

    def refine(carry: tuple) -> tuple:
        shift, error, _, rounds = carry
        residual = active.combine(lmo, shift)
        distance = tree.norm(residual)
        goes_on = (distance < 0.7 * error) & ~vanishes(shift, distance)
        change = lax.cond(
            goes_on,
            lambda: gram.newton_shift(others, active.scores(lmo, residual)),
            lambda: jnp.zeros_like(shift),
        )
        return shift - change, distance, goes_on, rounds + 1

    first = active.unit(select.first_true(others)) - active.unit(slot)
    shift, error, _, _ = lax.while_loop(
        lambda carry: carry[2] & (carry[3] < _MAX_REFINEMENTS),
        refine,
        (first, jnp.array(jnp.inf, first.dtype), others.any(), 0),
    )
    # An atom whose coefficient is only noise must not be the one to leave.
    matters = jnp.abs(shift) > eps**0.75 * jnp.abs(shift).max()
    return jnp.where(vanishes(shift, error) & matters, shift, 0)
