"""Golden-section search."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, replace
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.steps.base import StepRule
from jaxfw.steps.line import MAX_HALVINGS, Line, Step

_SECTION = (3 - 5**0.5) / 2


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

        def narrow(carry: tuple) -> tuple:
            best, low, high, size, rounds = carry
            trial = line.evaluate(best.resized(size))
            better = line.change(trial) < line.change(best)
            # The first trial is the far end. If f still falls there, that is the answer.
            at_end = (rounds == 0) & better & (trial.slope >= 0)
            better &= (rounds > 0) | at_end
            worse = jnp.where(better, best.size, size)
            best = tree.where(
                better, trial, replace(best, evaluations=trial.evaluations, blocked=trial.blocked)
            )
            low = jnp.where(at_end, size, jnp.where(worse < best.size, worse, low))
            high = jnp.where(worse > best.size, worse, high)
            far = jnp.where(high - best.size > best.size - low, high, low)
            return best, low, high, best.size + _SECTION * (far - best.size), rounds + 1

        best, *_ = lax.while_loop(
            lambda c: (c[2] - c[1] > rtol * c[2]) & (c[4] < MAX_HALVINGS),
            narrow,
            (line.stay(step), jnp.zeros_like(longest), longest, longest, 0),
        )
        return best, state
