"""The spanning tree polytope."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse.csgraph import connected_components

from jaxfw._base.pytree import pytree
from jaxfw._kernels import segments, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.combinatorial.graph import IN_BOUNDS, EdgePolytope
from jaxfw.lmo.inputs import derived


class _Forest(NamedTuple):
    root: Array
    """For each node, the one that names its component."""
    link: Array
    """For each node, the edge by which it ceased to be a root; m while it is one."""


@pytree
class SpanningTree(EdgePolytope):
    """The convex hull of the spanning trees of a connected, undirected graph.

    `edges` has shape (m, 2), with nodes numbered from 0; the variable has one entry for each edge.

    >>> fw.lmo.SpanningTree([[0, 1], [1, 2], [0, 2]]).argmin(jnp.array([-1.0, -5.0, -3.0]))
    Array([0., 1., 1.], dtype=float64)
    """

    edges: Any
    nodes: int = derived(static=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        count, component = connected_components(self.adjacency(), directed=False)
        if count > 1:
            raise ValueError(
                "SpanningTree: the graph is disconnected, so it has no spanning tree. No path "
                f"joins node 0 to node {np.argmax(component != component[0])}. Add edges, and "
                "number the nodes from 0 without gaps."
            )

    def argmin_atom(self, direction: Tree) -> Array:
        """Borůvka's algorithm: in each round, every component takes its cheapest way out."""
        costs, ends = lax.stop_gradient(tree.ravel(direction)), jnp.asarray(self.edges)
        costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)
        m, nodes = len(costs), jnp.arange(self.nodes, dtype=jnp.int32)

        def join(forest: _Forest) -> _Forest:
            # Both sides of an edge lie together, so that all components break ties the same way.
            # Otherwise their choices could close a cycle.
            sides = _at(forest.root, ends)
            leaving = jnp.where(sides[:, :1] != sides[:, 1:], sides, self.nodes).ravel()
            way_out = segments.argmins(jnp.repeat(costs, 2), leaving, self.nodes + 1)[:-1] // 2
            parent = jnp.where(way_out < m, sides[way_out, 0] + sides[way_out, 1] - nodes, nodes)
            parent = jnp.where(_at(parent, parent) == nodes, jnp.minimum(parent, nodes), parent)
            top = lax.fori_loop(0, self.nodes.bit_length(), lambda _, up: _at(up, up), parent)
            return _Forest(_at(top, forest.root), jnp.where(parent == nodes, forest.link, way_out))

        def is_split(forest: _Forest) -> Array:
            return jnp.any(forest.root != forest.root[0])

        links = lax.while_loop(is_split, join, _Forest(nodes, jnp.full_like(nodes, m))).link
        return jnp.sort(links, stable=False)[: max(self.nodes - 1, 1)]


def _at(values: Array, indices: Array) -> Array:
    return values.at[indices].get(**IN_BOUNDS)
