"""From what the user passes as `x0` to a first point and a first active set."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import Packed, pytree
from jaxfw._core.active_set import ActiveSet
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import Membership, supports
from jaxfw.lmo.base import CompactOracle, Oracle, feasibility_slack


@pytree
class Seed:
    """A point to start from, if it proves feasible."""

    x: Tree
    trusted: Any = False
    """Whether it counts as feasible for an oracle that cannot tell."""
    active_set: ActiveSet | None = None
    """A decomposition to keep, if it proves valid."""

    def is_feasible(self, lmo: Any) -> Array:
        inside = lmo.contains(self.x) if supports(lmo, Membership) else self.trusted
        return inside & tree.all_finite(self.x)


def seed_from_set(active: ActiveSet, lmo: Oracle) -> Seed:
    if active.encoding not in (None, encoding_of(lmo)):
        raise ValueError(
            "This ActiveSet holds the compact atoms of another kind of oracle. "
            "Use fw.ActiveSet.from_vertices(*solution.decomposition())."
        )
    return Seed(active.combine(_reader(active, lmo), active.weights), True, active)


def same_region(one: Oracle, another: Oracle) -> Array:
    """Whether two oracles have the same structure and the same numbers."""
    lmo, other = Packed.of(one), Packed.of(another)
    if tree.structure(lmo) != tree.structure(other):
        return jnp.array(False)
    pairs = zip(jax.tree.leaves(lmo), jax.tree.leaves(other), strict=True)
    return tree.all_true([jnp.array_equal(a, b) for a, b in pairs])


def encoding_of(lmo: Oracle) -> Any:
    """What must match for two oracles to read each other's atoms."""
    if type(lmo).expand is Oracle.expand:
        return None
    shapes = tuple(getattr(leaf, "shape", type(leaf)) for leaf in jax.tree.leaves(lmo))
    return _Encoding(jax.tree.structure(lmo), shapes)


@dataclasses.dataclass(frozen=True)
class _Encoding:
    structure: Any
    shapes: tuple


def first_active_set(
    lmo: Oracle, x: Tree, atom: Tree, capacity: int, earlier: ActiveSet | None
) -> ActiveSet:
    """A set that decomposes x: the earlier one where it still does, else x alone.

    `atom` is any vertex, to fill the free slots with.
    """
    checks.require_fits(atom, capacity, "An active set", "capacity")
    alone = ActiveSet(jnp.array([1, 0], tree.real_dtype(x)), tree.take(x, None), x, jnp.int32(0))
    fresh = _restocked(alone, lmo, atom, capacity)
    if earlier is None or earlier.encoding not in (None, encoding_of(lmo)):
        return fresh
    kept = _restocked(earlier, lmo, atom, capacity)
    valid = _coincide(kept.combine(lmo, kept.weights), x) & _is_feasible(kept, lmo)
    return tree.where(valid, kept, fresh)


def _reader(active: ActiveSet, lmo: Oracle) -> Oracle:
    return Oracle() if active.encoding is None else lmo


def _restocked(source: ActiveSet, lmo: Oracle, filler: Tree, capacity: int) -> ActiveSet:
    """The heaviest vertices of `source` as atoms of `lmo`; all else merges into the anchor."""
    atoms, weights = source.atoms, source.weights[:-1]
    if source.encoding is None:
        atoms = jax.vmap(lmo.compress)(source.atoms)
        are_vertices = jax.vmap(lambda a, v: _stands_for(lmo.expand(a, v), v))(atoms, source.atoms)
        weights = jnp.where(are_vertices, weights, 0)
    slots = jnp.arange(source.capacity)
    if source.capacity > capacity:
        slots = select.largest(weights, capacity)
    weights = weights[slots]

    rest = source.weights.at[slots].add(-weights)
    anchor = source.combine(_reader(source, lmo), tree.divide(rest, rest.sum()))

    def stock(held: Array, spare: Array) -> Array:
        held = jax.vmap(jnp.where, (0, 0, None))(
            weights > 0, held[slots].astype(spare.dtype), spare
        )
        return jnp.broadcast_to(spare, (capacity, *spare.shape)).at[: len(slots)].set(held)

    padded = jnp.append(jnp.pad(weights, (0, capacity - len(slots))), rest.sum())
    return ActiveSet(
        padded, jax.tree.map(stock, atoms, filler), anchor, jnp.int32(0), encoding_of(lmo)
    )


def _coincide(x: Tree, y: Tree) -> Array:
    return tree.max_abs(tree.sub(x, y)) <= feasibility_slack(y) * tree.max_abs(y)


def _stands_for(vertex: Tree, point: Tree) -> Array:
    """A tiny entry must not become 0: it may be what keeps the point in the objective's domain."""
    kept = jax.tree.map(lambda v, p: (v != 0) | (p == 0), vertex, point)
    return _coincide(vertex, point) & tree.all_true(kept)


def _is_feasible(active: ActiveSet, lmo: Any) -> Array:
    """A feasible x may be made of points that lie outside a region that has since shrunk."""
    if not supports(lmo, Membership):
        return jnp.array(True)
    feasible = ~active.mask[-1] | lmo.contains(active.anchor)
    if isinstance(lmo, CompactOracle):
        return feasible
    inside = jax.lax.map(lambda atom: lmo.contains(lmo.expand(atom, active.anchor)), active.atoms)
    return feasible & inside.all()
