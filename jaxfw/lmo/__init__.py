"""Regions, each known through its linear minimisation oracle `argmin(direction) -> vertex`."""

from typing import TYPE_CHECKING

from jaxfw._base import lazy as _lazy

_MODULES = {
    "balls.diamond": "Diamond",
    "balls.ellipsoid": "Ellipsoid",
    "balls.group": "GroupBall",
    "balls.lp": "L2Ball LpBall",
    "balls.ordered": "KNormBall OrderedWeightBall",
    "balls.sparse": "KSparse L1Ball",
    "base": "Answer CompactOracle Oracle",
    "box": "Box",
    "combinatorial.birkhoff": "Birkhoff",
    "combinatorial.hull": "ConvexHull",
    "combinatorial.matching": "Matching PerfectMatching",
    "combinatorial.paths": "ShortestPath",
    "combinatorial.permutahedron": "Permutahedron",
    "combinatorial.transport": "Transport",
    "combinatorial.trees": "SpanningTree",
    "composed.custom": "Custom Host",
    "composed.product": "Product",
    "composed.subspace": "Subspace",
    "linear.polytope": "Polytope",
    "simplices": "HyperSimplex Simplex UnitHyperSimplex UnitSimplex",
    "spectral.capped": "Fantope SpectralBall",
    "spectral.nuclear": "NuclearBall",
    "spectral.sampled": "SampledNuclearBall",
    "spectral.spectraplex": "Spectraplex UnitSpectraplex",
}

if TYPE_CHECKING:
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
    from jaxfw.lmo.combinatorial.transport import Transport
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
else:
    __getattr__, __dir__ = _lazy.on_first_use(__name__, _MODULES)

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
    "Transport",
    "UnitHyperSimplex",
    "UnitSimplex",
    "UnitSpectraplex",
]
