"""Frank-Wolfe as an optax transformation, for training under constraints."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.programs import jit
from jaxfw._base.pytree import pytree, static
from jaxfw._core.reach import reach_of
from jaxfw._kernels import matrices, tree
from jaxfw._kernels.tree import Tree
from jaxfw._solve.derivatives.rule import nan_if_failed
from jaxfw._solve.minimize import minimize
from jaxfw.lmo.abilities import Membership, Projection, supports, truncated
from jaxfw.lmo.composed.product import Product

__all__ = ["FrankWolfeState", "frank_wolfe", "into_region"]


class FrankWolfeState(NamedTuple):
    """The state of `frank_wolfe`: two numbers, unless there is momentum or half precision.

    A step whose gradient or vertex is not finite is skipped, and leaves `gap` infinite. With
    bfloat16 or float16 parameters the state also keeps what rounding took from them, or short steps
    would drift out of the region. Momentum is kept in float32 at least, and orbax widens an older
    checkpoint as it restores it into `optimizer.init(params)`. `optax.tree_map_params` works on the
    state, and `update` ignores extra keyword arguments.

    >>> import optax
    >>> state = fw.optim.frank_wolfe(fw.lmo.L1Ball(), 0.1).init(jnp.zeros(1000))
    >>> len(jax.tree.leaves(state)), float(optax.tree.get(state, "gap"))
    (2, inf)
    """

    count: Array  # type: ignore[assignment]
    gap: Array
    """⟨d, x − v⟩ before the last step. It bounds f(x) − f* only if d is the full gradient."""
    average: Tree
    """The direction d, in float32 at least, if there is momentum."""
    remainder: Tree
    """What rounding took from half-precision parameters, if there are any."""


def frank_wolfe(
    lmo: Any,
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: optax.ScalarOrSchedule | None = None,
    rescale: bool = False,
    per_leaf: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Turn a gradient g into the update γ(v − x), where v is the oracle's vertex for g.

    Parameters x that start in the region stay in it; see `into_region`. The transformation goes
    last in a chain, and what precedes it must keep the gradient's sign: `optax.scale_by_adam`,
    not `optax.adam`. A region whose direction is zero stays where it is. If a gradient or a vertex
    is not finite, the whole step is skipped and the state's `gap` is infinite. For complex
    parameters pass the conjugate of `jax.grad`, as everywhere in optax. An infinite bound acts as
    one of 2 to 4 times the largest parameter in its region, and of 1 at least.

    Args:
        lmo: One oracle for the whole tree of parameters, or a tree of oracles (plain, or as a
            `fw.lmo.Product`), each for the matching subtree.
        learning_rate: γ in [0, 1], or a schedule of the step count, which is clipped to [0, 1].
        momentum: ρ in [0, 1), or a schedule. The oracle then sees d ← ρd + (1 − ρ)g, which starts
            as the first gradient.
        rescale: In each region, take γ = min(1, learning_rate · ‖d‖ / ‖v − x‖). The step is then as
            long as that of gradient descent, whatever the radius.
        per_leaf: Give each array a region of its own, a copy of the oracle for its subtree.

    >>> import optax
    >>> optimizer = fw.optim.frank_wolfe(fw.lmo.L1Ball(2.0), learning_rate=0.25)
    >>> params, grads = jnp.array([1.0, 0.0]), jnp.array([1.0, -3.0])
    >>> updates, state = optimizer.update(grads, optimizer.init(params), params)
    >>> optax.apply_updates(params, updates), float(state.gap)
    (Array([0.75, 0.5 ], dtype=float64), 7.0)
    """
    regions = _Regions(Product(lmo), per_leaf)
    if not isinstance(rescale, bool):
        raise TypeError(f"rescale must be True or False, got {rescale!r}.")
    if not callable(learning_rate):
        checks.as_bounded(learning_rate, "learning_rate", 0, float("inf") if rescale else 1)
    if momentum is not None and not callable(momentum):
        checks.as_bounded(momentum, "momentum", 0, 1, below=True)

    # `optax.tree_map_params` finds the fields that mirror the parameters by calling `init` with an
    # empty placeholder. Whether `remainder` is one of them shows only in the real parameters.
    remainders_made: set[bool] = set()

    def init(params: Tree) -> FrankWolfeState:
        wide, leaves = _widen(params), jax.tree.leaves(params)
        dtype = tree.real_dtype([wide, jnp.float32(0)])
        inside = _contains(regions, params) if leaves else True
        if not checks.is_traced(inside) and not inside:
            warnings.warn(
                "params lie outside the region, and Frank-Wolfe steps only approach it. "
                "Start from fw.optim.into_region(lmo, params).",
                stacklevel=2,
            )
        has_half = any(map(_is_half, leaves)) if leaves else remainders_made != {False}
        if leaves:
            remainders_made.add(has_half)
        return FrankWolfeState(
            count=jnp.zeros((), jnp.int32),
            gap=jnp.full((), jnp.inf, dtype),
            average=None if momentum is None else tree.zeros_like(wide),
            remainder=tree.zeros_like(params) if has_half else None,
        )

    def update(
        updates: Tree, state: Any, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, FrankWolfeState]:
        del extra_args  # they are meant for other links of a chain
        if params is None:
            raise ValueError(
                "frank_wolfe steps from the parameters towards a vertex, so it needs them: "
                "call optimizer.update(grads, state, params)."
            )
        checks.require_like(updates, params, "The gradient")
        rate, rho = (f(state.count) if callable(f) else f for f in (learning_rate, momentum))
        return _update(regions, rate, rho, rescale, updates, state, params)

    return optax.GradientTransformationExtraArgs(init, update)


