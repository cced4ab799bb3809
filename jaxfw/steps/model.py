"""Steps that minimise a quadratic model of the objective along the line."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, static
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.steps.base import StepRule
from jaxfw.steps.line import Line, Step, backtrack

_ETA, _TAU = 0.9, 2.0  # as in FrankWolfe.jl: M falls slowly and rises fast
_PROBE = 1e-3  # of the step: short enough to be local, long enough to outweigh rounding


def model_step(slope: Array, curvature: Array, longest: Array) -> Array:
    """The minimiser of −γ · slope + ½γ² · curvature over [0, longest]; 0 if that leads uphill."""
    inner = tree.divide(slope, jnp.maximum(curvature, 0), jnp.inf)
    return jnp.where(slope > 0, jnp.minimum(inner, longest), 0)


@pytree
class ShortStep(StepRule):
    """γ = ⟨∇f, d⟩ / (L‖d‖²), for a Lipschitz constant L of the gradient.

    >>> from jaxfw.testing import step_sizes
    >>> step_sizes(fw.steps.ShortStep(4.0), 1)
    [0.25]
    """

    lipschitz: Any

    def __post_init__(self) -> None:
        assign(self, lipschitz=checks.as_bounded(self.lipschitz, "ShortStep's lipschitz", 0))

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        curvature = jnp.asarray(self.lipschitz).astype(step.size.dtype) * line.squared_length
        return step.resized(model_step(line.slope, curvature, step.size)), state


@pytree
class Exact(StepRule):
    """γ = ⟨∇f, d⟩ / ⟨d, Ad⟩, the minimiser along the line of a `fw.Quadratic`.

    >>> from jaxfw.testing import step_sizes
    >>> step_sizes(fw.steps.Exact(), 1)
    [0.5]
    """

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        if not line.objective.is_quadratic:
            raise TypeError(
                "The step rule Exact needs an objective of type fw.Quadratic. "
                "For any other, use fw.steps.Secant(), which is exact on quadratics too."
            )
        curvature = tree.vdot(line.direction, line.objective.hessian_times(line.direction))
        return step.resized(model_step(line.slope, curvature, step.size)), state


@pytree
class Adaptive(StepRule):
    """The short step, with a running estimate M of the Lipschitz constant (Pokutta, 2024).

        M ← ηM, with η = 0.9
        repeat:  γ ← min(⟨∇f(x), d⟩ / (M‖d‖²), γmax)
                 stop if ⟨∇f(x − γd), d⟩ ≥ 0 and f has not risen, else M ← τM, with τ = 2

    Args:
        lipschitz: The first estimate; by default a finite difference of gradients.
        zeroth_order: Test the quadratic upper bound instead (Pedregosa et al., 2020).

    >>> from jaxfw.testing import step_sizes
    >>> step_sizes(fw.steps.Adaptive(), 1)
    [0.277...]
    """

    lipschitz: Any = None
    zeroth_order: bool = static(False)

    def __post_init__(self) -> None:
        if self.lipschitz is not None:
            assign(self, lipschitz=checks.as_bounded(self.lipschitz, "Adaptive's lipschitz", 0))

    def init(self, dtype: DTypeLike) -> Tree:
        return jnp.asarray(0 if self.lipschitz is None else self.lipschitz).astype(dtype)

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        longest = line.downhill(step).size
        step, estimate = lax.cond(
            state > 0, lambda: (line.stay(step), state), lambda: _measure(line, step)
        )

        def attempt(last: Step, guess: tuple[Array, Array]) -> tuple:
            M, longest = guess
            size = model_step(line.slope, M * line.squared_length, longest)
            trial = line.evaluate(last.resized(size))
            accepted = self._accepts(line, trial, M) | (size == 0)
            # Doubling an estimate that did not bind would try the same step again.
            binding = tree.divide(line.slope, size * line.squared_length)
            M = jnp.where(accepted | ~trial.finite, M, _TAU * binding)
            return trial, accepted, (M, jnp.where(trial.finite, longest, size / 2))

        step, accepted, (M, _), _ = backtrack(line, attempt, step, (_ETA * estimate, longest))
        return step, jnp.where(accepted, M, 0)

    def _accepts(self, line: Line, trial: Step, estimate: Array) -> Array:
        if self.zeroth_order:
            bound = trial.size * (trial.size * estimate * line.squared_length / 2 - line.slope)
            return line.change(trial) <= bound + trial.size * line.slope_noise
        return (trial.slope >= -line.slope_noise) & (line.change(trial) <= 0)


def _measure(line: Line, step: Step) -> tuple[Step, Array]:
    probe = line.evaluate(step.resized(_PROBE * step.size))
    distance = probe.size * jnp.sqrt(line.squared_length)
    estimate = tree.divide(tree.norm(tree.sub(probe.grad, line.grad)), distance)
    return line.stay(probe), jnp.where(jnp.isfinite(estimate), estimate, 0)
