"""Regions of matrices, defined by their eigenvalues or singular values."""

from jaxfw.lmo.spectral.capped import Fantope, SpectralBall
from jaxfw.lmo.spectral.nuclear import NuclearBall
from jaxfw.lmo.spectral.sampled import SampledNuclearBall
from jaxfw.lmo.spectral.spectraplex import Spectraplex, UnitSpectraplex

__all__ = [
    "Fantope",
    "NuclearBall",
    "SampledNuclearBall",
    "SpectralBall",
    "Spectraplex",
    "UnitSpectraplex",
]
