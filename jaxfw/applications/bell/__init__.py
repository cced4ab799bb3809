"""Bell nonlocality: how much noise makes quantum correlations classical.

A correlation tensor has one axis for each party and one index for each of its settings. An entry
is the mean product of the outcomes ±1. With marginals, index 0 of every axis stands for "does not
measure", with outcome 1.
"""

from jaxfw.applications.bell.polytope import LocalPolytope
from jaxfw.applications.bell.quantum import correlations
from jaxfw.applications.bell.symmetry import Relabelling, party_exchanges, symmetric_subspace
from jaxfw.applications.bell.visibility import Threshold, threshold

__all__ = [
    "LocalPolytope",
    "Relabelling",
    "Threshold",
    "correlations",
    "party_exchanges",
    "symmetric_subspace",
    "threshold",
]
