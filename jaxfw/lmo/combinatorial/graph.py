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
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""For `.at[...]`: a graph's indices need no checks, and those cost more than the access."""
_SPARE_NODES = 2**20


class EdgePolytope(CompactOracle):
    """The convex hull of some sets of edges. The variable has one entry for each edge.

    An atom lists the numbers of its edges, always in the same order, and is padded with the number
    of all edges. Where the oracle fails, it holds `NO_ANSWER` throughout.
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
        dtype = tree.real_dtype(like)
        if atom.dtype == np.int8:  # stored by the first release, with a byte for each edge
            return tree.unravel(atom.astype(dtype), like)
        entry = jnp.where(atom[0] == NO_ANSWER, jnp.nan, 1).astype(dtype)
        return tree.scale(entry, self.combine(atom[None], jnp.ones(1, dtype), like))

    def scores(self, atoms: Array, direction: Tree) -> Array:
        costs = jnp.pad(tree.ravel(direction), (0, 1)).at[jnp.maximum(atoms, 0)].get(**IN_BOUNDS)
        return tree.matmul(costs, jnp.ones(atoms.shape[1], costs.dtype))

    def combine(self, atoms: Array, weights: Array, like: Tree) -> Tree:
        total = jnp.zeros(len(self.edges), tree.real_dtype(like)).at[atoms]
        terms = weights.astype(tree.real_dtype(like))[:, None]
        return tree.unravel(total.add(terms, mode="drop", wrap_negative_indices=False), like)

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
