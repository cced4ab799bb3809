"""Frank-Wolfe methods for JAX."""

from typing import TYPE_CHECKING

from jaxfw._base import lazy as _lazy
from jaxfw._base import old_paths as _old_paths
from jaxfw._base.outcome import Outcome
from jaxfw._base.status import Status
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.composite import Composite
from jaxfw._core.objective import HostObjective
from jaxfw._core.quadratic import Quadratic
from jaxfw._core.state import State, StepKind
from jaxfw._solve.minimize import Solver, minimize
from jaxfw._solve.solution import Solution
from jaxfw._solve.stored import exports as _exports
from jaxfw._solve.stored.plain import allow_in_exports
from jaxfw._solve.supervise import Supervisor

if TYPE_CHECKING:
    from jaxfw import (
        constrained,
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

__version__ = "0.1.0"

__all__ = [
    "ActiveSet",
    "Composite",
    "HostObjective",
    "Outcome",
    "Quadratic",
    "Solution",
    "Solver",
    "State",
    "Status",
    "StepKind",
    "Supervisor",
    "allow_in_exports",
    "constrained",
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

__getattr__, __dir__ = _lazy.on_first_use(__name__, {})
_old_paths.install(on_import=_exports.register_module)
