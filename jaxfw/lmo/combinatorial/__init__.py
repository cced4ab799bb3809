"""Polytopes of permutations, graphs, points and linear constraints."""

from jaxfw.lmo.combinatorial.birkhoff import Birkhoff
from jaxfw.lmo.combinatorial.hull import ConvexHull

__all__ = ["Birkhoff", "ConvexHull"]
