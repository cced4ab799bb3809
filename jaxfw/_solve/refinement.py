"""A bound on f(x) − min f that rounding in the gradient does not spoil.

The gap is the gradient times the width of the region, so rounding alone can make it dwarf the true
error. But f lies above its tangent at any other point x + δ too. For a small δ the gradient there
is r = ∇f(x) + Hδ, with the Hessian H, and so

    f(x) − min f  ≤  ½⟨δ, Hδ⟩ + max over v of ⟨r, x − v⟩.

A Newton step δ within the face of x makes the second term vanish. It is far below the spacing of
floats at x, and is never added to x. This is iterative refinement, applied to the certificate. The
bound holds for every δ, so a wrong face or an unfinished search can only make it too large. It
does need H to be nearly constant from x to x + δ, which is checked.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core.curvature import HessianProduct, hessian_product
from jaxfw._core.problem import Problem
from jaxfw._core.projection import Proximal, light_jacobian, on_vectors, takes_metric
from jaxfw._core.state import State
from jaxfw._kernels import equilibration, tree
from jaxfw._kernels.norms import euclidean
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw.lmo.abilities import LowRank, supports

_MOST_ITERATIONS = 500
_MARGIN = 1e-3  # aim this far below the goal, since the residual's norm only hints at its gap
_OVERSHOOT = 4  # an entry is held if so many Newton steps would take it to its bound


class Hessian(NamedTuple):
    """H near x, and units in which its diagonal is about 1."""

    product: HessianProduct
    x: Array
    units: Array
    """0 where a row is empty or not finite."""
    products: Array
    """Those that it took to find them."""

    @classmethod
    def at(cls, problem: Problem, state: State) -> "Hessian":
        x, product = as_vector(state.x), hessian_product(problem.objective, state.x)
        found = equilibration.equilibrate(functools.partial(product, x), equilibration.guess(x))
        return cls(product, x, jnp.where(found.curved, found.units, 0), found.products)

    def times(self, v: Array) -> Array:
        # Curvature below this is rounding, and a step along it would only chase noise.
        ridge = tree.epsilon(v) ** 1.5 * tree.divide(tree.divide(v, self.units), self.units)
        image = self.product(self.x, v, self.units) + ridge
        return jnp.where(jnp.isfinite(image), image, 0)

    def holds_over(self, step: Array) -> Array:
        """Whether no row changes by half, as that of x log x does if x is far too small."""
        probe = self.units * equilibration.signs(self.x, 0)
        ends = jnp.stack([self.x, self.x + step])
        here, there = lax.map(
            lambda point: self.units * self.product(point, probe, self.units), ends
        )
        return jnp.all(
            (jnp.abs(there - here) <= jnp.maximum(jnp.abs(here), 0.5) / 2) | (probe == 0)
        )

    def energy(self, point: Array) -> Array:
        """About Σ Hᵢᵢ pointᵢ²."""
        return jnp.sum(tree.divide(point, self.units) ** 2)


class Refinement(NamedTuple):
    bound: Array
    """On f(x) − min f."""
    decrement: Array
    """What the move onto the face and the Newton step in it would gain."""
    linear: Array
    """Σ|∇f|·|x| with the gradient at the end of the step that gave the bound."""
    products: Array
    oracle_calls: Array


class _Search(NamedTuple):
    """Conjugate gradients on the quadratic model of f."""

    step: Array
    residual: Array
    direction: Array
    energy: Array
    """⟨r, Mr⟩, for the preconditioner M."""
    decrement: Array
    iterations: Array


def refine(problem: Problem, state: State, hessian: Hessian, goal: Array) -> Refinement:
    """Try to bring the bound below the goal.

    The first try stays in the face of x. The second is free, for a minimum that the constraints
    only touch, or whose face the oracle does not show.
    """
    g, (in_face, to_face) = as_vector(state.grad), _face_near(problem, state, hessian.units)
    reduction = _MARGIN * tree.divide(goal, state.gap.astype(goal.dtype))

    def attempt(best: Refinement) -> Refinement:
        is_first = best.oracle_calls == 0

        def precondition(r: Array) -> Array:
            return jnp.where(is_first, in_face(r), hessian.units * (hessian.units * r))

        search = _conjugate_gradients(hessian.times, precondition, g, reduction, goal)
        there = state.replace(grad=from_vector(search.residual, state.x))
        there = problem.consult(there, jnp.inf)
        valid = there.certified & hessian.holds_over(search.step)
        gap = jnp.where(valid, jnp.abs(there.gap), jnp.inf).astype(goal.dtype)
        decrement = search.decrement + jnp.maximum(-tree.vdot(search.residual, to_face), 0)
        linear = tree.vdot(jnp.abs(search.residual), jnp.abs(hessian.x))
        return Refinement(
            jnp.fmin(best.bound, search.decrement + gap),
            jnp.where(is_first, decrement, best.decrement),
            jnp.where(search.decrement + gap < best.bound, linear, best.linear),
            best.products + search.iterations + 2,
            best.oracle_calls + 1,
        )

    unknown = jnp.full_like(goal, jnp.inf)
    first = Refinement(unknown, unknown, unknown, hessian.products, jnp.int32(0))
    return lax.while_loop(lambda r: (r.oracle_calls < 2) & (r.bound > goal), attempt, first)


def newton_solver(
    problem: Problem, state: State, hessian: Hessian
) -> Callable[[Array], tuple[Array, Array, Array]]:
    """For a gradient: Newton's step in the face of x, the way down that is left, and the cost."""
    in_face, _ = _face_near(problem, state, hessian.units)

    def solve(g: Array) -> tuple[Array, Array, Array]:
        reduction, no_goal = jnp.array([tree.epsilon(g) ** 0.5, jnp.inf], g.dtype)
        search = _conjugate_gradients(hessian.times, in_face, g, reduction, no_goal)
        return search.step, -in_face(search.residual), search.iterations

    return solve


