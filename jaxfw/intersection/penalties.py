"""Methods that keep a block in each region, and pull the blocks together by a penalty."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import assign, pytree
from jaxfw._base.schedule import as_schedule, value_at
from jaxfw._base.status import Status, flag
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw._solve.penalty import first_penalty, first_tolerance, next_penalty, next_tolerance
from jaxfw._solve.rounds import RoundMethod, Surrogate, absorb
from jaxfw.intersection import blocks as geometry
from jaxfw.intersection.blocks import Blocks
from jaxfw.methods import Method


class Round(NamedTuple):
    """The terms of a round's problem: F(blocks) + ⟨y, blocks⟩ + (ρ/2)Σ‖xᵢ − x̄‖²."""

    multipliers: Blocks
    """y, which sums to 0 over the blocks."""
    rho: Array
    tolerance: Array
    disjoint: Array
    """Once this is proven, F and y drop out, and a last round finds the nearest points."""


@pytree
class PenaltyMethod(RoundMethod):
    """Each step solves a `Round` over the product of the regions, more exactly than the last."""

    penalty: Any = None
    inner: Method | None = None
    inner_steps: Any = 1000
    learns_multipliers: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalty is not None:
            penalty = as_schedule(self.penalty, "penalty", 0, jnp.inf, above=True, below=True)
            assign(self, penalty=penalty)

    def point(self, blocks: Blocks) -> Tree:
        """The x that the blocks stand for."""
        return blocks[0]

    def loss(self, f: Objective, blocks: Blocks) -> tuple[Array, Blocks]:
        """F and its gradient; F is infinite outside the domain of f."""
        raise NotImplementedError

    def as_rho(self, penalty: Array, count: int) -> Array:
        """ρ for the penalty as this method's authors write it, with `count` regions."""
        return penalty

    def init(self, problem: Problem, state: State) -> State:
        blocks = problem.lmo.start
        rho = self._rho(problem, state, 0, first_penalty(problem, state, problem.lmo.size))
        first = Round(tree.zeros_like(blocks), rho, jnp.zeros_like(rho), jnp.array(False))
        inner = self.begin_round(self._subproblem(problem, state, first), blocks)
        first = first._replace(tolerance=first_tolerance(inner.gap))
        return state.replace(active_set=None, method_state=(first, inner.active_set))

    def step(self, problem: Problem, state: State) -> State:
        (terms, atoms), before = state.method_state, state.oracle_memory.blocks
        inner = self.solve_round(self._subproblem(problem, state, terms), before, atoms)
        state, _ = problem.jump(absorb(state, inner), self.point(inner.x))
        split = state.oracle_memory._replace(blocks=inner.x, shares=inner.grad)
        state = problem.consult(state.replace(oracle_memory=split))

        apart = geometry.distance(inner.x) > problem.lmo.distance_tol
        proven = apart & geometry.half_spaces(problem.lmo.regions, inner.x).disjoint
        following = self._next(problem, state, terms, before, inner)
        changes = (following.rho != terms.rho) | (apart & self.learns_multipliers)
        return state.replace(
            status=flag(state.status, terms.disjoint & proven, Status.INFEASIBLE),
            method_state=(following._replace(disjoint=terms.disjoint | proven), inner.active_set),
            step_size=jnp.where(changes, 1, state.step_size),
            oracle_calls=state.oracle_calls + 1,
        )

    def _next(
        self, problem: Problem, state: State, terms: Round, before: Blocks, inner: State
    ) -> Round:
        multipliers = terms.multipliers
        if self.learns_multipliers:
            residual = geometry.offsets_from_mean(inner.x)
            multipliers = tree.add_scaled(multipliers, terms.rho, residual)

        slow = geometry.distance(inner.x) > geometry.distance(before) / 2
        rho = next_penalty(terms.rho, inner, state.gap, slow, self.learns_multipliers)
        rho = self._rho(problem, state, state.steps + 1, rho)
        tolerance = next_tolerance(terms.tolerance, inner, state.gap)
        return Round(multipliers, rho, tolerance, terms.disjoint)

    def _rho(self, problem: Problem, state: State, t: Any, adapted: Array) -> Array:
        if self.penalty is None:
            return adapted
        penalty = value_at(self.penalty, jnp.asarray(t).astype(adapted.dtype))
        return self.as_rho(penalty, len(problem.lmo.start))

    def _subproblem(self, problem: Problem, state: State, terms: Round) -> Problem:
        f, y, disjoint = problem.objective, terms.multipliers, terms.disjoint

        def lagrangian(blocks: Blocks) -> tuple[Array, Blocks]:
            offsets = geometry.offsets_from_mean(blocks)
            value, grad = self.loss(f, blocks)
            priced = value + tree.vdot(y, offsets), tree.add(grad, y)
            value, grad = tree.where(disjoint, tree.zeros_like(priced), priced)
            penalty = terms.rho * geometry.spread(blocks)
            return value + penalty, tree.add_scaled(grad, terms.rho, offsets)

        return Problem(
            Surrogate(lagrangian),
            problem.lmo.regions,
            tol=jnp.where(disjoint, 0, terms.tolerance),
            rtol=jnp.where(disjoint, tree.epsilon(state.x) ** 0.5, 0),
            max_steps=self.inner_steps,
        )


