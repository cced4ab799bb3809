"""Moving a point that is all but feasible into the region."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import InFace, LowRank, Membership, Projection, supports

_NEAR = 0.01  # of the way to the vertex; a start that is farther off says little about the answer


def mended(lmo: Any, x: Tree) -> Tree:
    """x, put back if a step has carried it outside and the oracle knows how."""
    if not supports(lmo, Membership) or not (_projects_cheaply(lmo) or supports(lmo, InFace)):
        return x
    return when(~lmo.contains(x), lmo.project if _projects_cheaply(lmo) else lmo.snap, x)


def is_inside(lmo: Any, x: Tree) -> Array:
    """As far as the oracle can tell."""
    return lmo.contains(x) if supports(lmo, Membership) else jnp.array(True)


def feasible_start(lmo: Any, x: Tree, vertex: Tree) -> Tree:
    """The projection of an infeasible x if that is near, else the vertex."""
    if not (supports(lmo, Membership) and _projects_cheaply(lmo)):
        return vertex
    nearest = lmo.project(x)
    short, long = (jnp.abs(tree.ravel(tree.sub(x, end))).sum() for end in (nearest, vertex))
    return tree.where(short <= _NEAR * long, nearest, vertex)


def _projects_cheaply(lmo: Any) -> bool:
    return supports(lmo, Projection) and not supports(lmo, LowRank)
