"""The iterate as a convex combination of vertices, in arrays of fixed shape."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfw._base import checks
from jaxfw._base.pytree import pytree, replace, static
from jaxfw._kernels import blocks, select, tree
from jaxfw._kernels.control import in_place_when
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Oracle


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

    def extent(self, spare: ArrayLike = 0) -> Array:
        """How many leading slots hold all atoms with weight, and `spare` more if there are.

        The methods that take an `extent` leave the later atoms alone, and so do not pay for them.
        """
        ends = jnp.arange(1, self.capacity + 1, dtype=jnp.int32)
        return jnp.minimum(jnp.where(self.mask[:-1], ends, 0).max() + spare, self.capacity)

    def scores(self, lmo: Oracle, direction: Tree, extent: Array | None = None) -> Array:
        """⟨direction, vᵢ⟩ for every slot. Beyond the extent it may be the largest float instead."""
        scores = blocks.mapped(lambda atoms: lmo.scores(atoms, direction), self.atoms, extent)
        return jnp.append(scores.astype(self.weights.dtype), tree.vdot(direction, self.anchor))

    def vertex(self, lmo: Oracle, slot: Array) -> Tree:
        atom = tree.take(self.atoms, jnp.minimum(slot, self.capacity - 1))
        return tree.where(slot == self.capacity, self.anchor, lmo.expand(atom, self.anchor))

    def combine(self, lmo: Oracle, weights: Array, extent: Array | None = None) -> Tree:
        """Σ weightsᵢ · vᵢ over every slot. Atoms beyond the extent must have no weight."""
        atoms = blocks.summed(
            lambda atoms, weights: lmo.combine(atoms, weights, self.anchor),
            self.atoms,
            weights[:-1],
            extent,
        )
        return tree.add_scaled(atoms, weights[-1], self.anchor)

    def unit(self, slot: Array) -> Array:
        """The weights that select one slot."""
        return (jnp.arange(self.capacity + 1, dtype=jnp.int32) == slot).astype(self.weights.dtype)

    def next_slot(self) -> Array:
        """The free slot whose turn it is, or in a full set the lightest."""
        weights = self.weights[:-1]
        turn = (jnp.arange(self.capacity, dtype=jnp.int32) - self.cursor - 1) % self.capacity
        wait = (turn - self.capacity).astype(weights.dtype)
        return select.argmin(jnp.where(weights > 0, weights, wait))

    def slot_for(self, atom: Tree) -> tuple[Array, Array]:
        """The slot that `admit` gives an atom, and whether it holds that atom already."""
        is_equal = jax.vmap(lambda held: tree.all_true(jax.tree.map(jnp.equal, held, atom)))
        equal = is_equal(self.atoms)
        twin = select.argmax(jnp.where(equal, self.weights[:-1], -1))
        return jnp.where(equal[twin], twin, self.next_slot()), equal[twin]

    def admit(self, lmo: Oracle, atom: Tree, when: ArrayLike = True) -> tuple["ActiveSet", Array]:
        """Find or make a slot for an atom. x does not move."""
        slot, present = self.slot_for(atom)
        return self.holding(lmo, atom, slot, ~present & when), slot

    def holding(self, lmo: Oracle, atom: Tree, slot: Array, when: Array) -> "ActiveSet":
        """With the atom in this slot. If that has weight, its vertex merges into the anchor."""

        def evict(held: tuple[Array, Tree]) -> tuple[Array, Tree]:
            weights, anchor = held
            share = weights[slot] / (weights[-1] + weights[slot])
            vertex = lmo.expand(tree.take(self.atoms, slot), anchor)
            anchor = tree.add_scaled(tree.scale(1 - share, anchor), share, vertex)
            return weights.at[-1].add(weights[slot]).at[slot].set(0), anchor

        is_taken = when & (self.weights[slot] > 0)
        weights, anchor = in_place_when(is_taken, evict, (self.weights, self.anchor))
        # Unless the write depends on the eviction, which reads them, XLA copies all atoms.
        atom = tree.where(when & (weights[slot] == 0), atom, tree.take(self.atoms, slot))
        atoms = jax.tree.map(
            lambda stack, row: lax.dynamic_update_index_in_dim(stack, row, slot, 0),
            self.atoms,
            atom,
        )
        cursor = jnp.where(when, slot, self.cursor)
        return replace(self, weights=weights, atoms=atoms, anchor=anchor, cursor=cursor)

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
