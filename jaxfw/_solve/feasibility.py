"""Moving a point that is all but feasible into the region."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import InFace, LowRank, Membership, Projection, supports

_NEAR = 0.01  # of the way to the vertex; a start that is farther off says little about the answer


def mended(lmo: Any, x: Tree) -> tuple[Tree, Array]:
    """x, put back if a step has carried it outside, and whether it is now inside."""
    if not supports(lmo, Membership):
        return x, jnp.array(True)
    if _projects_cheaply(lmo):
        x = when(~lmo.contains(x), lmo.project, x)
    elif supports(lmo, InFace):
        x = when(~lmo.contains(x), lmo.snap, x)
    return x, lmo.contains(x)


def feasible_start(lmo: Any, x: Tree, vertex: Tree) -> Tree:
    """The projection of an infeasible x if that is near, else the vertex."""
    if not (supports(lmo, Membership) and _projects_cheaply(lmo)):
        return vertex
    nearest = lmo.project(x)
    short, long = (jnp.abs(tree.ravel(tree.sub(x, end))).sum() for end in (nearest, vertex))
    return tree.where(short <= _NEAR * long, nearest, vertex)


def _projects_cheaply(lmo: Any) -> bool:
    return supports(lmo, Projection) and not supports(lmo, LowRank)
