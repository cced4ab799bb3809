"""Combinatorial polytopes, each judged by enumeration or by SciPy."""

import itertools

import networkx as nx
import numpy as np
import scipy.sparse

from jaxfw import lmo
from tests.lmo.catalogue.basic import TREE, VECTOR
from tests.lmo.catalogue.case import Case
from tests.lmo.judges import flat, linear_program

POINTS = np.random.default_rng(0).normal(size=(12, 7))
TREE_POINTS = {"b": POINTS[:, 0], "w": POINTS[:, 1:].reshape(12, 2, 3)}
PERMUTATIONS = np.array(list(itertools.permutations(range(5))))


def among(vertices):
    return lambda g: (np.reshape(vertices, (len(vertices), -1)) @ flat(g)).min()


def edge_sets(edges, accept):
    """Enumeration: the subsets of the edges whose graph passes a test."""

    def minimum(g):
        if not vertices:
            for chosen in itertools.product([False, True], repeat=len(edges)):
                graph = nx.MultiGraph(edges[list(chosen)].tolist())
                graph.add_nodes_from(range(edges.max() + 1))
                vertices.extend([chosen] if accept(graph) else [])
        return among(vertices)(g)

    vertices = []
    return minimum


def degrees_in(*allowed):
    return lambda graph: all(degree in allowed for _, degree in graph.degree)


def paths(edges, source, target):
    graph = nx.MultiDiGraph([(tail, head, i, {}) for i, (tail, head) in enumerate(edges.tolist())])
    found = [[key for *_, key in path] for path in nx.all_simple_edge_paths(graph, source, target)]
    return lambda g: min(g[path].sum(dtype=float) for path in found)


# Two triangles, a parallel edge and a loop.
EDGES = np.array([[0, 1], [1, 2], [0, 2], [2, 3], [3, 4], [4, 5], [3, 5], [1, 4], [0, 1], [2, 2]])
MATRIX = np.random.default_rng(1).normal(size=(6, 7))
LINEAR = {
    "A_ub": MATRIX[:4],
    "b_ub": np.ones(4),
    "A_eq": MATRIX[4:],
    "b_eq": [0.5, 0],
    "bounds": (-1, 2),
}
SPARSE = {
    "A_ub": scipy.sparse.csr_array(np.r_[np.maximum(MATRIX, 0), np.ones((1, 7))]),
    "b_ub": np.arange(1, 8),
}
MIXED = {
    "A_ub": MATRIX[:4],
    "b_ub": np.ones(4),
    "bounds": (-1, 2),
    "integrality": [1, 1, 1, 1, 0, 0, 0],
}
MANY_ROWS = {"A_ub": np.random.default_rng(1).normal(size=(70, 7)), "b_ub": np.ones(70), "bounds": (-1, 1)}  # fmt: skip
ORBITS = np.array([0, 1, 1, 2, 2, 2, 3])
MASSES = np.array([0.5, 0, 1.25, 2.25, 1, 0.5, 0.75, 0, 1.75])
MARGINS = np.r_[np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))]

# fmt: off
ORACLES = {
    "Birkhoff": Case(lmo.Birkhoff(), np.zeros((5, 5)), among(np.eye(5)[PERMUTATIONS])),
    "Transport": Case(lmo.Transport(MASSES[:4], MASSES[4:]), np.zeros((4, 5)), linear_program(A_eq=MARGINS, b_eq=MASSES), on_host=True),
    "ConvexHull": Case(lmo.ConvexHull(POINTS), VECTOR, among(POINTS)),
    "ConvexHull-tree": Case(lmo.ConvexHull(TREE_POINTS), TREE, among(POINTS)),
    "Permutahedron": Case(lmo.Permutahedron([2, -1, 0, 2, 5]), np.zeros(5), among(np.array([2, -1, 0, 2, 5])[PERMUTATIONS])),
    "SpanningTree": Case(lmo.SpanningTree(EDGES), np.zeros(10), edge_sets(EDGES, nx.is_tree)),
    "ShortestPath": Case(lmo.ShortestPath(EDGES, 0, 5), np.zeros(10), paths(EDGES, 0, 5)),
    "Matching": Case(lmo.Matching(EDGES), np.zeros(10), edge_sets(EDGES, degrees_in(0, 1)), on_host=True),
    "PerfectMatching": Case(lmo.PerfectMatching(EDGES), np.zeros(10), edge_sets(EDGES, degrees_in(1)), on_host=True),
    "Polytope": Case(lmo.Polytope(**LINEAR), VECTOR, linear_program(**LINEAR)),
    "Polytope-sparse": Case(lmo.Polytope(**SPARSE), TREE, linear_program(**SPARSE)),
    "Polytope-many-rows": Case(lmo.Polytope(**MANY_ROWS), VECTOR, linear_program(**MANY_ROWS), on_host=True),
    "Polytope-mixed": Case(lmo.Polytope(**MIXED), VECTOR, linear_program(**MIXED, options={"mip_rel_gap": 0}), on_host=True),
    "Subspace": Case(lmo.Subspace.from_orbits(lmo.Simplex(), ORBITS), np.zeros(4), linear_program(A_eq=[np.bincount(ORBITS)], b_eq=[1])),
}
# fmt: on
