"""The intersection as the loop sees it: an oracle that bounds the gap instead of finding it."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree
from jaxfw._kernels import tree
from jaxfw._kernels.norms import euclidean
from jaxfw._kernels.tree import Tree
from jaxfw.intersection.blocks import Blocks, distance
from jaxfw.lmo.base import Answer, Oracle, Requirement
from jaxfw.lmo.composed.product import Product


class Split(NamedTuple):
    """What a method tells the oracle, through its memory."""

    blocks: Blocks
    shares: Blocks
    """The part of the gradient that each region holds back; the first takes what is left."""
    memory: Tree


@pytree
class Intersection(Oracle):
    """For any split g = Σgᵢ, no common point v has ⟨g, x − v⟩ above Σ ⟨gᵢ, x − vᵢ⟩.

    Here vᵢ is region i's vertex for gᵢ. The bound is tight for the optimal multipliers. As x lies
    outside a region by up to ‖x − xᵢ‖, each term is raised to ⟨gᵢ, xᵢ − vᵢ⟩ + ‖gᵢ‖‖x − xᵢ‖, so
    that a value below the optimum does not pass for a small gap. An answer counts as exact, and
    so can end the run, only once the blocks meet.
    """

    regions: Product
    start: Blocks
    size: Array
    """The width of the narrowest region."""
    distance_tol: Array

    def argmin(self, direction: Tree) -> Tree:
        """Unknown. Only the rule for derivatives asks, and it then finds no face."""
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), direction)

    def contains(self, x: Tree) -> Array:
        """Any x can be the start, since only the blocks need to be feasible."""
        return jnp.array(True)

    def init_memory(self, like: Tree) -> Split:
        return Split(self.start, tree.zeros_like(self.start), self.regions.init_memory(self.start))

    def search(self, direction: Tree, memory: Split, x: Tree, enough: Array) -> Answer:
        blocks = memory.blocks
        others = tree.scale(tree.max_abs(direction) > 0, memory.shares[1:])
        shares = (functools.reduce(tree.sub, others, direction), *others)
        answer = self.regions.search(shares, memory.memory, blocks, jnp.full_like(enough, jnp.inf))
        vertices = self.regions.expand(answer.atom, blocks)

        bound = tree.vdot(shares, tree.sub(blocks, vertices)) + answer.error
        for share, block in zip(shares, blocks, strict=True):
            bound += euclidean(share) * euclidean(tree.sub(x, block))

        # The loop takes the scale of its tolerance, and of rounding, from this vertex.
        def farther(a: Tree, b: Tree) -> Tree:
            return tree.where(euclidean(tree.sub(a, x)) >= euclidean(tree.sub(b, x)), a, b)

        vertex = functools.reduce(farther, vertices)
        return Answer(
            vertex,
            memory._replace(memory=answer.memory),
            exact=answer.exact & (distance(blocks) <= self.distance_tol),
            error=bound - tree.vdot(direction, tree.sub(x, vertex)),
            status=answer.status,
        )

    def requirements(self) -> Iterator[Requirement]:
        return self.regions.requirements()

    def explain_failure(self) -> Any:
        return self.regions.explain_failure()
