"""The secant line search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, replace
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.steps.base import StepRule
from jaxfw.steps.line import Line, Step

_MAX_TRIALS = 48  # enough for bisection alone to find first the scale of γ, then its digits
_NARROWEST = 1e-4  # relative width of a bracket: at a kink the slope never vanishes
_WIDE = 16  # a ratio of the bracket's ends, beyond which the scale of γ is unknown


class _Secants(NamedTuple):
    best: Step
    last_size: Array
    last_slope: Array
    low: Array
    """f still falls here."""
    high: Array
    """A minimum lies before this; infinite until one is bracketed."""
    next_size: Array
    done: Array
    trials: Array


@pytree
class Secant(StepRule):
    """Find the root of the slope h(γ) = ⟨∇f(x − γd), d⟩ by the secant method.

        γ₋₁ ← 0,  γ₀ ← the previous step
        γₖ ← γₖ₋₁ − h(γₖ₋₁) (γₖ₋₁ − γₖ₋₂) / (h(γₖ₋₁) − h(γₖ₋₂)), at most γmax

    It is exact on a quadratic after one update, and stops once |h(γ)| ≤ rtol · h(0). A bracket
    keeps it inside the domain and f from rising.

    >>> from jaxfw.testing import step_sizes
    >>> step_sizes(fw.steps.Secant(), 1)
    [0.5]
    """

    rtol: Any = 1e-6

    def __post_init__(self) -> None:
        assign(self, rtol=checks.as_bounded(self.rtol, "Secant's rtol", 0, 1))

    def init(self, dtype: DTypeLike) -> Tree:
        return jnp.array(jnp.inf, dtype)

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        best = _search(line, step, state, self.rtol)
        return best, jnp.where(best.size > 0, best.size, jnp.inf)


def _search(line: Line, longest: Step, first_size: Any, rtol: Any) -> Step:
    """The evaluated step, at most `longest`, at which the slope has fallen by the factor rtol."""
    limit = line.downhill(longest).size
    rtol = jnp.asarray(rtol).astype(limit.dtype)
    flat = jnp.maximum(rtol * line.slope, line.slope_noise)

    def attempt(s: _Secants) -> _Secants:
        trial = line.evaluate(s.best.resized(s.next_size))
        size, slope, change = trial.size, trial.slope, line.change(trial)
        falling = (change <= 0) & (slope > 0)
        found = (change <= 0) & ((jnp.abs(slope) <= flat) | (falling & (size == limit)))
        kept = replace(s.best, evaluations=trial.evaluations, blocked=trial.blocked)
        best = tree.where(found | (change < line.change(s.best)), trial, kept)

        low, high = jnp.where(falling, size, s.low), jnp.where(falling, s.high, size)
        root = size - tree.divide(slope * (size - s.last_size), slope - s.last_slope, jnp.inf)
        fallback = jnp.where(high < jnp.inf, _between(low, high, s.trials), limit)
        next_size = jnp.where((low < root) & (root < high), jnp.minimum(root, limit), fallback)
        done = found | (low >= (1 - jnp.maximum(rtol, _NARROWEST)) * high)
        return _Secants(best, size, slope, low, high, next_size, done, s.trials + 1)

    zero, first = jnp.zeros_like(limit), jnp.minimum(first_size, limit)
    start = _Secants(
        line.stay(longest), zero, line.slope, zero, zero + jnp.inf, first, limit == 0, jnp.int32(0)
    )
    return lax.while_loop(lambda s: ~s.done & (s.trials < _MAX_TRIALS), attempt, start).best


def _between(low: Array, high: Array, trials: Array) -> Array:
    """Bisect; in the exponent while the scale of the step is unknown."""
    middle = jnp.where(high > _WIDE * low, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
    return jnp.where(low > 0, middle, high * 0.5 ** (1 + trials.astype(high.dtype)))