def into_region(lmo: Any, params: Tree, *, per_leaf: bool = False) -> Tree:
    """The nearest parameters in the region; `lmo` and `per_leaf` are as in `frank_wolfe`.

    An oracle without a projection gets a Frank-Wolfe solve, whose result is feasible but only
    nearly the nearest. If that oracle fails, the result is NaN.

    >>> fw.optim.into_region(fw.lmo.L2Ball(1.0), {"w": jnp.array([3.0, 4.0])})
    {'w': Array([0.6, 0.8], dtype=float64)}
    """
    return _project(_Regions(Product(lmo), per_leaf), params)


@pytree
class _Regions:
    product: Product
    per_leaf: bool = static()

    def split(self, *trees: Tree) -> list[tuple]:
        """For each region: its oracle and its part of each tree. The leaves keep their order."""
        rows = []
        for lmo, *blocks in zip(self.product.parts, *map(self.product.split, trees), strict=True):
            if isinstance(lmo, Product):
                rows += _Regions(lmo, self.per_leaf).split(*blocks)
            elif self.per_leaf:
                rows += [
                    (lmo, *leaves) for leaves in zip(*map(jax.tree.leaves, blocks), strict=True)
                ]
            elif jax.tree.leaves(blocks):  # optax.partition empties other optimisers' subtrees
                rows.append((lmo, *map(_unboxed, blocks)))
        return rows


