"""Frank-Wolfe methods: each a pure step from one state to the next."""

from typing import TYPE_CHECKING

from jaxfw._base import lazy as _lazy
from jaxfw._core.problem import Problem

_MODULES = {
    "active_set.away": "Away",
    "active_set.blended": "Blended",
    "active_set.blended_pairwise": "BlendedPairwise",
    "active_set.pairwise": "Pairwise",
    "base": "Method",
    "block_coordinate.method": "BlockCoordinate",
    "corrective.method": "FullyCorrective",
    "decomposition_invariant": "DecompositionInvariant",
    "frank_wolfe": "FrankWolfe",
    "spectral.method": "Spectral",
}

if TYPE_CHECKING:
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
else:
    __getattr__, __dir__ = _lazy.on_first_use(__name__, _MODULES)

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
