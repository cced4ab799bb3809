"""The iterate as a convex combination of vertices, in arrays of fixed shape."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfw._base import checks
from jaxfw._base.pytree import pytree, replace, static
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Oracle

_DEFAULT_ENTRIES = 2**19  # each step scores every slot, so this bounds time as well as memory


@pytree
class ActiveSet:
    """x = Σ wᵢvᵢ over `capacity` slots for atoms, and a last, dense slot: the anchor.

    Atoms are vertices in the oracle's compact form. The anchor holds a start that is no vertex;
    when the slots run out, the lightest atom merges into it, which leaves x where it is. A slot
    with weight 0 still holds a vertex, which lazy methods try before they call the oracle.

    >>> start = fw.ActiveSet.from_vertices([0.25, 0.75], jnp.eye(2))
    >>> method = fw.methods.BlendedPairwise()
    >>> solution = fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), start, method=method)
    >>> int(solution.state.active_set.size), solution.decomposition()[0]
    (2, Array([0.5, 0.5], dtype=float64))
    """

    weights: Array
    """Shape (capacity + 1,), nonnegative, with sum 1."""
    atoms: Tree
    """Stacked along a leading axis of length `capacity`."""
    anchor: Tree
    cursor: Array
    """The slot filled last. Free slots are reused in turn, so dropped vertices last long."""
    encoding: Any = static(None)
    """The structure of the oracle that can expand the atoms; None if they are plain vertices."""

    @classmethod
    def from_vertices(cls, weights: ArrayLike, vertices: Tree) -> "ActiveSet":
        """A warm start from m weights, and m feasible points stacked along a leading axis."""
        weights, vertices = tree.as_inexact(weights), tree.as_inexact(vertices)
        weights = jnp.asarray(weights).astype(tree.real_dtype(vertices))
        if weights.ndim != 1 or any(
            v.shape[:1] != weights.shape for v in jax.tree.leaves(vertices)
        ):
            raise ValueError(
                f"weights has shape {weights.shape} and vertices has {checks.describe(vertices)}. "
                "Stack the vertices along a leading axis, with one weight for each."
            )
        if not checks.is_traced(weights) and not (
            np.all(np.asarray(weights) >= 0) and abs(np.sum(np.asarray(weights)) - 1) < 1e-3
        ):
            raise ValueError("weights must be nonnegative and sum to 1.")
        weights = jnp.pad(weights / weights.sum(), (0, 1))
        return cls(weights, vertices, tree.take(vertices, 0), jnp.int32(0))

    @property
    def capacity(self) -> int:
        return self.weights.shape[-1] - 1

    @property
    def mask(self) -> Array:
        """Which slots have weight."""
        return self.weights > 0

    @property
    def size(self) -> Array:
        """How many slots have weight, the anchor included."""
        return self.mask.sum(-1, dtype=jnp.int32)

    def scores(self, lmo: Oracle, direction: Tree) -> Array:
        """⟨direction, vᵢ⟩ for every slot."""
        scores = lmo.scores(self.atoms, direction).astype(self.weights.dtype)
        return jnp.append(scores, tree.vdot(direction, self.anchor))

    def vertex(self, lmo: Oracle, slot: Array) -> Tree:
        atom = tree.take(self.atoms, jnp.minimum(slot, self.capacity - 1))
        return tree.where(slot == self.capacity, self.anchor, lmo.expand(atom, self.anchor))

    def combine(self, lmo: Oracle, weights: Array) -> Tree:
        """Σ weightsᵢ · vᵢ over every slot."""
        atoms = lmo.combine(self.atoms, weights[:-1], self.anchor)
        return tree.add_scaled(atoms, weights[-1], self.anchor)

    def unit(self, slot: Array) -> Array:
        """The weights that select one slot."""
        return (jnp.arange(self.capacity + 1, dtype=jnp.int32) == slot).astype(self.weights.dtype)

    def slot_for(self, atom: Tree) -> tuple[Array, Array]:
        """The slot that `admit` gives an atom, and whether it holds that atom already."""
        weights = self.weights[:-1]
        equal = jax.vmap(lambda held: tree.all_true(jax.tree.map(jnp.equal, held, atom)))(
            self.atoms
        )
        turn = (jnp.arange(self.capacity, dtype=jnp.int32) - self.cursor - 1) % self.capacity
        # In order: its own slot, the next free one, the lightest.
        claim = jnp.where(weights > 0, -weights, (self.capacity - turn).astype(weights.dtype))
        slot = select.argmax(jnp.where(equal, 2 * self.capacity * (1 + weights), claim))
        return slot, equal[slot]

    def admit(self, lmo: Oracle, atom: Tree, when: ArrayLike = True) -> tuple["ActiveSet", Array]:
        """Find or make a slot for an atom. x does not move."""
        slot, present = self.slot_for(atom)
        new = ~present & when
        evicted, held = jnp.where(new, self.weights[slot], 0), tree.take(self.atoms, slot)
        share = tree.divide(evicted, self.weights[-1] + evicted)
        anchor = tree.add_scaled(
            tree.scale(1 - share, self.anchor), share, lmo.expand(held, self.anchor)
        )
        return replace(
            self,
            weights=self.weights
            + evicted * (self.unit(jnp.int32(self.capacity)) - self.unit(slot)),
            atoms=jax.tree.map(
                lambda a, b: a.at[slot].set(b), self.atoms, tree.where(new, atom, held)
            ),
            anchor=anchor,
            cursor=jnp.where(new, slot, self.cursor),
        ), slot

    def room(self, shift: Array) -> Array:
        """For each slot, the γ at which wᵢ − γ · shiftᵢ reaches 0."""
        return tree.divide(self.weights, jnp.maximum(shift, 0), jnp.inf)

    def shifted(self, shift: Array, size: Array) -> "ActiveSet":
        """w − size · shift, with exact zeros in the slots that this empties."""
        weights = jnp.maximum(self.weights - size * shift, 0)
        return replace(self, weights=jnp.where(self.room(shift) <= size, 0, weights))

    def decomposition(self, lmo: Oracle) -> tuple[Array, Tree]:
        """On the host: the weights and the stacked vertices, without padding."""
        slots = np.flatnonzero(self.mask).astype(np.int32)
        return self.weights[slots], jax.vmap(lambda slot: self.vertex(lmo, slot))(slots)


def default_capacity(atom: Tree, x: Tree) -> int:
    """Twice what Carathéodory's theorem needs, within a budget."""
    return min(2 * tree.dimension(x) + 2, 4096, max(16, _DEFAULT_ENTRIES // tree.size(atom)))
