"""The derivatives of a solution.

The value follows Danskin's rule: f and the region move, and x need not. The point follows the
fixed point x = project(x − η∇f(x)), which holds at a solution for every η > 0.

The region enters in the first of these ways that applies:

    `metric_step`   the derivative of a step in the units of the curvature, so that entries may
                    differ by any factor; a `Product` needs it in all parts
    thin factors    for `SampledNuclearBall`, and for the nuclear ball and the spectraplexes beyond
                    64 rows and columns, while the rank is at most 16 or about 4√min(m, n)
    `project`       its derivative
    `argmin`        a search of the face, and the curvature from its derivative
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfw._base import checks
from jaxfw._base.checks import NOT_DIFFERENTIABLE
from jaxfw._base.status import is_failure
from jaxfw._core.state import State
from jaxfw._kernels import batching, tree
from jaxfw._kernels.tree import Tree
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw._solve import lockstep
from jaxfw._solve.derivatives import low_rank
from jaxfw._solve.derivatives.charts import chart, joined, price
from jaxfw._solve.derivatives.closures import Closure, moves
from jaxfw._solve.derivatives.face import Point
from jaxfw._solve.derivatives.model import VectorProblem
from jaxfw._solve.derivatives.refusal import first_order_only, refusal
from jaxfw._solve.derivatives.system import Curvature, System
from jaxfw._solve.derivatives.units import Scaled
from jaxfw._solve.loop import Loop

_NO_RULE_FOR_STATE = (
    "Only x, value, gap and state.grad of a solution have derivatives. The active set and the "
    "history depend on the steps taken: pass them through jax.lax.stop_gradient."
)
_NO_RULE_FOR_X = (
    "The derivative of x, and the second derivative of the value, need second derivatives of the "
    "objective, and {}. Write the objective in JAX, or pass x through jax.lax.stop_gradient."
)
_NO_RULE_FOR_HOST_ARGS = (
    "A solve has no derivative by the args of a HostObjective. Write the objective in JAX, or "
    "pass its args through jax.lax.stop_gradient."
)
_NO_RULE_WITH_MULTIPLIERS = (
    "Under constraints only the value has a derivative, and only a first one. Pass x, the "
    "multipliers and the violation through jax.lax.stop_gradient, or use one oracle for it all."
)


def differentiable(begin: Callable[[Loop, Any], State], loop: Loop, start: Any) -> State:
    """The run from `begin(loop, start)`, with the derivatives of its solution, not of its steps."""
    state, closes_over_tracers = _frozen_run(begin, loop, start)
    if hasattr(loop.method, "lagrangian"):
        # With the multipliers held fixed, Danskin's rule is still right, but that for x is not.
        problem, priced = loop.method.lagrangian(loop.problem, state)
        model = VectorProblem.of(problem, priced, hoist=True)
        return _value_alone(state, _solution(model, priced).value)
    return _solution(VectorProblem.of(loop.problem, state, hoist=closes_over_tracers), state)


def _frozen_run(begin: Callable[[Loop, Any], State], loop: Loop, start: Any) -> tuple[State, bool]:
    """Out of reach of differentiation. Also say whether the user's functions close over tracers."""
    opening = Closure.of(lambda both: begin(*both), (loop, start))
    first, state = opening.hoisted_with_shapes()
    finish = Closure.of(Loop.run, loop).hoisted(state)
    own = {id(number) for number in opening.numbers}
    closes = checks.is_traced([n for n in first.numbers + finish.numbers if id(n) not in own])
    together = None
    if batching.has_own_schedule() and lockstep.pays(loop, state):
        together = Closure.of(lockstep.run, loop)
        # Where it can wait, only `vmap` traces it.
        together = together.hoisted(state) if closes else together
    iteration = lax.stop_gradient(batching.Iteration(first, finish, together))
    return batching.scheduled(iteration, lockstep.is_unfinished), closes


def nan_if_failed(state: State, result: Tree) -> Tree:
    """For a function that returns something from a solve without its status."""
    return jax.tree.map(lambda leaf: jnp.where(_has_failed(state), jnp.nan, leaf), result)


def _has_failed(state: State) -> Array:
    """Whether x is not even an approximate solution. Its derivatives are then zero."""
    return ~jnp.isfinite(state.gap) | is_failure(state.status)


@jax.custom_jvp
def _solution(model: VectorProblem, state: State) -> State:
    return state


