"""S ← S ∪ {v} for a method that has scored its atoms, and so need not read them again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core.active_set import ActiveSet
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Oracle, feasibility_slack


class Admission(NamedTuple):
    active: ActiveSet
    scores: Array
    """⟨∇f, vᵢ⟩ for every slot."""
    slot: Array
    changed: Array
    """The slots that now hold another point."""


def admitted(
    lmo: Oracle,
    active: ActiveSet,
    scores: Array,
    grad: Tree,
    atom: Tree,
    *,
    free: Array | None = None,
) -> Admission:
    """Find or make a slot for an atom. x does not move.

    A new atom takes the slot `free`. By default that is the first one without weight, which keeps
    the used ones together; in a full set, the lightest vertex merges into the anchor.
    """
    vertex, weights = lmo.expand(atom, grad), active.weights
    score, terms = tree.vdots((grad, vertex), (tree.absolute(grad), tree.absolute(vertex)))
    suspects = jnp.abs(scores[:-1] - score) <= feasibility_slack(grad) * terms
    twin, is_held = _twin(active, atom, suspects)
    slot = jnp.where(is_held, twin, select.argmin(weights[:-1]) if free is None else free)

    is_new = ~is_held
    merged = jnp.where(is_new, weights[slot], 0)
    slots = jnp.arange(len(weights), dtype=jnp.int32)
    entered, absorbed = is_new & (slots == slot), (merged > 0) & (slots == active.capacity)
    anchor_score = tree.divide(
        weights[-1] * scores[-1] + merged * scores[slot], weights[-1] + merged
    )
    scores = jnp.where(entered, score, jnp.where(absorbed, anchor_score, scores))
    return Admission(active.holding(lmo, atom, slot, is_new), scores, slot, entered | absorbed)


class _Lookup(NamedTuple):
    claims: Array
    """The weights of the suspects that are left, and −1 for other slots."""
    slot: Array
    found: Array


def _twin(active: ActiveSet, atom: Tree, suspects: Array) -> tuple[Array, Array]:
    """The heaviest of the suspects that holds this atom, and whether any does."""

    def compare(last: _Lookup) -> _Lookup:
        slot = select.argmax(last.claims)
        found = tree.all_true(jax.tree.map(jnp.equal, tree.take(active.atoms, slot), atom))
        return _Lookup(last.claims.at[slot].set(-1), slot, found)

    start = _Lookup(jnp.where(suspects, active.weights[:-1], -1), jnp.int32(0), jnp.array(False))
    end = lax.while_loop(lambda last: ~last.found & (last.claims.max() >= 0), compare, start)
    return end.slot, end.found
