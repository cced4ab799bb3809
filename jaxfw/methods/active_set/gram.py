"""Products between the slots of an active set, and the linear systems that they pose."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._core.active_set import ActiveSet
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree

_SMALLEST_SYSTEM = 32  # a smaller one would save less time than it takes to compile


class Gram(NamedTuple):
    """⟨vᵢ, Avⱼ⟩ for a symmetric operator A. Rows are computed when they are first needed."""

    products: Array
    known: Array
    """An entry is right if both its slots are known."""

    @classmethod
    def empty(cls, active: ActiveSet) -> "Gram":
        slots = len(active.weights)
        checks.require_fits(active.weights, slots, "A Gram matrix", "capacity")
        return cls(jnp.zeros((slots, slots), active.weights.dtype), jnp.zeros(slots, bool))

    def without(self, changed: Array) -> "Gram":
        """Forget the slots that now hold another point."""
        return self._replace(known=self.known & ~changed)

    def covering(
        self, wanted: Array, active: ActiveSet, lmo: Any, operator: Callable[[Tree], Tree]
    ) -> "Gram":
        """Learn the wanted slots, at one product with A for each that is not known."""

        def learn(gram: Gram) -> Gram:
            slot = select.first_true(wanted & ~gram.known)
            row = active.scores(lmo, operator(active.vertex(lmo, slot)))
            products = lax.dynamic_update_index_in_dim(gram.products, row, slot, 0)
            products = lax.dynamic_update_index_in_dim(products, row, slot, 1)
            return Gram(products, gram.known.at[slot].set(True))

        return lax.while_loop(lambda gram: jnp.any(wanted & ~gram.known), learn, self)

    def times(self, weights: Array) -> Array:
        """The product with a sparse vector; it reads one row for each nonzero entry."""
        slots = _listed(weights != 0)
        return lax.fori_loop(
            jnp.int32(0),
            jnp.sum(weights != 0, dtype=jnp.int32),
            lambda i, total: total + weights[slots[i]] * self.products[slots[i]],
            jnp.zeros_like(weights),
        )

    def newton_shift(self, among: Array, scores: Array) -> Array:
        """The s with Σs = 0, zero outside `among`, that minimises ½⟨s, Gs⟩ − ⟨scores, s⟩.

        A ridge at the level of rounding serves singular systems; an indefinite one gives 0. Shapes
        are static, so the system is solved at the first of a few sizes that holds it.
        """
        sizes = [min(_SMALLEST_SYSTEM, len(among))]
        while sizes[-1] < len(among):
            sizes.append(2 * sizes[-1] if 3 * sizes[-1] < len(among) else len(among))
        slots, count = _listed(among), among.sum(dtype=jnp.int32)

        def solve(size: int) -> Array:
            chosen = slots[:size]
            shift = _solve(self.products[chosen[:, None], chosen[None]], scores[chosen], count)
            return jnp.zeros_like(scores).at[chosen].add(shift)

        tier = jnp.sum(count > jnp.array(sizes, jnp.int32))
        return lax.switch(tier, [functools.partial(solve, size) for size in sizes])


def _listed(mask: Array) -> Array:
    """The indices of the True entries, padded with zeros."""
    places = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, len(mask))
    indices = jnp.arange(len(mask), dtype=jnp.int32)
    return jnp.zeros_like(indices).at[places].set(indices, mode="drop")


def _solve(products: Array, scores: Array, count: Array) -> Array:
    """`newton_shift` among the first `count` slots, in terms of the edges vᵢ − v₀."""
    index = jnp.arange(len(scores), dtype=jnp.int32)
    free = (index > 0) & (index < count)
    scale = jnp.max(jnp.where(index < count, jnp.abs(jnp.diagonal(products)), 0))
    edges = products - products[:1] - products[:, :1] + products[0, 0]
    edges = jnp.where(free[:, None] & free[None], tree.divide(edges, scale), 0)
    ridge = 4 * tree.epsilon(scores) * count.astype(scores.dtype)  # an edge has four terms
    factor = jax.scipy.linalg.cho_factor(edges + jnp.diag(jnp.where(free, ridge, 1)), lower=True)
    slopes = jnp.where(free, tree.divide(scores - scores[0], scale), 0)
    shift = jax.scipy.linalg.cho_solve(factor, slopes)
    shift = jnp.where(tree.all_finite(shift), shift, 0)
    return jnp.where(index == 0, -shift.sum(), shift)
