"""What the polytopes of a graph's edges share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import coo_array, csr_array

from jaxfw._base.pytree import assign
from jaxfw._base.status import Status, flag
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Answer, CompactOracle
from jaxfw.lmo.inputs import as_integers, require_entries

NO_ANSWER = -1
_SPARE_NODES = 2**20


class EdgePolytope(CompactOracle):
    """The convex hull of some sets of edges. The variable has one entry for each edge.

    An atom has a byte for each edge: 1 if it is in the set, or `NO_ANSWER` throughout.
    """

    edges: Any
    nodes: int

    def __post_init__(self) -> None:
        name = f"{type(self).__name__}'s edges"
        edges = as_integers(self.edges, name)
        if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges) or edges.min() < 0:
            raise ValueError(
                f"{name} must have shape (m, 2) with m >= 1, and number the nodes from 0; "
                f"got {self.edges!r}."
            )
        if edges.max() > edges.size + _SPARE_NODES:
            raise ValueError(
                f"{name} name node {edges.max()}, and every lower number takes memory. Number the "
                "nodes without gaps: np.unique(edges, return_inverse=True)[1]."
            )
        assign(self, edges=edges, nodes=int(edges.max()) + 1)

    def validate(self, x: Tree) -> None:
        require_entries(x, len(self.edges), type(self).__name__, "edges")

    def expand(self, atom: Array, like: Tree) -> Tree:
        entries = atom.astype(tree.real_dtype(like))
        return tree.unravel(jnp.where(atom == NO_ANSWER, jnp.nan, entries), like)

    def compress(self, vertex: Tree) -> Array:
        # The best set for these costs is the vertex itself, and a valid set for any other point.
        return self.argmin_atom(tree.unravel(0.5 - tree.ravel(vertex), vertex))

    def search(self, direction: Tree, memory: Tree, x: Tree, enough: Array) -> Answer:
        return self.answer(self.argmin_atom(direction))

    def answer(self, atom: Array, error: Array | float = 0.0) -> Answer:
        status = flag(Status.RUNNING, atom[0] == NO_ANSWER, Status.ORACLE_FAILED)
        return Answer(atom, error=error, status=status)

    def adjacency(self, kept: Any = slice(None)) -> csr_array:
        """On the host: the directed graph of the kept edges."""
        tails, heads = self.edges[kept].T
        return coo_array((np.ones(len(tails)), (tails, heads)), (self.nodes, self.nodes)).tocsr()
