"""Polytopes of permutations, graphs, points and linear constraints."""

from jaxfw.lmo.combinatorial.birkhoff import Birkhoff
from jaxfw.lmo.combinatorial.hull import ConvexHull
from jaxfw.lmo.combinatorial.matching import Matching, PerfectMatching
from jaxfw.lmo.combinatorial.paths import ShortestPath
from jaxfw.lmo.combinatorial.permutahedron import Permutahedron
from jaxfw.lmo.combinatorial.polytope import Polytope
from jaxfw.lmo.combinatorial.subspace import Subspace
from jaxfw.lmo.combinatorial.trees import SpanningTree

__all__ = [
    "Birkhoff",
    "ConvexHull",
    "Matching",
    "PerfectMatching",
    "Permutahedron",
    "Polytope",
    "ShortestPath",
    "SpanningTree",
    "Subspace",
]
