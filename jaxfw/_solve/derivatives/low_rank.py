"""The derivative of an x of low rank, at the price of thin factors and not of a factorisation."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core.state import State
from jaxfw._kernels import matrices, tree
from jaxfw._kernels.control import batch_maximum
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw._solve.derivatives.refusal import first_order_only
from jaxfw._solve.derivatives.system import System
from jaxfw.lmo.abilities import FullRank, supports
from jaxfw.lmo.spectral.low_rank import Factors
from jaxfw.lmo.spectral.nuclear import Pair
from jaxfw.lmo.spectral.rank_one import RankOneHull
from jaxfw.lmo.spectral.tangent import Move, TangentSpace
from jaxfw.methods.spectral.widths import Widths

_NARROWEST = 16  # columns; each width is compiled, and fewer would save little
_SETTLED = 0.01  # of the least value of x: the most that a direction it lacks may deserve


def move(
    system: System, lmo: RankOneHull, growth: Array | None, state: State, dense: Callable[[], Array]
) -> Array:
    """dx at the least width that holds x, else `dense()`. `growth` is the radius's tangent."""
    if not (widths := _widths(lmo, state)):
        return dense()
    reason = "x has first derivatives only, over a large nuclear ball or spectraplex."
    one = first_order_only(jnp.ones_like(system.step), (state.x, state.grad), reason)
    lmo, state = lax.stop_gradient((lmo, state))
    x, push = matrices.widen(state.x), tree.scale(-system.step, matrices.widen(state.grad))
    # How far the leading value of the push exceeds those along x.
    excess = tree.divide(system.step * state.gap.astype(one.dtype), lmo.radius_for(x))

    def attempt(width: int, *wider: int) -> Array:
        factors = _leading_factors(lmo, state, width)
        space = TangentSpace.of(lmo, factors, push)
        rounding = system.eps ** (2 / 3) * tree.norm(x)  # a factorisation loses some digits
        holds = tree.norm(x - lmo.assemble(factors, x)) <= rounding
        sound = holds & space.exists & system.curvature.finite.all()
        within = functools.partial(_move_within, system, space, growth)
        if not wider and not supports(lmo, FullRank):
            return jnp.where(sound, 1, jnp.nan) * within()
        sound &= excess <= _SETTLED * jnp.where(space.values > 0, space.values, jnp.inf).min()
        otherwise = functools.partial(attempt, *wider) if wider else dense
        return lax.cond(batch_maximum(~sound), otherwise, within)

    return one * attempt(*widths)


def _widths(lmo: RankOneHull, state: State) -> list[int]:
    """Those worth a try: none if the matrix is small, or its factors are unknown."""
    widths = Widths.of(_NARROWEST, lmo.matrix_shape(state.x), state.x.size)
    if supports(lmo, FullRank):
        return [width for width in widths.each if width < widths.full_rank]
    has_factors = state.active_set is not None and isinstance(state.active_set.atoms, Pair)
    return list(widths.each) if has_factors else []


def _leading_factors(lmo: RankOneHull, state: State, width: int) -> Factors:
    """Those of the matrix of x, if its rank is within the width."""
    x = matrices.widen(state.x)
    if supports(lmo, FullRank):
        basis = matrices.sketched_range(x, width)
        right, values, mixes = matrices.svd(matrices.adjoint_times(x, basis))
        return Factors(tree.matmul(basis, mixes), values, right)
    assert state.active_set is not None
    left, right = lmo.sides(state.active_set.atoms)
    weights = lmo.radius_for(left) * matrices.widen(state.active_set.weights[:-1])
    return Factors.of_sum(left.T, weights, right.T).resized(width)


def _move_within(system: System, space: TangentSpace, growth: Array | None) -> Array:
    """Minimise the objective's quadratic model plus the boundary's rise, in coordinates."""
    zero = space.zero()

    def slopes(vector: Array) -> Move:
        return space.slopes(from_vector(system.step * vector, space.push))

    def hessian_times(vector: Array) -> Array:
        move = space.project(from_vector(vector, zero))
        turned = system.curvature.times(as_vector(space.lift(move)))
        image = space.project(tree.add(slopes(turned), space.bend(move)))
        # The identity on what is no move at all keeps rounding from piling up there.
        return as_vector(tree.sub(image, move)) + vector

    def respond(_: object, force: Array) -> Array:
        move = system.solve(hessian_times, -as_vector(space.project(slopes(force))))
        return as_vector(space.lift(space.project(from_vector(move, zero))))

    shift = None if growth is None else growth.astype(system.step.dtype) * as_vector(space.growth())
    # The response is its own transpose; saying so spares reverse mode a record of the products.
    move = lax.custom_linear_solve(
        lambda vector: vector, system.gradient_change(shift), respond, symmetric=True
    )
    return move if shift is None else move + shift
