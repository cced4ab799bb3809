"""Shortest routes for all trips at once: the linear minimisation oracle of traffic assignment."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from jaxfw.applications.traffic.network import Network

_TREE_ENTRIES = 2**22  # origins are taken in groups, so that their trees fit in 50 MB


class Routes(NamedTuple):
    links: scipy.sparse.csr_array
    """A row for each route, with a 1 for each of its links."""
    pairs: np.ndarray
    flows: np.ndarray
    earlier: np.ndarray
    """The flows one round ago."""

    @property
    def link_flows(self) -> np.ndarray:
        return self.flows @ self.links

    def joined(self, new: "Routes") -> "Routes":
        """With further routes, which nobody takes yet."""
        return Routes(
            scipy.sparse.vstack([self.links, new.links], "csr"),
            np.r_[self.pairs, new.pairs],
            *(np.pad(flows, (0, len(new.pairs))) for flows in (self.flows, self.earlier)),
        )


class Router:
    """The graph of a network, and its pairs of different zones with trips, in order of origin.

    A node that routes may not pass through gets a twin, which takes over its outgoing links.
    """

    def __init__(self, network: Network) -> None:
        pairs = network.demand.tocoo()
        travels = (pairs.row != pairs.col) & (pairs.data > 0)
        self.origins, self.destinations = pairs.row[travels], pairs.col[travels]
        self.trips = pairs.data[travels]
        self.is_open, self.labels = network.free_flow_time < np.inf, network.labels

        # Numbering only the nodes in use keeps the graph small however they are labelled.
        used = np.unique(np.r_[network.tails, network.heads, self.origins, self.destinations])
        closed = int(np.searchsorted(used, network.first_thru_node))
        self.size = len(used) + closed

        def leaving(nodes: np.ndarray) -> np.ndarray:
            index = np.searchsorted(used, nodes)
            return np.where(index < closed, index + len(used), index)

        self.sources, self.source_of = np.unique(leaving(self.origins), return_inverse=True)
        self.targets = np.searchsorted(used, self.destinations)
        keys = leaving(network.tails) * self.size + np.searchsorted(used, network.heads)
        # Parallel links share an arc.
        self.arcs, self.arc_of = np.unique(keys, return_inverse=True)
        self.first_of_arc = np.searchsorted(np.sort(self.arc_of), np.arange(len(self.arcs)))
        self.columns = (self.arcs % self.size).astype(np.int32)
        rows = np.searchsorted(self.arcs, np.arange(self.size + 1) * self.size)
        self.rows = rows.astype(np.int32)

    def shortest(
        self, times: np.ndarray, known: np.ndarray | None = None
    ) -> tuple[np.ndarray, Routes]:
        """The least time of each pair, and the shortest routes, each with all trips of its pair.

        A link with an infinite time is closed. Only routes quicker than `known` are traced.
        """
        known = np.full(len(self.trips), np.inf) if known is None else known
        times = np.where(self.is_open, times, np.inf)
        quickest = np.lexsort((times, self.arc_of))[self.first_of_arc].astype(np.int32)
        least = np.empty(len(self.trips))
        travellers, arcs = [np.zeros(0, int)], [np.zeros(0, int)]
        for pairs, trees, distances, parents in self._trees(times[quickest]):
            least[pairs] = distances[trees, self.targets[pairs]]
            wanted = least[pairs] < known[pairs]
            pairs, trees, nodes = pairs[wanted], trees[wanted], self.targets[pairs[wanted]]
            # All routes walk back together, one link at a time.
            while len(pairs):
                before = parents[trees, nodes].astype(np.int64)
                travellers.append(pairs)
                arcs.append(before * self.size + nodes)
                further = parents[trees, before] >= 0
                pairs, trees, nodes = pairs[further], trees[further], before[further]
        links = quickest[np.searchsorted(self.arcs, np.concatenate(arcs))]
        traced = least < known
        rows = (traced.cumsum(dtype=np.int32) - 1)[np.concatenate(travellers)]
        shape = traced.sum(), len(times)
        matrix = scipy.sparse.csr_array((np.ones(len(rows)), (rows, links)), shape)
        return least, Routes(matrix, np.flatnonzero(traced), self.trips[traced], self.trips[traced])

    def require_connected(self) -> None:
        least, _ = self.shortest(np.ones(len(self.arc_of)), known=np.zeros(len(self.trips)))
        if len(cut_off := np.flatnonzero(least == np.inf)):
            origin, destination = self.origins[cut_off[0]], self.destinations[cut_off[0]]
            ends = f"{origin + 1} to zone {destination + 1} (counting from 1)"
            if self.labels is not None:
                ends = f"{self.labels[origin]} to zone {self.labels[destination]}"
            raise ValueError(
                f"No route leads from zone {ends}, but "
                f"demand[{origin}, {destination}] is {self.trips[cut_off[0]]:g}. Add "
                "links, remove these trips, or check the first through node."
            )

    def _trees(self, times: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        graph = scipy.sparse.csr_array((times, self.columns, self.rows), (self.size, self.size))
        group = max(1, _TREE_ENTRIES // self.size)
        for first in range(0, len(self.sources), group):
            sources = self.sources[first : first + group]
            pairs = np.flatnonzero(self.source_of // group == first // group)
            trees = dijkstra(graph, indices=sources, return_predecessors=True)
            yield pairs, self.source_of[pairs] - first, *trees
