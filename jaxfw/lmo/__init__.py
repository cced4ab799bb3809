"""Regions, each known through its linear minimisation oracle `argmin(direction) -> vertex`."""

from jaxfw.lmo.balls.diamond import Diamond
from jaxfw.lmo.balls.ellipsoid import Ellipsoid
from jaxfw.lmo.balls.group import GroupBall
from jaxfw.lmo.balls.lp import L2Ball, LpBall
from jaxfw.lmo.balls.ordered import KNormBall, OrderedWeightBall
from jaxfw.lmo.balls.sparse import KSparse, L1Ball
from jaxfw.lmo.base import Answer, CompactOracle, Oracle
from jaxfw.lmo.box import Box
from jaxfw.lmo.combinatorial.birkhoff import Birkhoff
from jaxfw.lmo.combinatorial.hull import ConvexHull
from jaxfw.lmo.combinatorial.matching import Matching, PerfectMatching
from jaxfw.lmo.combinatorial.paths import ShortestPath
from jaxfw.lmo.combinatorial.permutahedron import Permutahedron
from jaxfw.lmo.combinatorial.trees import SpanningTree
from jaxfw.lmo.composed.custom import Custom, Host
from jaxfw.lmo.composed.product import Product
from jaxfw.lmo.composed.subspace import Subspace
from jaxfw.lmo.linear.polytope import Polytope
from jaxfw.lmo.simplices import HyperSimplex, Simplex, UnitHyperSimplex, UnitSimplex
from jaxfw.lmo.spectral.capped import Fantope, SpectralBall
from jaxfw.lmo.spectral.nuclear import NuclearBall
from jaxfw.lmo.spectral.sampled import SampledNuclearBall
from jaxfw.lmo.spectral.spectraplex import Spectraplex, UnitSpectraplex

__all__ = [
    "Answer",
    "Birkhoff",
    "Box",
    "CompactOracle",
    "ConvexHull",
    "Custom",
    "Diamond",
    "Ellipsoid",
    "Fantope",
    "GroupBall",
    "Host",
    "HyperSimplex",
    "KNormBall",
    "KSparse",
    "L1Ball",
    "L2Ball",
    "LpBall",
    "Matching",
    "NuclearBall",
    "Oracle",
    "OrderedWeightBall",
    "PerfectMatching",
    "Permutahedron",
    "Polytope",
    "Product",
    "SampledNuclearBall",
    "ShortestPath",
    "Simplex",
    "SpanningTree",
    "SpectralBall",
    "Spectraplex",
    "Subspace",
    "UnitHyperSimplex",
    "UnitSimplex",
    "UnitSpectraplex",
]
