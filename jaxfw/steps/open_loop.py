"""Steps that depend on the step count t = 0, 1, … alone."""

from typing import Any

import jax.numpy as jnp

from jaxfw._base.pytree import assign, pytree
from jaxfw._base.schedule import as_schedule, value_at
from jaxfw._kernels.tree import Tree
from jaxfw.steps.base import StepRule
from jaxfw.steps.line import Line, Step


@pytree
class OpenLoop(StepRule):
    """γ = ℓ / (t + ℓ), where `ell` is a positive number or a function of t.

    >>> from jaxfw.testing import step_sizes
    >>> step_sizes(fw.steps.OpenLoop(), 3)
    [1.0, 0.666..., 0.5]
    """

    ell: Any = 2.0

    def __post_init__(self) -> None:
        ell = as_schedule(self.ell, "OpenLoop's ell", 0, jnp.inf, above=True, below=True)
        assign(self, ell=ell)

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        t = line.count.astype(step.size.dtype)
        ell = value_at(self.ell, t)
        return step.at_most(ell / (t + ell)), state


@pytree
class Logarithmic(StepRule):
    """γ = ℓ / (t + ℓ) with ℓ = 2 + ln(t + 1), which adapts to the geometry of the problem.

    >>> from jaxfw.testing import step_sizes
    >>> step_sizes(fw.steps.Logarithmic(), 2)
    [1.0, 0.729...]
    """

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        return OpenLoop(lambda t: 2 + jnp.log1p(t)).update(step, state, line)


@pytree
class InverseSqrt(StepRule):
    """γ = 1 / √(t + 1), the classic step for nonconvex objectives.

    >>> from jaxfw.testing import step_sizes
    >>> step_sizes(fw.steps.InverseSqrt(), 4)
    [1.0, 0.707..., 0.577..., 0.5]
    """

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        return step.at_most(1 / jnp.sqrt(line.count.astype(step.size.dtype) + 1)), state
