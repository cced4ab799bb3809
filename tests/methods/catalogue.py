"""Every method. A new one joins the conformance suite by one line."""

from jaxfw import methods
from tests.methods.diagonal import SpectralOnDiagonals

# fmt: off
METHODS = {
    "FrankWolfe": methods.FrankWolfe(),
    "FrankWolfe-lazy": methods.FrankWolfe(lazy=True),
    "FrankWolfe-momentum": methods.FrankWolfe(momentum=0.5),
    "Away": methods.Away(),
    "Away-lazy": methods.Away(lazy=True),
    "Pairwise": methods.Pairwise(),
    "Pairwise-lazy": methods.Pairwise(lazy=True),
    "BlendedPairwise": methods.BlendedPairwise(),
    "BlendedPairwise-lazy": methods.BlendedPairwise(lazy=True),
    "BlendedPairwise-pivoting": methods.BlendedPairwise(pivoting=True),
    "Blended": methods.Blended(),
    "DecompositionInvariant": methods.DecompositionInvariant(),
    "DecompositionInvariant-lazy": methods.DecompositionInvariant(lazy=True),
    "DecompositionInvariant-blended": methods.DecompositionInvariant(blended=True),
    "DecompositionInvariant-blended-lazy": methods.DecompositionInvariant(blended=True, lazy=True),
    "BlockCoordinate": methods.BlockCoordinate(),
    "FullyCorrective": methods.FullyCorrective(),
    "Spectral": SpectralOnDiagonals(),
    "FullyCorrective-hull": methods.FullyCorrective(capacity=16),
}
# fmt: on

# Methods that converge only like 1/t where the optimum lies on a face.
SUBLINEAR = {"FrankWolfe", "FrankWolfe-lazy", "FrankWolfe-momentum"}

# Variants whose parts the other lines cover; they run with the slow tests.
VARIANTS = {
    "Away-lazy",
    "BlendedPairwise-pivoting",
    "FrankWolfe-lazy",
    "Pairwise-lazy",
    "DecompositionInvariant-lazy",
    "DecompositionInvariant-blended",
}
