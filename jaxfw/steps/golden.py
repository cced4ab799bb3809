"""Golden-section search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, replace
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.steps.base import StepRule
from jaxfw.steps.line import MAX_HALVINGS, Line, Step

_SECTION = (3 - 5**0.5) / 2


class _Section(NamedTuple):
    best: Step
    low: Array
    high: Array
    next_size: Array
    trials: Array


@pytree
class GoldenSection(StepRule):
    """Narrow a bracket around the minimum of f along the line, to a relative width of `rtol`.

    It needs some 40 evaluations a step where `Secant` needs two or three.

    >>> from jaxfw.testing import step_sizes
    >>> round(step_sizes(fw.steps.GoldenSection(), 1)[0], 6)
    0.5
    """

    rtol: Any = 1e-7

    def __post_init__(self) -> None:
        assign(self, rtol=checks.as_bounded(self.rtol, "GoldenSection's rtol", 0, 1))

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        longest = line.downhill(step).size
        rtol = jnp.maximum(jnp.asarray(self.rtol).astype(longest.dtype), 4 * tree.epsilon(line.x))

        def narrow(bracket: _Section) -> _Section:
            best, low, high, size, trials = bracket
            trial = line.evaluate(best.resized(size))
            better = line.change(trial) < line.change(best)
            # The first trial is the far end. If f still falls there, that is the answer.
            at_end = (trials == 0) & better & (trial.slope >= 0)
            better &= (trials > 0) | at_end
            worse = jnp.where(better, best.size, size)
            best = tree.where(
                better, trial, replace(best, evaluations=trial.evaluations, blocked=trial.blocked)
            )
            low = jnp.where(at_end, size, jnp.where(worse < best.size, worse, low))
            high = jnp.where(worse > best.size, worse, high)
            far = jnp.where(high - best.size > best.size - low, high, low)
            return _Section(best, low, high, best.size + _SECTION * (far - best.size), trials + 1)

        start = _Section(line.stay(step), jnp.zeros_like(longest), longest, longest, jnp.int32(0))
        end = lax.while_loop(
            lambda b: (b.high - b.low > rtol * b.high) & (b.trials < MAX_HALVINGS), narrow, start
        )
        return end.best, state
