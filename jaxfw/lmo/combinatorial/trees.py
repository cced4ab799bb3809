"""The spanning tree polytope."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse.csgraph import connected_components

from jaxfw._base.pytree import pytree
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.combinatorial.graph import EdgePolytope
from jaxfw.lmo.inputs import derived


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
        costs, ends = lax.stop_gradient(tree.ravel(direction)), jnp.asarray(self.edges).T
        costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)
        m, halvings = len(costs), self.nodes.bit_length()
        nodes, numbers = jnp.arange(self.nodes, dtype=jnp.int32), jnp.arange(m, dtype=jnp.int32)

        def join(carry: tuple) -> tuple:
            component, chosen, rounds = carry
            sides = component[ends]
            crosses = (sides[0] != sides[1])[None]
            offers = jnp.where(crosses, jnp.broadcast_to(costs, sides.shape), jnp.inf)
            least = jnp.full(self.nodes, jnp.inf, costs.dtype).at[sides].min(offers)
            # All components break ties the same way, or their choices could close a cycle.
            tied = jnp.where(crosses & (offers == least[sides]), numbers[None], m)
            way_out = jnp.full_like(nodes, m).at[sides].min(tied)
            parent = jnp.where(way_out < m, (sides[0] + sides[1])[way_out] - nodes, nodes)
            parent = jnp.where(parent[parent] == nodes, jnp.minimum(parent, nodes), parent)
            root = lax.fori_loop(0, halvings, lambda _, parent: parent[parent], parent)
            return root[component], chosen.at[way_out].set(1, mode="drop"), rounds + 1

        def unfinished(carry: tuple) -> Array:
            return jnp.any(carry[0] != carry[0][0]) & (carry[2] < halvings)

        return lax.while_loop(unfinished, join, (nodes, jnp.zeros(m, jnp.int8), 0))[1]