@jit
def _update(
    regions: _Regions,
    rate: Any,
    rho: Any,
    rescale: bool,
    grads: Tree,
    state: FrankWolfeState,
    params: Tree,
) -> tuple[Tree, FrankWolfeState]:
    x = _widen(params)
    if state.remainder is not None:
        x = tree.add(x, tree.cast(state.remainder, x))
    sound = tree.all_finite(grads)
    direction = tree.where(sound, tree.cast(grads, x), tree.zeros_like(x))
    if rho is not None:
        change = tree.sub(tree.cast(state.average, x), direction)
        direction = tree.add_scaled(direction, jnp.where(state.count > 0, rho, 0), change)

    moves, gap = [], jnp.zeros_like(state.gap)
    for lmo, point, costs in regions.split(x, direction):
        lmo.validate(point)
        # A reach that shrank with the parameters would never let them cross 0.
        near = truncated(lmo, jnp.maximum(reach_of(point), 1))
        towards = tree.sub(near.expand(near.argmin_atom(costs), point), point)
        size = jnp.asarray(rate).astype(tree.real_dtype(point))
        if rescale:
            size *= tree.divide(tree.norm(costs), tree.norm(towards))
        size = jnp.where(tree.max_abs(costs) > 0, jnp.clip(size, 0, 1), 0)
        moves.append(tree.scale(size, towards))
        gap -= tree.vdot(costs, towards).astype(gap.dtype)
        sound &= tree.all_true([holds for holds, _, _ in lmo.requirements()])
    move = _like(params, moves)
    sound &= tree.all_finite(move)

    move, remainder = (move, None) if state.remainder is None else _rounded(params, x, move)
    average = None if rho is None else tree.cast(direction, state.average)
    stepped = FrankWolfeState(optax.safe_increment(state.count), gap, average, remainder)
    skipped = state._replace(gap=jnp.full_like(gap, jnp.inf))
    move = jax.tree.map(lambda m, *both: m.astype(tree.common_dtype(both)), move, grads, params)
    return tree.where(sound, (move, stepped), (tree.zeros_like(move), skipped))


def _rounded(params: Tree, x: Tree, move: Tree) -> tuple[Tree, Tree]:
    """The update that takes the parameters to x + move, and what they will then lack.

    In half precision a short step would fail to shrink the large entries while it grows the small
    ones, and the parameters would drift out of the region.
    """

    def nearest(wide: Array, param: Array) -> Array:
        # The compiler may drop a cast there and back, but not this.
        return (
            lax.reduce_precision(wide, 8, jnp.finfo(param.dtype).nmant) if _is_half(param) else wide
        )

    start, target = _widen(params), tree.add(x, move)
    update = jax.tree.map(nearest, tree.sub(target, start), params)
    landed = jax.tree.map(nearest, tree.add(start, update), params)
    return update, tree.cast(tree.sub(target, landed), params)


@jit
def _contains(regions: _Regions, params: Tree) -> Array:
    answers = []
    for lmo, point in regions.split(params):
        lmo.validate(point)
        if supports(lmo, Membership):
            answers.append(lmo.contains(point))
    return tree.all_true(answers)


@jit
def _project(regions: _Regions, params: Tree) -> Tree:
    def nearest(lmo: Any, y: Tree) -> Tree:
        lmo.validate(y)
        if supports(lmo, Projection):
            return lmo.project(y)
        solution = minimize(_squared_distance, lmo, y, args=(y,), max_steps=1000)
        return nan_if_failed(solution.state, solution.x)

    points = [nearest(*row) for row in regions.split(_widen(params))]
    return tree.cast(_like(params, points), params)


def _squared_distance(x: Tree, y: Tree) -> Array:
    return tree.vdot(tree.sub(x, y), tree.sub(x, y))


def _like(params: Tree, blocks: list[Tree]) -> Tree:
    return tree.structure(params).unflatten(jax.tree.leaves(blocks))


def _unboxed(block: Tree) -> Tree:
    """The array inside a wrapper that poses as one, such as a Flax `Param`."""
    return jax.tree.leaves(block)[0] if hasattr(block, "dtype") else block


def _is_half(leaf: Array) -> bool:
    return jnp.finfo(jnp.result_type(leaf)).bits < 32


def _widen(params: Tree) -> Tree:
    """The parameters in at least float32."""

    def widen(leaf: Any) -> Array:
        if not isinstance(leaf, float | complex) and not (
            hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
        ):
            raise TypeError(
                f"params must be floating-point arrays, but they hold {leaf!r}. Select the "
                "trainable ones, as with eqx.filter(model, eqx.is_inexact_array)."
            )
        return matrices.widen(tree.as_inexact(leaf))

    return jax.tree.map(widen, params)
