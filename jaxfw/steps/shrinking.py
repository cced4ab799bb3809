"""Rules that shorten a proposed step until it passes a test."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.steps.base import StepRule
from jaxfw.steps.line import Line, Step
from jaxfw.steps.open_loop import OpenLoop


@pytree
class Backtracking(StepRule):
    """Armijo's rule: multiply γ by `shrink` until f falls by `decrease` · γ · ⟨∇f, d⟩.

    >>> from jaxfw.testing import step_sizes
    >>> step_sizes(fw.steps.Backtracking(), 1)
    [0.5]
    """

    shrink: Any = 0.5
    decrease: Any = 0.25

    def __post_init__(self) -> None:
        for name in ("shrink", "decrease"):
            value = checks.as_bounded(getattr(self, name), f"Backtracking's {name}", 0, 0.999)
            assign(self, **{name: value})

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        wanted = jnp.asarray(self.decrease).astype(step.size.dtype) * line.slope

        def falls_enough(trial: Step) -> Array:
            return line.change(trial) <= -wanted * trial.size

        return line.shrink_until(falls_enough, line.downhill(step), self.shrink), state


@pytree
class InDomain(StepRule):
    """Halve γ until the objective and its gradient are finite at the new point.

    It is for objectives that return NaN or ∞ outside their domain. A `domain` function passed to
    the solver holds back every rule already.

    >>> rule = fw.steps.chain(fw.steps.OpenLoop(), fw.steps.InDomain())
    >>> method = fw.methods.FrankWolfe(step_size=rule)
    >>> f = lambda x: -jnp.log(x).sum()
    >>> fw.minimize(f, fw.lmo.Simplex(), [0.75, 0.25], method=method, max_steps=1).x
    Array([0.375, 0.625], dtype=float64)
    """

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        return line.shrink_until(lambda trial: trial.finite, step), state


@pytree
class Monotonic(StepRule):
    """γ = 2⁻ᴺ times the proposal, with the least N that stays in the domain and does not raise f.

    N starts at 0 and never falls. With no rule before it, the proposal is 2 / (t + 2), which makes
    this the monotonic step of Carderera, Besançon and Pokutta (2021).

    >>> from jaxfw.testing import step_sizes
    >>> step_sizes(fw.steps.chain(fw.steps.OpenLoop(), fw.steps.Monotonic()), 3)
    [1.0, 0.666..., 0.5]
    """

    def init(self, dtype: DTypeLike) -> Tree:
        return jnp.ones((), dtype)

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        if not step.proposed:
            step, _ = OpenLoop().update(step, None, line)
        # A step that would empty an atom is not damped, or no atom would ever be dropped.
        drops = (step.size == line.longest) & (line.longest < 1)
        first = line.downhill(step.resized(jnp.where(drops, 1, state) * step.size))
        step = line.shrink_until(lambda trial: line.change(trial) <= 0, first)
        halvings = tree.divide(step.size, first.size)
        return step, jnp.where(drops | (halvings == 0), state, state * halvings)
