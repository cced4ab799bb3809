"""The default tolerance: when a run without `tol` has converged.

The promise is that a convex f is within 1e-3 (float32) or 1e-7 (float64) of its minimum,
relatively, or as near as rounding allows. No single threshold on the gap can keep it. One that is
relative to f is out of reach where the minimum is 0, and changes with an added constant. One that
follows the curvature grows with the width of the region. So there are two questions.

*When to look.* The run aims for a gap that a relative change of ε^(2/3) in x would cause. This
target ignores constants and scales with f. It only sets the moment, so it may be loose.

*What to accept.* Only a bound on f(x) − min f, held against numbers that are measured at x:

1. The gap, if it is small beside |f| and beside the curvature of f over the size of x. Most runs
   end so, at no further cost.
2. Else the refined bound of `refinement`, if it is within what rounding in x and f amounts to.
   If it is not, the target falls and the run goes on.
3. Once the run can get no further, either bound if it is within the promise.
4. Multipliers carry rounding errors that no refinement removes. So once a method with multipliers
   can get no further, also a gap that meets the target for a region no wider than x is large.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import replace
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw._kernels.vectors import as_vector
from jaxfw._solve.refinement import Hessian, refine
from jaxfw.lmo.abilities import LowRank, Membership, supports

_ULPS = 4  # how many roundings count as rounding: a sum or an iterate gathers a few
_FACTORISED = 4  # times as many, in a matrix that comes out of a factorisation
_RETREAT = 30  # a refuted target falls this far below the gap, so that refinements stay rare
_LEEWAY = 8  # by how much the targets for two vertices of one face may differ
_SMALLEST_SIZE = 1e-3  # beside the region, the least x that convex combinations still resolve


class Scales(NamedTuple):
    """What f looks like near x, towards the oracle's vertex v. Each scales with f alone."""

    linear: Array
    """Σ|∇f|·|x|: the change of f, were every entry of x to change by its own size."""
    sensitivity: Array
    """The change of the gap, likewise."""
    curvature: Array
    """⟨x − v, H(x − v)⟩."""
    wide: Array
    """Σ|∇f|·(|x| + |v|): the terms of the gap."""

    def target(self, eps: float) -> Array:
        """The gap at which to look. It leaves a third of the digits to the method.

        The last term is for a minimum at 0, where the others shrink as fast as the gap.
        """
        return eps ** (2 / 3) * self.sensitivity + eps**0.8 * self.wide + eps**2 * self.curvature

    def local_target(self, eps: float) -> Array:
        """The target for a region that is no wider than x is large."""
        share = jnp.minimum(tree.divide(self.sensitivity, self.curvature), 1)
        return eps ** (2 / 3) * self.sensitivity * share + eps**0.8 * 2 * self.linear

    def floor(self, eps: float) -> Array:
        """Below this gap rounding may hold a method up: values resolve half of the digits of x."""
        return eps**0.5 * (self.wide + self.curvature)


def relative_error(eps: float) -> float:
    """The relative error to accept: half of what is promised, as the refined bound is a model's."""
    return 5e-8 if eps < 1e-10 else max(5e-4, eps**0.5)


def measure(problem: Problem, state: State, vertex: Tree, needed: Array) -> Scales:
    """The scales at x. The curvature takes one gradient, and is 0 unless it is needed."""
    x, magnitudes, direction = state.x, tree.absolute(state.grad), tree.sub(state.x, vertex)
    linear, far, size, distance = tree.vdots(
        (magnitudes, tree.absolute(x)),
        (magnitudes, tree.absolute(vertex)),
        (x, x),
        (direction, direction),
    )
    size = jnp.sqrt(tree.divide(size, distance))
    # Within the region, and so far that the jump at a kink does not pass for rounding.
    step = max(1e-3, tree.epsilon(x) ** 0.25) * jnp.clip(size, _SMALLEST_SIZE, 1)

    def probe(scales: Scales) -> Scales:
        value, grad = problem.objective.evaluate(tree.add_scaled(x, -step, direction))
        change = tree.sub(grad, state.grad)
        along, across = tree.vdots((change, direction), (tree.absolute(change), tree.absolute(x)))
        sound = jnp.isfinite(value) & jnp.isfinite(along / step) & jnp.isfinite(across / step)
        curvature, sensitivity = (jnp.where(sound, jnp.abs(a) / step, 0) for a in (along, across))
        # At x = 0 the gradient still has rounding error: that of the way over which f doubles.
        doubling = jnp.sqrt(jnp.abs(state.value)) * jnp.sqrt(curvature)
        sensitivity = jnp.where(size > 0, sensitivity, jnp.minimum(doubling, curvature))
        return scales._replace(curvature=curvature, sensitivity=sensitivity)

    zero = jnp.zeros_like(linear)
    return when(needed, probe, Scales(linear, zero, zero, linear + far))