def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[State, State]:
    # By this call a second differentiation sees x move, which the value's Hessian needs.
    model, state = primals[0], _solution(*primals)
    failed = _has_failed(state)

    def unless_failed(tangent: Any) -> Any:
        # Going in and coming out, so that neither mode spreads a NaN to the rest of a batch.
        fixed = isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0
        return None if fixed else jnp.where(failed, 0, tangent)

    change = jax.tree.map(unless_failed, tangents[0])
    value, x, grad = jax.tree.map(unless_failed, _sensitivities(model, change, state))
    return state, _refused(state, change, _NO_RULE_FOR_STATE).replace(
        value=value.astype(state.value.dtype),
        x=from_vector(x, state.x),
        grad=from_vector(grad, state.x),
        gap=jnp.zeros_like(state.gap),  # it is zero at every solution
    )


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _value_alone(state: State, value: Array) -> State:
    """The state, with the first derivative of this value as its only one."""
    return state


@_value_alone.defjvp
def _value_alone_jvp(primals: tuple, tangents: tuple) -> tuple[State, State]:
    (state, value), change = primals, tangents[1]
    once = first_order_only(jnp.ones_like(value), value, _NO_RULE_WITH_MULTIPLIERS)
    refused = _refused(state, change, _NO_RULE_WITH_MULTIPLIERS)
    return _value_alone(*primals), refused.replace(value=once * change, gap=jnp.zeros_like(value))


def _refused(state: State, change: Tree, reason: str) -> State:
    """Tangents that object to their use."""

    def refused(leaf: Array) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        # A NaN would trip `jax_debug_nans` where nobody has asked for this tangent.
        return refusal(leaf, change, reason, np.inf)

    return jax.tree.map(refused, state)


def _sensitivities(
    model: VectorProblem, change: VectorProblem, state: State
) -> tuple[Array, Array, Array]:
    """The tangents of the value, of x and of the gradient."""
    if model.on_host and moves(change.value):
        raise TypeError(_NO_RULE_FOR_HOST_ARGS)
    x, g, eps = as_vector(state.x), as_vector(state.grad), tree.epsilon(state.x)
    gap, tolerance = lax.stop_gradient((state.gap.astype(x.dtype), model.tolerance.astype(x.dtype)))
    extent = lax.stop_gradient(jnp.abs(x) + jnp.abs(model.vertex()))
    curvature, obstacle = _curvature(model, x, extent)
    step = _step_size(curvature, extent, lax.stop_gradient(g), eps)
    parts = zip(model.split(x), model.split(g), strict=True)
    points = [Point(x_part, g_part, gap, step, eps) for x_part, g_part in parts]
    by_block = model.blocks, change.blocks, points
    # Not made before they are needed, since a matrix of low rank does without.
    charts = functools.cache(lambda: list(map(chart, *by_block)))

    costs = map(price, *by_block) if model.hull else (chart.cost for chart in charts())
    direct = model.value.varied(change.value, lambda value: value(x)[0])
    value = sum((cost for cost in (direct, *costs) if cost is not None), jnp.zeros_like(gap))
    if curvature is None:
        unknown = refusal(x, change, _NO_RULE_FOR_X.format(obstacle), np.inf)
        return value, unknown, unknown

    pull = model.gradient.varied(change.gradient, lambda gradient: gradient(x))
    # As accurate as the solution was asked to be: half the digits at least, and short of rounding.
    asked = tree.divide(tolerance * step, tree.vdot(extent, extent))
    system = System(curvature, step, pull, jnp.clip(asked, eps**0.8, eps**0.5), eps)

    def by_charts() -> Array:
        return system.move(*joined(charts(), points))

    if model.metric_step is not None:
        move = Scaled.of(model, change, Point(x, g, gap, step, eps), extent).move(system)
        return value, move, system.gradient_change(move)
    growth = change.blocks[0].radius
    move = (
        low_rank.move(system, model.hull, growth, state, by_charts) if model.hull else by_charts()
    )
    return value, move, system.gradient_change(move)


def _curvature(model: VectorProblem, x: Array, extent: Array) -> tuple[Curvature | None, str]:
    """Products with the Hessian, or why there are none."""
    if model.on_host:
        return None, "a HostObjective has none"
    try:
        return Curvature.of(model.gradient, x, extent), ""
    except NOT_DIFFERENTIABLE as error:
        return None, f"JAX cannot take them ({str(error).rstrip('.')})"


def _step_size(curvature: Curvature | None, extent: Array, g: Array, eps: float) -> Array:
    """About 1 / curvature: such a step clears off the face what a solve left there, and no more.

    Where f is nearly linear it is shorter, so that ηg does not swamp x.
    """
    slope = tree.divide(jnp.abs(g).max(), extent.max())
    if curvature is None:
        return tree.divide(1, slope, 1)
    return tree.divide(1, jnp.maximum(curvature.size, eps ** (1 / 3) * slope), 1)
