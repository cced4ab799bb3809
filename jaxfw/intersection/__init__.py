"""Minimise over an intersection of regions, or find a point in it, with an oracle for each."""

from jaxfw.intersection.penalties import (
    AlternatingLinear,
    AugmentedLagrangian,
    SplitConditionalGradient,
)
from jaxfw.intersection.projections import AlternatingProjections
from jaxfw.intersection.solve import IntersectionSolution, find_point, minimize

__all__ = [
    "AlternatingLinear",
    "AlternatingProjections",
    "AugmentedLagrangian",
    "IntersectionSolution",
    "SplitConditionalGradient",
    "find_point",
    "minimize",
]
