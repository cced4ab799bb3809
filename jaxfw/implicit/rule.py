"""The derivatives of a solution.

The value follows Danskin's rule: f and the region move, and x need not. The point follows the
fixed point x = project(x − η∇f(x)), which holds at a solution for every η > 0.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfw._kernels import conjugate_residuals, matrices, tree
from jaxfw.implicit.charts import Chart, chart
from jaxfw.implicit.closures import NOT_DIFFERENTIABLE, call_frozen, moves
from jaxfw.implicit.face import Point
from jaxfw.implicit.model import Model, as_vector, from_vector
from jaxfw.implicit.refusal import refusal
from jaxfw.loop import Loop
from jaxfw.state import State
from jaxfw.status import Status

_FAILURES = (Status.NON_FINITE, Status.ORACLE_FAILED, Status.INFEASIBLE)

_NO_RULE_FOR_STATE = (
    "Only x, value and state.grad of a solution have derivatives. The gap, the active set and the "
    "history depend on the steps taken: pass them through jax.lax.stop_gradient."
)
_NO_RULE_FOR_X = (
    "The derivative of x, and the second derivative of the value, need second derivatives of the "
    "objective, and {}. Write the objective in JAX, or pass x through jax.lax.stop_gradient."
)
_NO_RULE_FOR_VALUE = (
    "A solve has no derivative by the args of a HostObjective. Write the objective in JAX."
)


def differentiable(run: Callable[[Loop, Any], State], loop: Loop, start: Any) -> State:
    """`run(loop, start)`, with the derivatives of the solution in place of those of the steps."""
    state, closes_over_tracers = call_frozen(run, loop, start)
    return _solution(Model.of(loop.problem, state, hoist=closes_over_tracers), state)


@jax.custom_jvp
def _solution(model: Model, state: State) -> State:
    return state


def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[State, State]:
    # By this call a second differentiation sees x move, which the value's Hessian needs.
    model, state = primals[0], _solution(*primals)
    sound = jnp.isfinite(state.gap) & ~jnp.isin(state.status, jnp.array(_FAILURES, jnp.int32))

    def unless_failed(tangent: Any) -> Any:
        # Going in and coming out, so that neither mode spreads a NaN to the rest of a batch.
        fixed = isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0
        return None if fixed else jnp.where(sound, tangent, 0)

    def refused(leaf: Array) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        # A NaN would trip `jax_debug_nans` where nobody has asked for this tangent.
        return refusal(leaf, change, _NO_RULE_FOR_STATE, np.inf)

    change = jax.tree.map(unless_failed, tangents[0])
    value, x, grad = jax.tree.map(unless_failed, _sensitivities(model, change, state))
    return state, jax.tree.map(refused, state).replace(
        value=value.astype(state.value.dtype),
        x=from_vector(x, state.x),
        grad=from_vector(grad, state.x),
    )


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _sensitivities(model: Model, change: Model, state: State) -> tuple[Array, Array, Array]:
    """The tangents of the value, of x and of the gradient."""
    x, g, eps = as_vector(state.x), as_vector(state.grad), tree.epsilon(state.x)
    gap, tolerance = lax.stop_gradient((state.gap.astype(x.dtype), model.tolerance.astype(x.dtype)))
    hessian, obstacle = _hessian(model, x)
    extent = lax.stop_gradient(jnp.abs(x) + jnp.abs(model.vertex()))
    step = lax.stop_gradient(_step_size(hessian, extent, g, eps))
    parts = zip(model.split(x), model.split(g), strict=True)
    points = [Point(x_part, g_part, gap, step, eps) for x_part, g_part in parts]
    charts = list(map(chart, model.blocks, change.blocks, points))

    if model.on_host and moves(change.value):
        direct = refusal(gap, change.value, _NO_RULE_FOR_VALUE)
    else:
        direct = model.value.varied(change.value, lambda value: value(x)[0])
    costs = [cost for cost in (direct, *(chart.cost for chart in charts)) if cost is not None]
    value = sum(costs, jnp.zeros_like(gap))
    if hessian is None:
        unknown = refusal(x, change, _NO_RULE_FOR_X.format(obstacle))
        return value, unknown, unknown

    pull = model.gradient.varied(change.gradient, lambda gradient: gradient(x))
    pull = jnp.zeros_like(x) if pull is None else pull
    # As accurate as the solution was asked to be, within reason.
    asked = tree.divide(tolerance * step, tree.vdot(extent, extent))
    accuracy = jnp.clip(asked, eps**0.8, eps**0.5 * 16)
    move = _move(model, charts, lambda v: step * hessian(v), step * pull, accuracy, eps)
    return value, move, hessian(move) + pull


def _move(
    model: Model,
    charts: list[Chart],
    hessian: Callable[[Array], Array],
    pull: Array,
    accuracy: Array,
    eps: float,
) -> Array:
    """Solve dx = M(dx − H dx − pull) + shift, where M is `along`.

    With dx = shift + Mz, the system for z is symmetric: (M − M² + MHM) z = M(shift − H shift −
    pull). On a polytope it is the Hessian within the optimal face.
    """

    def along(vector: Array) -> Array:
        parts = zip(charts, model.split(vector), strict=True)
        return jnp.concatenate([chart.along(part) for chart, part in parts])

    def system(z: Array) -> Array:
        inside = along(z)
        bent = hessian(inside)
        # The curvature may be infinite at a bound, where nothing moves.
        return along(z - inside + jnp.where((inside == 0) & ~jnp.isfinite(bent), 0, bent))

    def solve(push: Array) -> Array:
        return along(conjugate_residuals.solve(system, along(push), accuracy, eps))

    if all(chart.shift is None for chart in charts):
        return solve(-pull)
    parts = zip(charts, model.split(jnp.zeros_like(pull)), strict=True)
    shift = jnp.concatenate([zero if c.shift is None else c.shift for c, zero in parts])
    return shift + solve(shift - hessian(shift) - pull)


def _hessian(model: Model, x: Array) -> tuple[Callable[[Array], Array] | None, str]:
    """Products with the Hessian, or why there are none."""
    if model.on_host:
        return None, "a HostObjective has none"
    try:
        # Reverse mode, since an objective with a `custom_vjp` allows no other.
        _, transposed = jax.vjp(model.gradient, x)
        jax.eval_shape(transposed, x)
    except NOT_DIFFERENTIABLE as error:
        return None, f"JAX cannot take them ({str(error).rstrip('.')})"
    return lambda vector: transposed(vector)[0], ""


def _step_size(
    hessian: Callable[[Array], Array] | None, extent: Array, g: Array, eps: float
) -> Array:
    """About 1 / curvature: such a step clears off the face what a solve left there, and no more.

    Where f is nearly linear it is shorter, so that ηg does not swamp x.
    """
    slope = tree.divide(jnp.abs(g).max(), extent.max())
    curvature = slope
    if hessian is not None:
        trial = jnp.where(extent.max() > 0, tree.divide(extent, extent.max()), 1)
        trial *= matrices.noise(g.shape, 0, g.dtype)
        image = hessian(trial)
        image, size = matrices.normalised(jnp.where((trial != 0) & jnp.isfinite(image), image, 0))
        curvature = size * tree.norm(image) / tree.norm(trial) + eps ** (1 / 3) * slope
    return tree.divide(1, curvature, 1)