class Occasion(NamedTuple):
    """Why an audit takes place."""

    decisive: Array
    """Whether it may end the run, and so has found the facts at x anew."""
    idle: Array
    """Whether the run has stopped improving."""
    ends: Array
    """Whether a limit or a failure ends the run."""
    spent: Array
    """Whether the method itself has found that it can get no further."""


def judge(
    problem: Problem, state: State, scales: Scales, occasion: Occasion, thorough: bool
) -> tuple[State, Array]:
    """Set `monitor.tolerance`: above the gap if x is accepted, else the gap at which to look again.

    Also say whether the gap alone left a doubt, which only a `thorough` audit resolves.
    """
    eps, gap = tree.epsilon(state.x), state.gap + state.monitor.rounding
    target, relative = scales.target(eps), relative_error(eps) * jnp.abs(state.value)
    # Targets vary with the vertex, which rounding picks. An answer must pass again as a start.
    leeway = jnp.where((state.steps == 0) & (gap <= _LEEWAY * target), _LEEWAY, 1).astype(gap.dtype)
    target *= leeway
    final = occasion.idle | (occasion.ends & (gap <= jnp.maximum(target, scales.floor(eps))))
    strict = jnp.minimum(relative, leeway * scales.local_target(eps))
    known = occasion.decisive & state.certified & jnp.isfinite(gap)
    accepted = known & (gap <= jnp.where(final, relative, strict))
    # An entry of x that should be 0 is as uncertain as the largest; at 0, as the region is wide.
    size = tree.max_abs(state.x)
    spread = eps**0.8 * jnp.where(size > 0, tree.max_abs(state.grad) * size, scales.wide)
    accepted |= known & occasion.spent & (gap <= scales.local_target(eps) + spread)
    doubtful = known & ~accepted & (final | (gap <= target))
    if thorough:
        state, accepted = when(
            doubtful,
            lambda pair: _is_near_minimum(problem, pair[0], scales, final),
            (state, accepted),
        )
    next_look = jnp.where(occasion.decisive & (gap <= target), gap / _RETREAT, target)
    tolerance = jnp.where(accepted, jnp.maximum(gap, strict) * (1 + _ULPS * eps), next_look)
    return state.replace(monitor=replace(state.monitor, tolerance=tolerance)), doubtful


def _is_near_minimum(
    problem: Problem, state: State, scales: Scales, final: Array
) -> tuple[State, Array]:
    """Whether f(x) − min f is within rounding, or in the end within the promise."""
    hessian, noise = Hessian.at(problem, state), _ULPS * tree.epsilon(state.x)
    energy = hessian.energy(_resolved_size(problem, state))
    energy *= _FACTORISED**2 if supports(problem.lmo, LowRank) else 1
    value, linear, gap = (
        jnp.abs(number).astype(energy.dtype) for number in (state.value, scales.linear, state.gap)
    )
    promise = jnp.where(final, relative_error(tree.epsilon(state.x)) * value, 0)

    def allowed(linear: Array) -> Array:
        return jnp.maximum(noise * (value + _ULPS * linear) + noise**2 * energy, promise)

    refined = refine(problem, state, hessian, allowed(linear))
    # The part of the gradient that the error of x causes is no excuse for that error.
    goal = allowed(jnp.fmin(linear, refined.linear))

    # Where the face is not fully known, the bound stays as large as the gap. Then accept a gap
    # that rounding in x explains without help from the region's width, unless Newton objects.
    explained = final & (gap <= _ULPS * noise * energy)
    near = (refined.bound <= goal) | (explained & (refined.decrement <= goal))
    return state.replace(
        gradient_calls=state.gradient_calls + refined.products + 1,
        oracle_calls=state.oracle_calls + refined.oracle_calls,
    ), near & jnp.isfinite(goal)


def _resolved_size(problem: Problem, state: State) -> Array:
    """The size against which rounding in x is measured: its own, unless the minimum is at 0.

    There x could shrink without end, and only the region gives a scale.
    """
    origin = tree.zeros_like(state.x)
    value, grad = problem.objective.evaluate(origin)
    is_minimum = jnp.isfinite(value) & (tree.max_abs(grad) == 0)
    if supports(problem.lmo, Membership):
        is_minimum &= problem.lmo.contains(origin)
    return as_vector(tree.where(is_minimum, problem.vertex(state), state.x))
