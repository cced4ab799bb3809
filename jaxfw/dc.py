"""Differences of convex functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import as_function, pytree
from jaxfw._base.status import Status, flag
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw._solve.minimize import minimize as plain_minimize
from jaxfw._solve.rounds import RoundMethod, Surrogate, absorb
from jaxfw._solve.sharding import View, views_of
from jaxfw._solve.solution import Solution
from jaxfw.methods import Method
from jaxfw.methods.default import default_method

__all__ = ["minimize"]


def minimize(
    f: Callable[..., Array],
    g: Callable[..., Array],
    lmo: Any,
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    method: Method | None = None,
    inner_steps: Any = 1000,
    **options: Any,
) -> Solution:
    """Find a stationary point of `f(x, *args) - g(x, *args)`, for convex f and g, in a region.

    Step t minimises the convex upper bound f − ⟨∇g(xₜ), ·⟩ from a warm start, until its gap is
    below the progress that it has made, so the value never rises.
    `gap` is the Frank-Wolfe gap of f − g: it is 0 at a stationary point, which need not be a
    global minimum. g may have kinks, where its autodiff gradient must be a subgradient.

    Args:
        f, g: Real functions, as `fun` in `fw.minimize`; f is smooth.
        lmo, x0, args: As in `fw.minimize`.
        method: From `fw.methods`, for the convex problems; by default the fastest.
        inner_steps: The step limit for each convex problem.
        **options: Those of `fw.minimize` other than `grad`, such as `tol` and `history`.

    >>> f, g = lambda x: jnp.sum(x**4), lambda x: 2 * jnp.sum(x**2)
    >>> fw.dc.minimize(f, g, fw.lmo.Box(-2.0, 2.0), jnp.array([0.1, -0.1])).x.round(6)
    Array([ 1., -1.], dtype=float64)
    """
    if not callable(f) or not callable(g):
        raise TypeError(f"f and g must be functions of (x, *args), got {f!r} and {g!r}.")
    if "grad" in options:
        raise TypeError("dc.minimize takes no grad. Give f or g its gradient with jax.custom_jvp.")
    f, g = as_function(f), as_function(g)
    fun, grad, rounds = _Difference(f, g), _Gradient(f, g), ConvexConcave(method, inner_steps)
    return plain_minimize(fun, lmo, x0, args, grad=grad, method=rounds, **options)


@pytree
class _Difference:
    f: Any
    g: Any

    def __call__(self, x: Tree, *args: Any) -> Array:
        return Objective(self.f, args).value(x) - Objective(self.g, args).value(x)


@pytree
class _Gradient(_Difference):
    """Term by term, since a `HostObjective` brings its own."""

    def __call__(self, x: Tree, *args: Any) -> Tree:
        of_f, of_g = (Objective(term, args).value_and_grad(x)[1] for term in (self.f, self.g))
        return jax.tree.map(jnp.conj, tree.sub(of_f, of_g))


@pytree
class ConvexConcave(RoundMethod):
    """Replace g by its tangent at x, and descend on the convex function that is left."""

    inner: Method | None
    inner_steps: Any

    @property
    def needs_bounded_region(self) -> bool:  # type: ignore[override]
        return self.inner is not None and self.inner.needs_bounded_region

    def init(self, problem: Problem, state: State) -> State:
        inner = self.begin_round(self._bound(problem, state), state.x, state.active_set)
        return state.replace(active_set=inner.active_set)

    def step(self, problem: Problem, state: State) -> State:
        def worthwhile(inner: State) -> Array:
            return inner.gap > state.value - inner.value

        inner = self.solve_round(self._bound(problem, state), state.x, state.active_set, worthwhile)
        after, moved = problem.jump(absorb(state, inner), inner.x)
        active_set = tree.where(moved, inner.active_set, state.active_set)
        status = flag(after.status, ~moved, Status.NON_FINITE)
        return problem.consult(after.replace(active_set=active_set, status=status))

    def decompose(self, lmo: Any, state: State) -> tuple[Array, Tree]:
        return (self.inner or default_method(lmo)).decompose(lmo, state)

    def views(self, whole: Objective) -> list[View]:
        """f and g, each with its gradient."""
        terms = (whole.fun.f, whole.fun.g)
        return [View(Objective(term, whole.args).value_and_grad) for term in terms]

    def _bound(self, problem: Problem, state: State) -> Problem:
        """The upper bound on f − g that touches it at x."""
        whole = problem.objective
        f, g = views_of(self, whole)
        height, slope = g(state.x)

        def bound(x: Tree) -> tuple[Array, Tree]:
            value, grad = f(x)
            return value - height - tree.vdot(slope, tree.sub(x, state.x)), tree.sub(grad, slope)

        objective = Surrogate(bound, domain=None if whole.domain is None else whole.in_domain)
        tolerance = jnp.minimum(problem.threshold(state), state.gap) / 2
        return Problem(
            objective, problem.lmo, tolerance, max_steps=self.inner_steps, open=problem.open
        )
