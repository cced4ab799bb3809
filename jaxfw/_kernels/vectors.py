"""Any variable as one vector of real numbers, for linear algebra."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import matrices, tree
from jaxfw._kernels.tree import Tree


def as_vector(x: Tree) -> Array:
    """All real degrees of freedom, in at least single precision."""
    pieces = [
        jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf
        for leaf in jax.tree.leaves(x)
    ]
    return matrices.widen(tree.ravel(pieces))


def from_vector(vector: Array, like: Tree) -> Tree:
    """The inverse of `as_vector`."""

    def shaped(piece: Array, leaf: Any) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            piece = lax.complex(*piece.reshape(2, -1))
        return piece.reshape(leaf.shape).astype(leaf.dtype)

    leaves = jax.tree.leaves(like)
    pieces = lax.split(vector, [tree.dimension(leaf) for leaf in leaves])
    return tree.structure(like).unflatten(map(shaped, pieces, leaves))
