"""The path polytope."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from jaxfw._base.pytree import assign, pytree, static
from jaxfw._kernels import segments, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import face_slack, feasibility_slack
from jaxfw.lmo.combinatorial.graph import IN_BOUNDS, NO_ANSWER, EdgePolytope
from jaxfw.lmo.inputs import as_integers, derived, only_if

_SHORT_PATH = 64  # edges; to store fewer would save nothing


class _Labels(NamedTuple):
    """The cheapest known way to each node: its cost, and its last edge."""

    distance: Array
    last_edge: Array
    final: Array


@pytree
class ShortestPath(EdgePolytope):
    """The convex hull of the simple paths from `source` to `target` in a directed graph.

    Each row of `edges` is (tail, head), with nodes numbered from 0; the variable has one entry for
    each edge. Costs may be negative. A cycle of negative cost on the way from source to target
    makes the problem NP-hard: then `argmin` gives NaN, and a solve ends as `ORACLE_FAILED`.

    Without cycles the region is that of the unit flows, and has membership and faces too. On a CPU
    a call then takes one pass over the edges, and else it runs Bellman and Ford's algorithm.
    Acyclic graphs of one size share a compiled program if their longest paths are below the same
    power of two, or below 64 edges.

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
    order: Any = dataclasses.field(default=None, init=False, repr=False)
    """If acyclic: the edges, each after all that lead to it."""
    longest: int | None = static(None, init=False, repr=False)
    """If acyclic: a bound on the edges of a path."""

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
        if self.acyclic:
            depth = _depths(self.adjacency(usable))
            # A power of two lets graphs of like depth share a compiled program.
            longest = max(1 << int(depth.max()).bit_length(), _SHORT_PATH)
            order = np.argsort(depth[tails], kind="stable").astype(np.int32)
            assign(self, order=order, longest=longest)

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
        """Its edges, from the target back to the source."""
        costs = jnp.where(allowed, lax.stop_gradient(costs), jnp.inf)
        m, tails = len(costs), jnp.asarray(self.edges)[:, 0]
        start = jnp.full(self.nodes, jnp.inf, costs.dtype).at[self.source].set(0)
        if self.order is None:
            labels = self._in_rounds(costs, start)
        else:  # an accelerator would launch a kernel for each edge of a pass
            labels = lax.platform_dependent(
                costs, start, cpu=self._in_one_pass, default=self._in_rounds
            )

        def step_back(walk: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            node, length, path = walk
            edge = labels.last_edge[node]
            return tails[edge], length + 1, lax.dynamic_update_index_in_dim(path, edge, length, 0)

        width = max(min(self.longest or m, self.nodes - 1), 1)
        end, _, path = lax.while_loop(
            lambda walk: (walk[0] != self.source) & (walk[1] < width),
            step_back,
            (jnp.asarray(self.target), jnp.int32(0), jnp.full(width, m, jnp.int32)),
        )
        found = labels.final & (end == self.source) & jnp.isfinite(labels.distance[self.target])
        return jnp.where(found, path, NO_ANSWER)

    def _in_one_pass(self, costs: Array, start: Array) -> _Labels:
        edges = jnp.asarray(self.edges)
        in_order = (array.at[self.order].get(**IN_BOUNDS) for array in (edges, costs))
        distance = _relaxed_in_turn(*in_order, start)
        return _Labels(distance, self._last_edges(costs, distance), jnp.array(True))

    def _in_rounds(self, costs: Array, start: Array) -> _Labels:
        """Bellman and Ford's algorithm. With a negative cycle, the labels never become final."""
        tails = jnp.asarray(self.edges)[:, 0]

        def relax(last: tuple[_Labels, int]) -> tuple[_Labels, int]:
            (distance, last_edge, _), rounds = last
            best = self._last_edges(costs, distance)
            offer = jnp.where(best < len(costs), distance[tails[best]] + costs[best], jnp.inf)
            improved = offer < distance
            distance, last_edge = tree.where(improved, (offer, best), (distance, last_edge))
            return _Labels(distance, last_edge, ~improved.any()), rounds + 1

        first = _Labels(start, jnp.full(self.nodes, len(costs), jnp.int32), jnp.array(False))
        return lax.while_loop(lambda c: ~c[0].final & (c[1] < self.nodes), relax, (first, 0))[0]

    def _last_edges(self, costs: Array, distance: Array) -> Array:
        """For each node, the edge by which it is cheapest to reach from these distances."""
        tails, heads = jnp.asarray(self.edges).T
        offers = distance.at[tails].get(**IN_BOUNDS) + costs
        return segments.argmins(jnp.where(jnp.isnan(offers), jnp.inf, offers), heads, self.nodes)


@sequential_vmap  # XLA compiles a loop over a few numbers into one kernel, but not a batch of them
def _relaxed_in_turn(edges: Array, costs: Array, start: Array) -> Array:
    """The distances after one look at each edge; they are final if the order is topological."""
    ends = edges.astype(jnp.uint32)

    def relax(i: Array, distance: Array) -> Array:
        tail, head = ends[i]
        shorter = jnp.minimum(distance[head], distance[tail] + costs[i])
        return lax.dynamic_update_index_in_dim(distance, shorter, head, 0)

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(costs)), relax, start)


def _depths(graph: csr_array) -> np.ndarray:
    """In an acyclic graph, the most edges of a path to each node, by Kahn's algorithm."""
    starts, heads = graph.indptr.tolist(), graph.indices.tolist()
    waiting = np.bincount(graph.indices, minlength=graph.shape[0]).tolist()
    depth, ready = [0] * len(waiting), [node for node, count in enumerate(waiting) if not count]
    for node in ready:
        for head in heads[starts[node] : starts[node + 1]]:
            waiting[head] -= 1
            if not waiting[head]:
                depth[head] = depth[node] + 1
                ready.append(head)
    return np.array(depth)


def _reachable(graph: csr_array, node: np.ndarray) -> np.ndarray:
    reached = breadth_first_order(graph, int(node), return_predecessors=False)
    return np.isin(np.arange(graph.shape[0]), reached)
