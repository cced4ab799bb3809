"""The contract of a step rule, as executable checks."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfw._core.objective import Objective
from jaxfw._core.quadratic import Quadratic
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.steps import Line, Step
from jaxfw.steps.base import as_rule


def line_through(
    fun: Callable[..., Array],
    x: Tree,
    direction: Tree,
    longest: ArrayLike = 1.0,
    count: ArrayLike = 0,
) -> Line:
    """The line x − γ · direction for 0 ≤ γ ≤ longest, as a rule sees it after `count` steps.

    >>> float(line_through(lambda x: x @ x, jnp.ones(2), jnp.ones(2)).slope)
    4.0
    """
    objective = Objective(fun)
    value, grad = objective.evaluate(x)
    longest = jnp.asarray(longest).astype(value.dtype)
    return Line(objective, x, direction, value, grad, longest, jnp.asarray(count, jnp.int32))


def step_sizes(rule: Any, count: int) -> list[float]:
    """A rule's first steps if each were on the same line: ‖x‖² from e₁ to e₂, least at γ = ½.

    >>> step_sizes(lambda t: 0.5**t, 3)
    [1.0, 0.5, 0.25]
    """
    rule, x = as_rule(rule), jnp.array([1.0, 0.0])
    state, sizes = rule.init(x.dtype), []
    for t in range(count):
        line = line_through(Quadratic(2.0), x, x - x[::-1], count=t)
        step, state = rule.update(Step(line.longest, proposed=False), state, line)
        sizes.append(float(step.size))
    return sizes


def check_step_rule(rule: Any, *, descends: bool = False, seed: int = 0) -> None:
    """Check a rule on lines through quadratics, under `jit` and `vmap`, in float32 and the default.

    The lines lead downhill, uphill and nowhere; their objectives are convex, linear and concave, at
    tiny and huge scales. Every step must lie in [0, longest], a gradient that the rule returns must
    belong to its step, and the rule's state must keep its types.

    Args:
        rule: The step rule.
        descends: Also check what a line search promises: no step uphill, and progress downhill.
        seed: For the lines.

    >>> check_step_rule(fw.steps.Secant(), descends=True)
    """
    for dtype in {jnp.dtype(jnp.float32), jnp.result_type(float)}:
        lines = jax.tree.map(
            lambda a, dtype=dtype: a.astype(dtype), _lines(np.random.default_rng(seed))
        )
        _check_lines(as_rule(rule), lines, descends)


def _lines(rng: np.random.Generator) -> list[np.ndarray]:
    """Curvatures, linear terms, points, directions and longest steps."""
    rows = []
    for curvature in (2.0, 1.0, 0.0, -1.0):
        for scale in (1.0, 1e-9, 1e9):
            for heading, longest in ((1, 1.0), (1, 1e-3), (1, 0.0), (-1, 1.0), (0, 1.0)):
                x, b = rng.normal(size=(2, 3))
                direction = heading * (curvature * x + b) * rng.uniform(0.5, 2)
                rows.append((scale * curvature, scale * b, x, direction, longest))
    return [np.array(column) for column in zip(*rows, strict=True)]


def _check_lines(rule: Any, lines: list[np.ndarray], descends: bool) -> None:
    def two_steps(curvature: Array, b: Array, x: Array, direction: Array, longest: Array) -> Array:
        def take(state: Tree, count: Array) -> tuple[Tree, Array]:
            line = line_through(Quadratic(curvature, b), x, direction, longest, count)
            step, new_state = rule.update(Step(line.longest, proposed=False), state, line)
            chex.assert_trees_all_equal_shapes_and_dtypes((step.size, new_state), (longest, state))
            true = line.evaluate(step.resized(step.size))
            error = tree.norm(tree.sub(line.evaluate(step).grad, true.grad))
            return new_state, jnp.stack([step.size, tree.divide(error, tree.norm(line.grad))])

        return jax.lax.scan(take, rule.init(x.dtype), jnp.arange(2))[1]

    sizes, errors = np.asarray(jax.jit(jax.vmap(two_steps))(*lines)).T
    curvature, b, x, direction, longest = lines
    assert np.all((sizes >= 0) & (sizes <= longest)), f"steps outside [0, longest]: {sizes}"
    assert np.all(errors <= 1e-4), "the rule returns a gradient from another point"
    if descends:
        slope = np.sum((curvature[:, None] * x + b) * direction, axis=1)
        change = sizes * (sizes * curvature * np.sum(direction**2, axis=1) / 2 - slope)
        assert np.all(sizes[:, slope <= 0] == 0), "the rule steps uphill or along a zero direction"
        assert np.all(change <= 1e-5 * np.abs(slope)), "the rule raises the objective"
        assert np.all(sizes[:, (slope > 0) & (longest > 0)] > 0), "the rule stands still downhill"
