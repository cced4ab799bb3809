"""Mixed-integer convex optimisation, by branch and bound over Frank-Wolfe solves."""

from jaxfw.integer.result import Result
from jaxfw.integer.solve import minimize

__all__ = ["Result", "minimize"]
