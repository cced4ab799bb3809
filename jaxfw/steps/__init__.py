"""Step sizes: pure transforms of a proposed step, which `chain` composes."""

from jaxfw.steps.base import Constant, StepRule, chain
from jaxfw.steps.golden import GoldenSection
from jaxfw.steps.line import Line, Step
from jaxfw.steps.model import Adaptive, Exact, ShortStep
from jaxfw.steps.open_loop import InverseSqrt, Logarithmic, OpenLoop
from jaxfw.steps.secant import Secant
from jaxfw.steps.shrinking import Backtracking, InDomain, Monotonic

__all__ = [
    "Adaptive",
    "Backtracking",
    "Constant",
    "Exact",
    "GoldenSection",
    "InDomain",
    "InverseSqrt",
    "Line",
    "Logarithmic",
    "Monotonic",
    "OpenLoop",
    "Secant",
    "ShortStep",
    "Step",
    "StepRule",
    "chain",
]
