"""Frank-Wolfe methods for JAX."""

from jaxfw import (
    _export,
    dc,
    integer,
    intersection,
    layers,
    lmo,
    methods,
    optim,
    plot,
    steps,
    stochastic,
)
from jaxfw.active_set import ActiveSet
from jaxfw.objective import HostObjective, Quadratic
from jaxfw.solution import Solution
from jaxfw.solve import Solver, minimize
from jaxfw.state import State, StepKind
from jaxfw.status import Status

__version__ = "0.1.0"

__all__ = [
    "ActiveSet",
    "HostObjective",
    "Quadratic",
    "Solution",
    "Solver",
    "State",
    "Status",
    "StepKind",
    "dc",
    "integer",
    "intersection",
    "layers",
    "lmo",
    "methods",
    "minimize",
    "optim",
    "plot",
    "steps",
    "stochastic",
]

_export.register_containers()
