"""The path polytope."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from jaxfw._base.pytree import assign, pytree
from jaxfw._kernels import segments, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import face_slack, feasibility_slack
from jaxfw.lmo.combinatorial.graph import NO_ANSWER, EdgePolytope
from jaxfw.lmo.inputs import as_integers, derived, only_if


@pytree
class ShortestPath(EdgePolytope):
    """The convex hull of the simple paths from `source` to `target` in a directed graph.

    Each row of `edges` is (tail, head), with nodes numbered from 0; the variable has one entry for
    each edge. Costs may be negative. A cycle of negative cost on the way from source to target
    makes the problem NP-hard: then `argmin` gives NaN, and a solve ends as `ORACLE_FAILED`.

    Without cycles the region is that of the unit flows, and has membership and faces too.

    >>> fw.lmo.ShortestPath([[0, 1], [1, 2], [0, 2]], 0, 2).argmin(jnp.array([2.0, -3.0, 0.0]))
    Array([1., 1., 0.], dtype=float64)
    """

    edges: Any
    source: Any
    target: Any
    usable: Any = derived(static=False)
    """The edges that lie on some walk from source to target."""
    nodes: int = derived(static=True)
    acyclic: bool = derived(static=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for end in ("source", "target"):
            node = as_integers(getattr(self, end), f"ShortestPath's {end}")
            if node.ndim or not 0 <= node < self.nodes:
                raise ValueError(
                    f"ShortestPath's {end} must be one node from 0 to {self.nodes - 1}, got {node}."
                )
            assign(self, **{end: node})
        tails, heads = self.edges.T
        usable = (tails != heads) & (heads != self.source) & (tails != self.target)
        graph = self.adjacency(usable)
        ahead, behind = _reachable(graph, self.source), _reachable(graph.T, self.target)
        if not ahead[self.target]:
            raise ValueError(
                f"ShortestPath: target {self.target} cannot be reached from source {self.source}. "
                "Edges are directed: list both directions of a two-way edge."
            )
        usable &= ahead[tails] & behind[heads]
        components, _ = connected_components(self.adjacency(usable), connection="strong")
        assign(self, usable=usable, acyclic=components == self.nodes)

    def explain_failure(self) -> str | None:
        if self.acyclic:
            return None
        return (
            "ShortestPath has no answer when the gradient gives a cycle a negative cost. "
            "Use a graph without cycles, or the flow constraints in fw.lmo.Polytope."
        )

    def argmin_atom(self, direction: Tree) -> Array:
        return self._cheapest_path(tree.ravel(direction), self.usable)

    def compress(self, vertex: Tree) -> Array:
        return self._cheapest_path(jnp.maximum(1 - tree.ravel(vertex), 0), self.usable)

    @only_if("acyclic")
    def contains(self, x: Tree) -> Array:
        x = tree.as_inexact(x)
        flow, ends = tree.ravel(x), jnp.asarray(self.edges)
        surplus = segments.sums(jnp.stack([-flow, flow], 1), ends, self.nodes)
        surplus = surplus.at[self.source].add(1).at[self.target].add(-1)
        allowed = (flow >= -face_slack(x)) & (self.usable | (flow <= face_slack(x)))
        # A node keeps the rounding of the whole unit, which earlier steps may have sent through it.
        return jnp.all(allowed) & jnp.all(jnp.abs(surplus) <= feasibility_slack(x))

    @only_if("acyclic")
    def argmin_in_face(self, direction: Tree, x: Tree) -> Tree:
        direction, x = tree.as_inexact((direction, x))
        used = self.usable & (tree.ravel(x) > 0)
        return self.expand(self._cheapest_path(tree.ravel(direction), used), x)

    def max_step(self, x: Tree, direction: Tree) -> Array:
        flow, falls = map(tree.ravel, tree.as_inexact((x, direction)))
        return tree.divide(jnp.maximum(flow, 0), jnp.maximum(falls, 0), jnp.inf).min()

    def snap(self, x: Tree) -> Tree:
        return tree.on_vector(lambda flow: jnp.where(flow <= face_slack(x), 0, flow), x)

    def _cheapest_path(self, costs: Array, allowed: Array) -> Array:
        """Bellman and Ford's algorithm, with all edges relaxed at once."""
        costs = jnp.where(allowed, lax.stop_gradient(costs), jnp.inf)
        m, (tails, heads) = len(costs), jnp.asarray(self.edges).T
        numbers = jnp.arange(m, dtype=jnp.int32)

        def relax(carry: tuple) -> tuple:
            distance, last_edge, _, rounds = carry
            offers = distance[tails] + costs
            shorter = distance.at[heads].min(offers)
            winners = jnp.where(offers == shorter[heads], numbers, m)
            improved = shorter < distance
            last_edge = jnp.where(
                improved, jnp.full_like(last_edge, m).at[heads].min(winners), last_edge
            )
            return shorter, last_edge, improved.any(), rounds + 1

        distance = jnp.full(self.nodes, jnp.inf, costs.dtype).at[self.source].set(0)
        distance, last_edge, negative_cycle, _ = lax.while_loop(
            lambda carry: carry[2] & (carry[3] < self.nodes),
            relax,
            (distance, jnp.full(self.nodes, m, jnp.int32), jnp.array(True), 0),
        )

        def step_back(carry: tuple) -> tuple:
            node, path, rounds = carry
            return tails[last_edge[node]], path.at[last_edge[node]].set(1), rounds + 1

        start, path, _ = lax.while_loop(
            lambda carry: (carry[0] != self.source) & (carry[2] < self.nodes),
            step_back,
            (jnp.asarray(self.target), jnp.zeros(m, jnp.int8), 0),
        )
        found = ~negative_cycle & (start == self.source) & jnp.isfinite(distance[self.target])
        return jnp.where(found, path, NO_ANSWER)


def _reachable(graph: csr_array, node: np.ndarray) -> np.ndarray:
    reached = breadth_first_order(graph, int(node), return_predecessors=False)
    return np.isin(np.arange(graph.shape[0]), reached)
