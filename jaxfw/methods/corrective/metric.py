"""A diagonal metric that follows the curvature of f, and gradient steps in it.

    u ← units in which every row of the Hessian has length 1
    x ← argmin ⟨∇f, z⟩ + μ Σ ((zᵢ − xᵢ)/uᵢ)² / 2 over the region

An entry that the Hessian couples with no other takes μ = 1, which is Newton's step. In an entropy
or a barrier those are the tiny entries: f does not notice them, so they could not share the μ of
the rest. Their curvature changes as fast as they do, so it is measured anew at each step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core.curvature import hessian_product
from jaxfw._core.problem import Problem
from jaxfw._core.projection import Proximal
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.equilibration import equilibrate
from jaxfw._kernels.reductions import together
from jaxfw._kernels.tree import Tree
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw.lmo.abilities import Extents, supports
from jaxfw.methods.barzilai_borwein import Stepper, Trial, approach

_UNLIKE = 30  # units within this factor of each other gain less than conjugate steps do
_NOISE = 2  # the factor by which the estimate of a unit is uncertain
_REACH = 0.97  # of the way to a boundary at which f may end; an overshoot is slow to mend
_CLEARLY = 1.0  # in the variance of a logarithm: by less, chance may favour the widths


class Metric(NamedTuple):
    """The arrays are vectors, with an entry for each of x."""

    units: Array
    alone: Array
    """Whether the Hessian couples an entry with no other."""
    in_use: Array
    """Until then, the units are the widths of the region or ones, and need no `metric_step`."""
    met_edge: Array
    """Whether a step has left the domain of f."""
    prices: Tree

    @classmethod
    def first(cls, problem: Problem, state: State) -> "Metric":
        x, lmo, no = state.x, problem.lmo, jnp.array(False)
        g = as_vector(state.grad)
        units = _widths_or_ones(_widths(lmo, x), g) if has_widths(problem, x) else jnp.ones_like(g)
        prices = tree.zeros_like(jax.eval_shape(lambda: lmo.metric_step(x, x, x)[1]))
        return cls(units, jnp.zeros_like(g, bool), no, no, prices)

    @property
    def coupled_units(self) -> Array:
        """0 for the entries that are alone."""
        return jnp.where(self.alone, 0, self.units)

    @property
    def reach(self) -> Array:
        """The share of each step that is taken. It is below 1 to keep off the boundary."""
        return jnp.where(self.met_edge & self.alone.any(), _REACH, 1).astype(self.units.dtype)

    def weights(self, mu: Array) -> Array:
        return self.units * jnp.where(self.alone, self.units, self.units / mu)

    def proximal(self, problem: Problem, state: State, mu: Array) -> Proximal:
        return Proximal.in_metric(problem.lmo, state.x, self.weights(mu), self.prices)

    def measured(self, problem: Problem, state: State, mu: Array) -> tuple[State, "Metric"]:
        """With the units at x. They come into use once they are unlike the first ones."""
        x, guess = as_vector(state.x), self.units * jnp.where(self.in_use, 1, lax.rsqrt(mu))
        product = hessian_product(problem.objective, state.x, self.met_edge)
        found = equilibrate(lambda v, units: product(x, v, units), guess)

        longest = _longest_units(problem, state, found.curved)
        longest = jnp.where((longest > 0) & (longest < jnp.inf), longest, found.units)
        units = jnp.where(found.lengths == 0, longest, jnp.minimum(found.units, longest))

        change = units / guess
        most, least = together(
            maxima=[jnp.where(found.curved, change, 0)],
            minima=[jnp.where(found.curved, change, jnp.inf)],
        )
        separable = jnp.all(found.alone | ~found.curved)
        in_use = self.in_use | (most > jnp.where(separable, _NOISE, _UNLIKE) * least)
        steady = self.in_use & ~found.alone & (change < _NOISE) & (change > 1 / _NOISE)
        # Some formulas, like that of `kl_div`, hide their edge: at 0 they give a finite slope.
        hidden_edge = jnp.any(self.alone & (found.lengths == 0) & (x == 0))
        return state.replace(gradient_calls=state.gradient_calls + found.products), self._replace(
            met_edge=self.met_edge | hidden_edge,
            units=jnp.where(in_use & ~steady, units, self.units),
            alone=in_use & found.alone,
            in_use=in_use,
        )

    def followed(self, problem: Problem, state: State) -> tuple[State, "Metric"]:
        """Measured anew if an entry is alone."""
        mu = jnp.ones_like(self.units[0])
        return when(self.alone.any(), lambda c: c[1].measured(problem, c[0], mu), (state, self))

    def move(
        self, problem: Problem, state: State, z: Array, allowance: Array
    ) -> tuple[State, Trial, "Metric"]:
        """Go towards the feasible point z."""
        target = jnp.where(self.reach < 1, _short_of(z, as_vector(state.x)), z)
        target, units = (from_vector(v, state.x) for v in (target, self.units))
        state, trial = approach(problem, state, target, allowance, units)
        return state, trial, self._replace(met_edge=self.met_edge | state.blocked)


class Euclidean(NamedTuple):
    """What stands in for a `Metric` where the oracle takes none."""

    coupled_units: Array
    """Ones."""

    @property
    def reach(self) -> float:
        return 1.0

    def proximal(self, problem: Problem, state: State, mu: Array) -> Proximal:
        return Proximal.euclidean(problem.lmo, state.x, 1 / mu)

    def followed(self, problem: Problem, state: State) -> tuple[State, "Euclidean"]:
        return state, self

    def move(
        self, problem: Problem, state: State, z: Array, allowance: Array
    ) -> tuple[State, Trial, "Euclidean"]:
        return *approach(problem, state, from_vector(z, state.x), allowance), self


class Run(NamedTuple):
    """Steps in a metric."""

    state: State
    stepper: Stepper
    metric: Metric
    taken: Array


def metric_steps(problem: Problem, start: Run, count: Array, stale: Array) -> Run:
    """At least one step, and at most `count`. A metric that is `stale` is measured first.

    If it then stays out of use, x stays too.
    """

    def measure(run: Run) -> Run:
        mu = run.stepper.curvature
        state, metric = run.metric.measured(problem, run.state, mu)
        is_new = metric.in_use & ~run.metric.in_use
        return Run(
            state, run.stepper._replace(curvature=jnp.where(is_new, 1, mu)), metric, run.taken
        )

    def descend(run: Run) -> Run:
        before, stepper, metric, taken = run
        weights = from_vector(metric.weights(stepper.curvature) / metric.reach, before.x)
        z, prices = problem.lmo.metric_step(before.x, before.grad, weights, metric.prices)
        metric = metric._replace(prices=prices)
        state, trial, metric = metric.move(problem, before, as_vector(z), stepper.allowance)

        s, y = jnp.where(metric.alone, 0, as_vector(trial.s)), as_vector(trial.y)
        bend, length = tree.vdots((s, y), (s / metric.units, s / metric.units))
        spectral = trial._replace(bend=bend).next_stepper(stepper, tree.divide(bend, length))
        stepper = tree.where(length > 0, spectral, trial.stepper(stepper.curvature))
        state = state.replace(
            step_size=(trial.accepted & (trial.length > 0)).astype(state.step_size.dtype),
            step_kind=jnp.int32(StepKind.DESCENT),
            monitor=state.monitor.noting(state.gap, state.steps + taken + 1),
        )
        return Run(state, stepper, metric, taken)

    def step(run: Run) -> Run:
        run = when(stale | run.metric.alone.any() | run.state.blocked, measure, run)
        return when(run.metric.in_use, descend, run)._replace(taken=run.taken + 1)

    def goes_on(run: Run) -> Array:
        return (run.taken == 0) | ((run.taken < count) & ~problem.halted(run.state))

    return lax.while_loop(goes_on, step, start)


def has_widths(problem: Problem, x: Tree) -> bool:
    """At trace time: whether the entries of x may differ in their room to move."""
    widths: Any = jax.eval_shape(problem.lmo.widths, x)
    return tree.size(widths) > 1


def _widths(lmo: Any, x: Tree) -> Array:
    return as_vector(tree.broadcast(lmo.widths(x), x))


def _longest_units(problem: Problem, state: State, curved: Array) -> Array:
    """Where f is all but linear, a step need do no more than cross the region.

    The slope that drives it is the entry's own or, if less, the one that would explain the gap.
    """
    region, x, g = problem.region(state.x), state.x, jnp.abs(as_vector(state.grad))
    widths = as_vector(region.extents(x)) if supports(region, Extents) else _widths(region, x)
    gap = (state.gap + state.monitor.rounding).astype(g.dtype)
    by_slope = tree.divide(jnp.sqrt(widths), jnp.sqrt(g), jnp.where(curved, jnp.inf, 0 * g))
    return jnp.maximum(by_slope, tree.divide(widths, jnp.sqrt(gap)))


def _widths_or_ones(widths: Array, g: Array) -> Array:
    """The units in which the entries of the gradient are more alike.

    A region that was rescaled with its variables has them in its widths. One that is wide where
    its user knew no bound does not.
    """
    bounded = (widths > 0) & (widths < jnp.inf)
    telling = bounded & (g != 0)
    room, slope = (jnp.log(jnp.where(telling, jnp.abs(v), 1)) for v in (widths, g))
    count, *sums = together([telling.astype(g.dtype), room, slope, room * room, room * slope])
    mean_room, mean_slope, square, cross = (tree.divide(total, count) for total in sums)
    # The variance of log(|g| · widths), less that of log |g|.
    gain = square - mean_room**2 + 2 * (cross - mean_room * mean_slope)
    return jnp.where(bounded & (gain < -_CLEARLY), widths * jnp.exp(-mean_room), 1)


def _short_of(z: Array, x: Array) -> Array:
    """Most of the way from x to z: neither rounded onto z, nor so small that 1/x² overflows."""
    point = z + (1 - _REACH) * (x - z)
    point = jnp.where(point == z, jnp.nextafter(z, x), point)
    limits = jnp.finfo(x.dtype)
    least = jnp.minimum(2 * limits.tiny**0.5, limits.eps**2 * jnp.abs(x).max())
    return jnp.where((jnp.abs(point) < least) & (x != 0), jnp.sign(x) * least, point)
