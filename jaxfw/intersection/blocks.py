"""The geometry of blocks: a tuple of copies of the variable, one in each region."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import pytree
from jaxfw._base.status import Status
from jaxfw._kernels import tree
from jaxfw._kernels.norms import euclidean
from jaxfw._kernels.tree import Tree
from jaxfw.lmo import Product
from jaxfw.lmo.abilities import Membership, supports

Blocks = tuple[Tree, ...]


def mean(blocks: Blocks) -> Tree:
    return tree.scale(1 / len(blocks), functools.reduce(tree.add, blocks))


def offsets_from_mean(blocks: Blocks) -> Blocks:
    """xᵢ − x̄. Differences come first, so that the sum is 0 up to their own, smaller, rounding."""
    shifted = tuple(tree.sub(block, blocks[0]) for block in blocks)
    centre = mean(shifted)
    return tuple(tree.sub(block, centre) for block in shifted)


def spread(blocks: Blocks) -> Array:
    """½Σ‖xᵢ − x̄‖²."""
    residual = offsets_from_mean(blocks)
    return tree.vdot(residual, residual) / 2


@pytree
class Spread:
    """`spread` as the objective of `find_point`, which methods know by its class."""

    def __call__(self, blocks: Blocks) -> Array:
        return spread(blocks)


def distance(blocks: Blocks) -> Array:
    """The largest ‖xᵢ − xⱼ‖."""
    pairs = itertools.combinations(blocks, 2)
    return jnp.stack([euclidean(tree.sub(a, b)) for a, b in pairs]).max()


class HalfSpaces(NamedTuple):
    """Region i lies in {x : ⟨normals[i], x⟩ ≥ offsets[i]}, and the normals sum to 0."""

    normals: Blocks
    offsets: Array
    disjoint: Array
    """Whether Σ offsets > 0 beyond rounding, so that no point lies in them all."""


def half_spaces(regions: Product, blocks: Blocks) -> HalfSpaces:
    """The supporting half-spaces that face the mean of the blocks."""
    normals = offsets_from_mean(blocks)
    longest = jnp.stack([euclidean(normal) for normal in normals]).max()
    normals = tree.scale(tree.divide(1, longest), normals)
    exactly = jnp.full_like(longest, jnp.inf)
    answer = regions.search(normals, regions.init_memory(blocks), blocks, exactly)
    vertices = regions.expand(answer.atom, blocks)
    offsets = jnp.stack([tree.vdot(*pair) for pair in zip(normals, vertices, strict=True)])
    offsets -= answer.error
    rounding = 16 * tree.epsilon(blocks) * tree.vdot(*tree.absolute((normals, vertices)))
    sound = (answer.status == Status.RUNNING.value) & jnp.isfinite(offsets).all()
    offsets = jnp.where(sound, offsets, -jnp.inf)
    return HalfSpaces(normals, offsets, offsets.sum() > rounding)


def survey(regions: Product, guesses: Blocks) -> tuple[Blocks, Array]:
    """Feasible blocks, the guesses where possible; and the width of the narrowest region."""
    regions.validate(guesses)
    wave = jnp.cos(jnp.arange(tree.size(guesses[0]), dtype=tree.real_dtype(guesses)))
    directions = (tree.unravel(wave, guesses[0]),) * len(guesses)
    opposite = lax.map(
        lambda sign: regions.expand(regions.argmin_atom(tree.scale(sign, directions)), guesses),
        jnp.array([1, -1], wave.dtype),
    )
    near, far = tree.take(opposite, 0), tree.take(opposite, 1)
    # A region far from the origin counts as wide enough for rounding not to swamp it.
    floor = tree.epsilon(guesses) ** 0.25
    widths = jnp.stack(
        [euclidean(tree.sub(a, b)) + floor * euclidean(a) for a, b in zip(near, far, strict=True)]
    )
    size = jnp.where(widths > 0, widths, jnp.inf).min()

    blocks = []
    for region, guess, vertex in zip(regions.parts, guesses, near, strict=True):
        inside = region.contains(guess) if supports(region, Membership) else False
        blocks.append(tree.where(inside & tree.all_finite(guess), guess, vertex))
    finite = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tuple(blocks))
    return finite, jnp.where(jnp.isfinite(size), size, 1)
