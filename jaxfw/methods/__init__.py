"""Frank-Wolfe methods: each a pure step from one state to the next."""

from jaxfw.methods.away import Away
from jaxfw.methods.base import Method
from jaxfw.methods.blended import Blended
from jaxfw.methods.block_coordinate import BlockCoordinate
from jaxfw.methods.decomposition_invariant import DecompositionInvariant
from jaxfw.methods.frank_wolfe import FrankWolfe
from jaxfw.methods.fully_corrective import FullyCorrective
from jaxfw.methods.pairwise import BlendedPairwise, Pairwise
from jaxfw.methods.spectral import Spectral
from jaxfw.problem import Problem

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
