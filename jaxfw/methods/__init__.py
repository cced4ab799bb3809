"""Frank-Wolfe methods: each a pure step from one state to the next."""

from jaxfw._core.problem import Problem
from jaxfw.methods.active_set.away import Away
from jaxfw.methods.active_set.blended import Blended
from jaxfw.methods.active_set.blended_pairwise import BlendedPairwise
from jaxfw.methods.active_set.pairwise import Pairwise
from jaxfw.methods.base import Method
from jaxfw.methods.block_coordinate.method import BlockCoordinate
from jaxfw.methods.corrective.method import FullyCorrective
from jaxfw.methods.decomposition_invariant import DecompositionInvariant
from jaxfw.methods.frank_wolfe import FrankWolfe
from jaxfw.methods.spectral.method import Spectral

__all__ = [
    "Away",
    "Blended",
    "BlendedPairwise",
    "BlockCoordinate",
    "DecompositionInvariant",
    "FrankWolfe",
    "FullyCorrective",
    "Method",
    "Pairwise",
    "Problem",
    "Spectral",
]
