"""`minimize` and `find_point`, and their result."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxfw._base import checks
from jaxfw._base.programs import jit
from jaxfw._base.pytree import pytree, replace
from jaxfw._base.status import Status
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw._solve.derivatives.refusal import refusal
from jaxfw._solve.minimize import minimize as plain_minimize
from jaxfw._solve.sharding import on_automatic_axes
from jaxfw._solve.solution import Solution
from jaxfw.intersection import blocks as geometry
from jaxfw.intersection.blocks import Blocks
from jaxfw.intersection.certificate import Intersection
from jaxfw.intersection.penalties import AugmentedLagrangian, PenaltyMethod
from jaxfw.lmo.abilities import require_bounded
from jaxfw.lmo.base import as_oracle
from jaxfw.lmo.composed.product import Product
from jaxfw.methods import Method


@pytree
class IntersectionSolution(Solution):
    """A `fw.Solution` with a point in each region, and a proof if the regions do not meet.

    Region i lies in the half-space ⟨normals[i], ·⟩ ≥ offsets[i], and the normals sum to 0. With
    the status `INFEASIBLE` the offsets have a positive sum, so that no point lies in them all.

    >>> apart = fw.intersection.find_point([fw.lmo.Simplex(), fw.lmo.Box(0.0, 0.25)], jnp.zeros(2))
    >>> normal, offset = apart.hyperplane
    >>> apart.distance.round(3), (normal / offset).round(3)
    (Array(0.354, dtype=float64), Array([1.333, 1.333], dtype=float64))
    """

    point: Tree
    blocks: Blocks
    distance: Array
    """The largest distance between two blocks; for two disjoint regions, that between them."""
    normals: Blocks
    offsets: Array
    """Shape (regions,)."""

    @property
    def x(self) -> Tree:
        return self.point

    @property
    def hyperplane(self) -> tuple[Tree, Array]:
        """For two regions: (a, b), ‖a‖ = 1, with ⟨a, ·⟩ > b on the first, < b on the last."""
        if len(self.blocks) != 2:
            raise ValueError("One hyperplane separates two regions. Use normals and offsets.")
        return self.normals[0], (self.offsets[..., 0] - self.offsets[..., 1]) / 2

    def decomposition(self) -> tuple[Array, Tree]:
        raise ValueError("The vertices of an intersection are unknown. Use solution.blocks.")

    def dual_prices(self) -> Any:
        raise TypeError("An intersection has no dual prices. Write it as one fw.lmo.Polytope.")

    def __repr__(self) -> str:
        if not isinstance(self.distance, Array) or checks.is_traced(self.distance):
            return super().__repr__()
        return f"{super().__repr__()[:-1]}, distance={self.distance.max():.2g})"

    def advice(self) -> str:
        apart = f"The blocks are {float(self.distance):.3g} apart"
        if self.status == Status.INFEASIBLE and self.offsets.sum() > 0:
            return self.lmo.explain_failure() or (
                f"The regions do not meet. {apart}, and solution.normals and solution.offsets "
                "give half-spaces that separate the regions."
            )
        return f"{apart}. {super().advice()}"


def minimize(
    fun: Callable[..., Array],
    lmos: Sequence[Any],
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    method: PenaltyMethod | None = None,
    distance_tol: Any = None,
    max_steps: Any = 200,
    **options: Any,
) -> IntersectionSolution:
    """Minimise `fun(x, *args)` over the points that lie in every region of `lmos`.

    The run has converged when the blocks are within `distance_tol` of each other and `gap` is
    within the tolerance. `gap` is an upper bound on the Frank-Wolfe gap over the intersection at
    `x`, so for convex f, f(x) − f* ≤ gap however the run ended. By default x is the first block.

    Args:
        fun, x0, args: As in `fw.minimize`. A block starts at x0 if its region contains x0.
        lmos: Two or more oracles, each for the whole variable.
        method: `AugmentedLagrangian` (the default), `AlternatingLinear` or
            `SplitConditionalGradient`.
        distance_tol: By default √ε of the dtype, times the width of the narrowest region.
        max_steps: The limit on rounds, each of which is a solve over the product of the regions.
        **options: Those of `fw.minimize`, such as `tol`, `domain`, `callback` and `history`.

    >>> lmos = [fw.lmo.Simplex(), fw.lmo.Box(0.0, 0.4)]
    >>> costs = jnp.array([1.0, 2.0, 3.0])
    >>> fw.intersection.minimize(jnp.dot, lmos, jnp.zeros(3), args=(costs,)).x.round(6)
    Array([0.4, 0.4, 0.2], dtype=float64)
    """
    method = AugmentedLagrangian() if method is None else method
    if not isinstance(method, PenaltyMethod):
        raise TypeError(
            "method must be AugmentedLagrangian(), AlternatingLinear() or "
            f"SplitConditionalGradient() from fw.intersection, got {method!r}. "
            "A method from fw.methods goes inside: AugmentedLagrangian(inner=...)."
        )
    both = _intersection(lmos, x0, distance_tol, "distance_tol")
    start = method.point(both.start)
    solution = plain_minimize(fun, both, start, args, method=method, max_steps=max_steps, **options)
    return _finished(_minimum, solution, both.regions)


def find_point(
    lmos: Sequence[Any],
    x0: Tree,
    *,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = 10_000,
    **options: Any,
) -> IntersectionSolution:
    """Find a point in every region of `lmos`, or prove that there is none.

    It minimises ½Σ‖xᵢ − x̄‖² over one block for each region; `value` and `gap` belong to that
    problem, and x is the first block. The status is `CONVERGED` once the blocks are within `tol`
    of each other (by default as `distance_tol` in `minimize`). It is `INFEASIBLE` if half-spaces
    separate the regions; the blocks are then the nearest points, as nearly as `gap` shows.

    `method` is `AlternatingProjections`, or one from `fw.methods` for the product of the regions.
    The `options` are `history`, `progress` and `timeout`, as in `fw.minimize`.

    >>> lmos = [fw.lmo.Simplex(), fw.lmo.Box(0.0, 0.5)]
    >>> fw.intersection.find_point(lmos, jnp.zeros(2)).x.round(6)
    Array([0.5, 0.5], dtype=float64)
    """
    if isinstance(method, PenaltyMethod):
        raise TypeError(
            f"{type(method).__name__} weighs an objective, and find_point has none. Use "
            "method=None, AlternatingProjections() or a method from fw.methods."
        )
    if unknown := options.keys() - {"history", "progress", "timeout"}:
        raise TypeError(f"find_point has no option {', '.join(sorted(unknown))}.")
    both = _intersection(lmos, x0, tol, "tol")
    solution = plain_minimize(
        geometry.Spread(),
        both.regions,
        both.start,
        method=method,
        rtol=tree.epsilon(both.start) ** 0.5,
        max_steps=max_steps,
        callback=Partial(_apart, both.distance_tol),
        **options,
    )
    return _finished(_verdict, solution, both)


def _finished(finish: Callable[..., Any], solution: Solution, *args: Any) -> IntersectionSolution:
    """The context stays outside, or its functions would tell equal programs apart."""
    return replace(finish(replace(solution, context=None), *args), context=solution.context)


def _intersection(lmos: Any, x0: Any, distance_tol: Any, name: str) -> Intersection:
    if not isinstance(lmos, list | tuple) or len(lmos) < 2:
        raise TypeError(
            f"lmos must be a list of two or more oracles, got {lmos!r}. "
            "For one region, use fw.minimize."
        )
    if distance_tol is not None:
        distance_tol = checks.as_bounded(distance_tol, name, 0)
    if isinstance(x0, IntersectionSolution) and len(x0.blocks) == len(lmos):
        guesses = x0.blocks
    else:
        guesses = (tree.as_inexact(x0.x if isinstance(x0, Solution) else x0),) * len(lmos)
    if tree.size(guesses) == 0:
        raise ValueError("x0 has no entries. It gives the variable's shape: pass jnp.zeros(n).")
    regions = Product(tuple(map(as_oracle, lmos)))
    require_bounded(regions, "fw.intersection", ", or use fw.constrained.minimize")
    return Intersection(regions, *_survey(regions, guesses, distance_tol))


@jit
def _survey(regions: Product, guesses: Blocks, distance_tol: Any) -> tuple[Blocks, Array, Array]:
    start, size = on_automatic_axes(geometry.survey, guesses, regions, guesses)
    if distance_tol is None:
        distance_tol = tree.epsilon(start) ** 0.5 * size
    return lax.stop_gradient((start, size, jnp.asarray(distance_tol).astype(size.dtype)))


@jit
def _minimum(solution: Solution, regions: Product) -> IntersectionSolution:
    state = solution.state
    blocks = state.oracle_memory.blocks
    # Over an empty region there is no gap.
    gap = jnp.where(state.status == Status.INFEASIBLE.value, jnp.inf, state.gap)
    sides = on_automatic_axes(geometry.half_spaces, blocks, regions, blocks)
    return _result(solution, state.replace(gap=gap), _without_derivative(state.x), blocks, sides)


@jax.custom_jvp
def _without_derivative(x: Tree) -> Tree:
    return x


@_without_derivative.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
    reason = (
        "Over an intersection only the value has a derivative, by the objective's numbers. Pass x "
        "through jax.lax.stop_gradient, or write the region as one oracle."
    )
    return primals[0], jax.tree.map(lambda leaf: refusal(leaf, tangents, reason), primals[0])


def _apart(tol: Array, state: State) -> Array:
    return geometry.distance(state.x) > tol


@jit
def _verdict(solution: Solution, both: Intersection) -> IntersectionSolution:
    """The status of the search for a point, from that of the search for the nearest blocks."""
    state, blocks = solution.state, solution.x
    sides = on_automatic_axes(geometry.half_spaces, blocks, both.regions, blocks)
    sound = jnp.isfinite(state.gap)
    status = jnp.where(state.status == Status.CONVERGED.value, Status.STALLED.value, state.status)
    status = jnp.where(sound & sides.disjoint, Status.INFEASIBLE.value, status)
    meet = geometry.distance(blocks) <= both.distance_tol
    status = jnp.where(sound & meet, Status.CONVERGED.value, status)
    solution = replace(solution, tolerance=both.distance_tol)
    return _result(solution, state.replace(status=status), blocks[0], blocks, sides)


def _result(
    solution: Solution, state: State, x: Tree, blocks: Blocks, sides: geometry.HalfSpaces
) -> IntersectionSolution:
    return IntersectionSolution(
        **{**vars(solution), "state": state},
        point=x,
        blocks=blocks,
        distance=geometry.distance(blocks),
        normals=sides.normals,
        offsets=sides.offsets,
    )
