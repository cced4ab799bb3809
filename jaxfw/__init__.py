"""Frank-Wolfe methods for JAX."""

from jaxfw import lmo, methods, steps
from jaxfw.active_set import ActiveSet
from jaxfw.objective import HostObjective, Quadratic
from jaxfw.solution import Solution
from jaxfw.solve import Solver, minimize
from jaxfw.state import State, StepKind
from jaxfw.status import Status

__all__ = [
    "ActiveSet",
    "HostObjective",
    "Quadratic",
    "Solution",
    "Solver",
    "State",
    "Status",
    "StepKind",
    "lmo",
    "methods",
    "minimize",
    "steps",
]