@pytree
class AugmentedLagrangian(PenaltyMethod):
    """Minimise f(x₁) + Σ⟨yᵢ, xᵢ⟩ + (ρ/2)Σ‖xᵢ − x̄‖², then set yᵢ ← yᵢ + ρ(xᵢ − x̄).

    The multipliers y take over from the penalty ρ, which can stay moderate. x is the first block,
    and f is evaluated nowhere else. This is the default method of `minimize`.

    Args:
        penalty: ρ: a number, or a function of the round t = 0, 1, …. By default it starts at the
            scale of the problem, and tightens when the blocks close in too slowly.
        inner: The method for a round, from `fw.methods`; by default the fastest.
        inner_steps: The step limit of a round.

    >>> lmos = [fw.lmo.Box(0.0, 1.0), fw.lmo.Box(0.5, 2.0)]
    >>> method = fw.intersection.AugmentedLagrangian(penalty=10.0)
    >>> fw.intersection.minimize(jnp.square, lmos, 0.0, method=method).x.round(6)
    Array(0.5, dtype=float64)
    """

    learns_multipliers: ClassVar[bool] = True

    def loss(self, f: Objective, blocks: Blocks) -> tuple[Array, Blocks]:
        value, grad = f.evaluate(blocks[0])
        return value, (grad, *tree.zeros_like(blocks[1:]))


@pytree
class AlternatingLinear(PenaltyMethod):
    """ALM: minimise λΣf(xᵢ) + ½Σ_{i<j}‖xᵢ − xⱼ‖².

    `penalty` is λ, which must fall to 0 for the blocks to meet (λ = 0 is `find_point`). x is the
    first block. The options are those of `AugmentedLagrangian`.

    >>> lmos = [fw.lmo.Box(0.0, 1.0), fw.lmo.Box(0.5, 2.0)]
    >>> method = fw.intersection.AlternatingLinear(penalty=0.5)
    >>> fw.intersection.minimize(jnp.square, lmos, 0.0, method=method).x.round(6)
    Array(0.25, dtype=float64)
    """

    def loss(self, f: Objective, blocks: Blocks) -> tuple[Array, Blocks]:
        values, grads = zip(*map(f.evaluate, blocks), strict=True)
        return tree.scale(1 / len(blocks), (tree.total(values), grads))

    def as_rho(self, penalty: Array, count: int) -> Array:
        return 1 / penalty


@pytree
class SplitConditionalGradient(PenaltyMethod):
    """Minimise f(x̄) + (λ/2m)Σ‖xᵢ − x̄‖² over m regions (Woodstock and Pokutta).

    `penalty` is λ, which must grow without bound for the blocks to meet. x is their mean. The
    options are those of `AugmentedLagrangian`.

    >>> lmos = [fw.lmo.Box(0.0, 1.0), fw.lmo.Box(0.5, 2.0)]
    >>> method = fw.intersection.SplitConditionalGradient(penalty=lambda t: 4.0**t)
    >>> fw.intersection.minimize(jnp.square, lmos, 0.0, method=method, tol=1e-6).x.round(5)
    Array(0.5, dtype=float64)
    """

    def point(self, blocks: Blocks) -> Tree:
        return geometry.mean(blocks)

    def loss(self, f: Objective, blocks: Blocks) -> tuple[Array, Blocks]:
        value, grad = f.evaluate(geometry.mean(blocks))
        return value, (tree.scale(1 / len(blocks), grad),) * len(blocks)

    def as_rho(self, penalty: Array, count: int) -> Array:
        return penalty / count
