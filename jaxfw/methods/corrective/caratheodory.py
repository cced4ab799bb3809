"""A decomposition of a point into vertices, from the in-face oracle alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base.programs import jit
from jaxfw._core.reach import reach_of
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import Bounds, is_open, supports


def decompose(lmo: Any, x: Tree) -> tuple[Array, Tree]:
    """On the host: at most dim + 1 weights, and stacked vertices, that combine to x.

    Walking from a vertex of the face through x leads to a smaller face; repeat from there.
    """
    negligible = 64 * tree.epsilon(x) * float(tree.max_abs(x))
    weights, vertices, left, whole = [], [], 1.0, x
    for _ in range(tree.dimension(x) + 1):
        vertex, distance, length, x = _peel(lmo, x)
        is_endless = np.isinf(length) and left * float(distance) > negligible
        if (is_endless or not np.isfinite(distance)) and is_open(lmo) is not False:
            return decompose(_around(lmo, whole), whole)
        vertices.append(jax.tree.map(np.asarray, vertex))
        if left * float(distance) <= negligible or not 0 < float(length) < np.inf:
            break
        weights.append(left * float(length) / (1 + float(length)))
        left /= 1 + float(length)
    weights = [*weights[: len(vertices) - 1], 0.0]
    weights[-1] = max(1 - sum(weights), 0.0)
    stacked = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *vertices)
    return jnp.asarray(np.array(weights), tree.real_dtype(x)), stacked


def _around(lmo: Any, x: Tree) -> Any:
    """A bounded part of the region. In an unbounded one, x need not lie between vertices."""
    if not supports(lmo, Bounds):
        raise ValueError("decomposition() needs a bounded region. Give finite bounds.")
    reach = tree.broadcast(reach_of(x), x)
    return lmo.within(tree.scale(-1, reach), reach)


@jit
def _peel(lmo: Any, x: Tree) -> tuple[Tree, Array, Array, Tree]:
    vertex = lmo.argmin_in_face(tree.scale(-1, x), x)
    direction = tree.sub(vertex, x)
    length = lmo.max_step(x, direction)
    beyond = tree.add_scaled(x, -jnp.where(jnp.isfinite(length), length, 0), direction)
    return vertex, tree.max_abs(direction), length, lmo.snap(beyond)
