"""Minimise over a region, under further constraints lower ≤ c(x) ≤ upper."""

from jaxfw.constrained.constraint import Constraint
from jaxfw.constrained.solve import ConstrainedSolution, minimize

__all__ = ["ConstrainedSolution", "Constraint", "minimize"]
