"""Regions, each known through its linear minimisation oracle `argmin(direction) -> vertex`."""

from jaxfw.lmo.balls import (
    Diamond,
    Ellipsoid,
    GroupBall,
    KNormBall,
    L2Ball,
    LpBall,
    OrderedWeightBall,
)
from jaxfw.lmo.base import Answer, CompactOracle, Oracle
from jaxfw.lmo.box import Box
from jaxfw.lmo.combinatorial import (
    Birkhoff,
    ConvexHull,
    Matching,
    PerfectMatching,
    Permutahedron,
    Polytope,
    ShortestPath,
    SpanningTree,
    Subspace,
)
from jaxfw.lmo.custom import Custom, Host
from jaxfw.lmo.product import Product
from jaxfw.lmo.simplices import HyperSimplex, Simplex, UnitHyperSimplex, UnitSimplex
from jaxfw.lmo.sparse import KSparse, L1Ball
from jaxfw.lmo.spectral import (
    Fantope,
    NuclearBall,
    SampledNuclearBall,
    SpectralBall,
    Spectraplex,
    UnitSpectraplex,
)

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