def _conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    g: Array,
    reduction: Array,
    goal: Array,
) -> _Search:
    """Until the residual has fallen by `reduction`, or the decrement alone exceeds the goal."""
    # From a residual of length 1, since its square has a long way to fall.
    unit = jnp.sqrt(jnp.maximum(tree.vdot(g, precondition(g)), 0))
    unit = jnp.where(unit > 0, unit, 1)
    most = min(8 * len(g) + 16, _MOST_ITERATIONS)

    def iterate(s: _Search) -> _Search:
        downhill = -precondition(s.residual)
        energy = -tree.vdot(s.residual, downhill)
        direction = downhill + tree.divide(energy, s.energy) * s.direction
        image = product(direction)
        slope, curvature = tree.vdots((s.residual, direction), (direction, image))
        length = jnp.where(curvature > 0, tree.divide(-slope, curvature), 0)
        return _Search(
            step=s.step + length * direction,
            residual=s.residual + length * image,
            direction=direction,
            energy=jnp.where(curvature > 0, energy, 0),
            decrement=s.decrement - length * slope / 2,
            iterations=s.iterations + 1,
        )

    def goes_on(s: _Search) -> Array:
        unfinished = (s.energy > reduction**2) | (s.iterations == 0)
        return unfinished & (s.decrement * unit * unit <= goal) & (s.iterations < most)

    zeros, zero = jnp.zeros_like(g), jnp.zeros_like(unit)
    end = lax.while_loop(
        goes_on, iterate, _Search(zeros, g / unit, zeros, zero, zero, jnp.int32(0))
    )
    return end._replace(
        step=unit * end.step, residual=unit * end.residual, decrement=end.decrement * unit * unit
    )


def _face_near(
    problem: Problem, state: State, units: Array
) -> tuple[Callable[[Array], Array], Array]:
    """About the inverse of H within the face that holds x, and a move from x onto that face."""
    if not takes_metric(problem.lmo, state.x):
        confined = _face(problem, state)
        return lambda r: confined(units * (units * confined(r))), jnp.zeros_like(units)
    # An entry without curvature moves as far as the softest of the others.
    units = jnp.where(units > 0, units, jnp.where(units.max() > 0, units.max(), 1))
    g, proximal = as_vector(state.grad), Proximal.in_metric(problem.lmo, state.x, units**2)
    z = proximal.step(_OVERSHOOT * g)
    return proximal.response(g, z), z - as_vector(state.x)


def _face(problem: Problem, state: State) -> Callable[[Array], Array]:
    """A symmetric map onto the directions in which x is free to move; zero if they are unknown."""
    lmo, active, x, g = problem.lmo, state.active_set, as_vector(state.x), as_vector(state.grad)
    jacobian = None if supports(lmo, LowRank) else light_jacobian(lmo, state.x)
    if jacobian is not None:
        # A short push downhill settles which of the nearby constraints hold x.
        y = x - tree.epsilon(state.x) ** 0.75 * tree.divide(euclidean(x), euclidean(g)) * g
        z = on_vectors(lmo.project, state.x)(y)
        return lambda v: jacobian(y, z, v)
    if active is None:
        return jnp.zeros_like

    def within_hull(v: tree.Tree) -> tree.Tree:
        scores, weights = active.scores(lmo, v), active.mask.astype(active.weights.dtype)
        return active.combine(lmo, weights * (scores - tree.vdot(weights, scores) / weights.sum()))

    spread = euclidean(x - as_vector(problem.vertex(state)))
    return lambda v: tree.divide(on_vectors(within_hull, state.x)(tree.divide(v, spread)), spread)
