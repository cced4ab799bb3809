"""The matching polytopes, by the blossom algorithm of rustworkx."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base import checks
from jaxfw._base.host import HostFunction
from jaxfw._base.pytree import pytree
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Answer
from jaxfw.lmo.combinatorial.graph import NO_ANSWER, EdgePolytope
from jaxfw.lmo.inputs import derived

# rustworkx counts in 128-bit integers; this leaves room for its sums.
_WEIGHT_BITS = 90


def cheapest_matching(costs: np.ndarray, edges: np.ndarray, perfect: np.ndarray) -> np.ndarray:
    """On the host: 1 for each edge of the matching. With `perfect`, its size comes first."""
    rustworkx = checks.import_extra("rustworkx", "matching")
    if not np.isfinite(costs).all():
        raise ValueError("a cost is infinite or NaN")
    _, exponent = np.frexp(np.abs(costs).max())
    gains = np.rint(np.ldexp(-costs.astype(float), _WEIGHT_BITS - exponent))
    order = np.argsort(gains, kind="stable")
    order = order[((edges[:, 0] != edges[:, 1]) & (perfect | (gains > 0)))[order]]
    # Of parallel edges, the best comes last and stays.
    best = dict(zip(map(tuple, np.sort(edges[order]).tolist()), order.tolist(), strict=True))
    offset = 2 ** (_WEIGHT_BITS + 1) if perfect else 0
    graph = rustworkx.PyGraph()
    graph.extend_from_weighted_edge_list(
        [(*ends, int(gains[i]) + offset) for ends, i in best.items()]
    )
    chosen = np.zeros(len(edges), np.int8)
    for ends in rustworkx.max_weight_matching(graph, max_cardinality=bool(perfect), weight_fn=int):
        chosen[best[min(ends), max(ends)]] = 1
    return chosen


_ON_HOST = HostFunction(cheapest_matching)


class _Matchings(EdgePolytope):
    perfect: ClassVar[bool]

    def __post_init__(self) -> None:
        checks.import_extra("rustworkx", "matching")
        super().__post_init__()

    def argmin_atom(self, direction: Tree) -> Array:
        atom = jax.ShapeDtypeStruct((len(self.edges),), jnp.int8)
        chosen = _ON_HOST(atom, tree.ravel(direction), self.edges, self.perfect)
        (numbers,) = jnp.nonzero(chosen, size=max(self.nodes // 2, 1), fill_value=len(self.edges))
        return jnp.where(chosen[0] == NO_ANSWER, NO_ANSWER, numbers).astype(jnp.int32)

    def search(self, direction: Tree, memory: Tree, x: Tree, enough: Array) -> Answer:
        # Two matchings differ in at most `nodes` edges, each rounded by half a unit.
        error = self.nodes * 2.0**-_WEIGHT_BITS * tree.max_abs(direction)
        return self.answer(self.argmin_atom(direction), error)

    def explain_failure(self) -> str | None:
        return _ON_HOST.explain()


@pytree
class Matching(_Matchings):
    """The convex hull of the matchings of an undirected graph, the empty one included.

    `edges` has shape (m, 2), with nodes numbered from 0; the variable has one entry for each edge.
    It runs on the host, and needs the `matching` extra.

    >>> fw.lmo.Matching([[0, 1], [1, 2]]).argmin(jnp.array([-2.0, 1.0]))
    Array([1., 0.], dtype=float64)
    """

    edges: Any
    nodes: int = derived(static=True)
    perfect: ClassVar[bool] = False


@pytree
class PerfectMatching(_Matchings):
    """The convex hull of the matchings that cover every node; otherwise like `Matching`.

    >>> fw.lmo.PerfectMatching([[0, 1], [1, 2], [2, 3]]).argmin(jnp.array([1.0, -5.0, 1.0]))
    Array([1., 0., 1.], dtype=float64)
    """

    edges: Any
    nodes: int = derived(static=True)
    perfect: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        covered = 2 * cheapest_matching(np.zeros(len(self.edges)), self.edges, np.array(True)).sum()
        if covered < self.nodes:
            raise ValueError(
                f"PerfectMatching: the graph has no perfect matching; at most {covered} of its "
                f"{self.nodes} nodes (numbered from 0) can be paired. Add edges, or use Matching."
            )
