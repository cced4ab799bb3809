"""In an unbounded region: whether the minimum lies beyond the reach of the gap, or nowhere.

A small gap says that little is to be gained near x. It is also small where x is tiny beside the
minimiser, and on the way down exp(−x). So before a verdict the audit looks along a few open
directions, among them Newton's. Near a minimum, f has stopped falling after some Newton steps. If
it has not, the run goes on, and ends as `UNBOUNDED` once f is too flat, or x too large, to follow.

This can only refuse a certificate: no finite test proves that a minimum exists.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import replace
from jaxfw._core.problem import Problem
from jaxfw._core.reach import reach_of
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.matrices import working_dtype
from jaxfw._kernels.norms import euclidean
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw._solve.feasibility import is_inside, mended
from jaxfw._solve.refinement import Hessian, newton_solver
from jaxfw.lmo.abilities import Membership, supports, truncated

_NEWTON_STEPS = 8  # so many pass the minimum of |x|ᵖ, for p up to 9
_STILL_FALLING = 1e-5  # of the first slope; exp(−x) keeps e⁻⁸ of it
_FAR = 2.0**20  # times the reach: an entry that can go so far counts as having no bound
_ULPS = 32  # a slope must exceed so many roundings to be evidence
_RANGE = 0.45  # of the exponents; beyond it, squares leave the range of the dtype
_RETREAT = 30  # after a refusal the gap must fall by this factor, so that looks stay rare
_HALVINGS = 64  # enough to find where a slope underflows, even after a giant step


class Outlook(NamedTuple):
    """What lies beyond the reach."""

    falls: Array
    """Whether f still falls there, so that x is no answer yet."""
    hopeless: Array
    """Whether the run cannot follow it any further."""
    unknown: Array
    """Whether only a thorough audit can tell."""


def look(problem: Problem, state: State, decisive: Array, thorough: bool) -> tuple[State, Outlook]:
    """Look out before a verdict, and when x is about to leave the range of its dtype."""
    no = jnp.array(False)
    if not problem.open:
        return state, Outlook(no, no, no)
    x, g, reach = as_vector(state.x), as_vector(state.grad), reach_of(state.x)
    runs_away = reach.astype(x.dtype) >= float(jnp.finfo(x.dtype).max) ** _RANGE
    needed = decisive & state.certified & ~runs_away

    def further(_: Array) -> Array:
        costs = jnp.where(g == 0, -jnp.sign(x) * _faint(state), g)
        ends = lax.map(lambda r: _vertex(problem, state, costs, r), jnp.stack([reach, 2 * reach]))
        return ends[1] - ends[0]

    # In a region that is bounded after all, a longer reach finds the same vertex.
    outward = when(needed | runs_away, further, jnp.zeros_like(x))
    leans = ~(jnp.abs(outward).max() <= reach / 2)
    outlook = Outlook(leans & runs_away, leans & runs_away, no)
    if not thorough:
        return state, outlook._replace(unknown=leans & needed)
    return when(leans & needed, lambda _: _probed(problem, state, outward), (state, outlook))


def with_next_look(problem: Problem, state: State, outlook: Outlook, decisive: Array) -> State:
    """With the gap at which the next audit is due. It comes before the gradient can underflow."""
    if not problem.open:
        return state
    usual, is_faint = problem.tolerance(state), state.gap <= _faint(state)
    was_early = outlook.falls | (decisive & is_faint & (state.gap > usual))
    target = jnp.where(is_faint, usual, jnp.maximum(usual, _faint(state)))
    tolerance = jnp.where(was_early, state.gap / _RETREAT, target)
    return state.replace(monitor=replace(state.monitor, tolerance=tolerance))


def _probed(problem: Problem, state: State, outward: Array) -> tuple[State, Outlook]:
    hessian, x = Hessian.at(problem, state), as_vector(state.x)
    solve = newton_solver(problem, state, hessian)

    def newton(g: Array, _: None) -> tuple[Array, tuple]:
        step, flat, products = solve(g)
        there = mended(problem.lmo, from_vector(x + step, state.x))
        return as_vector(problem.objective.evaluate(there)[1]), (step, flat, products)

    # The second step is rid of the entries that the first has brought to their minimum.
    _, (steps, flats, products) = lax.scan(newton, as_vector(state.grad), length=2)
    # Only an oracle that tests membership can say whether x may be scaled up.
    radial = [x] * supports(problem.lmo, Membership)
    directions = jnp.stack([*steps, flats[0], outward, *radial])
    falls, flat = lax.map(lambda direction: _along(problem, state, hessian, direction), directions)
    faded, halvings = _has_underflowed(problem, state, outward)
    gradients = hessian.products + products.sum(dtype=jnp.int32) + 2 * len(directions) + halvings
    state = state.replace(
        gradient_calls=state.gradient_calls + gradients,
        oracle_calls=state.oracle_calls + len(directions) + 2,
    )
    return state, Outlook(falls.any() | faded, jnp.any(falls & flat) | faded, jnp.array(False))


def _along(problem: Problem, state: State, hessian: Hessian, way: Array) -> tuple[Array, Array]:
    """Whether f still falls far along the open part of a direction; and whether too slowly."""
    x, g, reach = as_vector(state.x), as_vector(state.grad), reach_of(state.x).astype(way.dtype)
    way = jnp.where(jnp.isfinite(way), way, 0)
    is_open = jnp.abs(_vertex(problem, state, -jnp.sign(way), _FAR * reach)) >= _FAR**0.5 * reach
    way = jnp.where(is_open, way, 0)
    way = tree.divide(way, jnp.abs(way).max())

    bend = tree.vdot(way, hessian.product(x, way, hessian.units))
    newton = tree.divide(-tree.vdot(g, way), jnp.maximum(bend, 0), jnp.inf)
    length = jnp.clip(_NEWTON_STEPS * newton, 0, reach)
    there = mended(problem.lmo, from_vector(x + length * way, state.x))
    value, grad = problem.objective.evaluate(there)
    move = as_vector(there) - x
    first, last = tree.vdots((g, move), (as_vector(grad), move))

    eps, level = tree.epsilon(state.x), hessian.energy(x) + jnp.abs(state.value).astype(x.dtype)
    noise = jnp.sqrt(level) * euclidean(tree.divide(move, hessian.units))
    noise += tree.vdot(jnp.abs(g), jnp.abs(move) + jnp.where(move == 0, 0, jnp.abs(x)))
    # A move that a constraint has cut short proves nothing.
    is_whole = is_inside(problem.lmo, there) & (jnp.abs(move).max() >= length / 2)
    is_clear = jnp.isfinite(value) & (first < -_ULPS * eps * noise)
    falls = is_whole & is_clear & (last < _STILL_FALLING * first)
    return falls, (-first <= jnp.maximum(eps * level, _faint(state))) & (length < reach)


class _Bisection(NamedTuple):
    inner: Array
    outer: Array
    slope: Array
    """The largest, at `inner`."""
    halvings: Array


def _has_underflowed(problem: Problem, state: State, outward: Array) -> tuple[Array, Array]:
    """Whether slopes of 0 are those of a tail such as exp(−x); and the gradients that it took.

    Shrink those entries until they have a slope again. Past a true minimum, as of a hinge, that
    slope is as large as rounding in x makes it. In a tail it is at the end of the dtype's range.
    """
    x, limits = as_vector(state.x), jnp.finfo(state.gap.dtype)
    level = (as_vector(state.grad) == 0) & (outward * x > 0)

    def halve(last: _Bisection) -> _Bisection:
        share = (last.inner + last.outer) / 2
        point = mended(problem.lmo, from_vector(jnp.where(level, share * x, x), state.x))
        slope = jnp.abs(jnp.where(level, as_vector(problem.objective.evaluate(point)[1]), 0)).max()
        last = last._replace(halvings=last.halvings + 1)
        return tree.where(
            slope != 0, last._replace(inner=share, slope=slope), last._replace(outer=share)
        )

    def goes_on(last: _Bisection) -> Array:
        is_wide = last.outer - last.inner > _ULPS * limits.eps * last.outer
        return level.any() & is_wide & (last.halvings < _HALVINGS)

    zero = jnp.zeros((), x.dtype)
    end = lax.while_loop(goes_on, halve, _Bisection(zero, zero + 1, zero + jnp.inf, jnp.int32(0)))
    return end.slope <= float(limits.tiny / limits.eps), end.halvings


def _vertex(problem: Problem, state: State, costs: Array, reach: Array) -> Array:
    region, x = truncated(problem.lmo, reach), state.x
    exactly = jnp.full_like(state.gap, jnp.inf)
    answer = region.search(from_vector(costs, x), state.oracle_memory, x, exactly)
    return as_vector(region.expand(answer.atom, x))


def _faint(state: State) -> float:
    return float(jnp.finfo(working_dtype(state.gap)).tiny) ** _RANGE
