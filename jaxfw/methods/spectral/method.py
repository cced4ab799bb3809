"""Block Frank-Wolfe steps, for the nuclear ball and the spectraplexes.

While steps have full rank k, the width grows to about √(rank · min(m, n)), and then to a full
factorisation. With a side of at most 64, every step has full width. On an accelerator, a batch
steps at the widest width that any member needs. On sampled entries a new direction must be among
the largest, and at least half as large as the move at the present rank, which keeps sampling noise
out. The certificate comes from Lanczos iterations, whose residual is added to the gap.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, static
from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import matrices, tree
from jaxfw._kernels.matrices import widen
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import FullRank, LowRank, supports
from jaxfw.lmo.spectral.low_rank import Factors
from jaxfw.methods.barzilai_borwein import Stepper, attempt
from jaxfw.methods.base import Method, Stages, require_ability, steps_next
from jaxfw.methods.spectral import factored
from jaxfw.methods.spectral.widths import Level, Widths

_MAX_TRIALS = 60  # each at least halves the length
_MOST_INFLATION = 1e3  # beyond this, an estimate would never call for an audit


class SpectralMemory(NamedTuple):
    factors: Factors
    """The leading factors of x, then spare vectors of the last subspace."""
    stepper: Stepper
    level: Level
    estimate: Array
    """The gap as the last step reported it."""
    inflation: Array
    """How far the true gap has been found to exceed such estimates."""


class _Backtracking(NamedTuple):
    state: State
    accepted: Array
    trials: Array


class _Projected(NamedTuple):
    x: Array
    factors: Factors
    values: Array
    """All singular values or eigenvalues, also those beyond the factors that are kept."""
    moved: Array | None
    """‖X − the last X‖², if x is not the matrix itself."""


@pytree
class Spectral(Method):
    """X ← the nearest point of rank at most k to X − ∇f/μ (Allen-Zhu, Hazan, Hu and Li, 2017).

    A step costs one gradient and one subspace iteration from the vectors of X. The length 1/μ is
    that of Barzilai and Borwein, with a non-monotone safeguard. The width k starts at `rank`,
    grows while steps fill it, up to a full factorisation, and shrinks again when the rank of X
    falls. The oracle is called for the certificate and seldom before: in between, `state.gap` is
    an estimate from the subspace.

    >>> target = jnp.diag(jnp.array([3.0, 2.0, 0.5]))
    >>> def distance(X):
    ...     return jnp.sum((X - target) ** 2)
    >>> ball, method = fw.lmo.NuclearBall(3.0), fw.methods.Spectral()
    >>> jnp.diag(fw.minimize(distance, ball, jnp.zeros((3, 3)), method=method).x).round(6)
    Array([2., 1., 0.], dtype=float64)
    """

    rank: int = static(12)

    def __post_init__(self) -> None:
        assign(self, rank=checks.as_size(self.rank, "Spectral's rank", least=2))

    def validate(self, problem: Problem, x: Tree) -> None:
        what = "steps of low rank (a nuclear ball or a spectraplex)"
        require_ability(self, problem.lmo, LowRank, what)

    def init(self, problem: Problem, state: State) -> State:
        lmo, widths = problem.lmo, self._widths(problem.lmo, state.x)
        if supports(lmo, FullRank):
            narrow = [width for width in widths.each if width < widths.full_rank]
            factors = factored.zero(lmo, state.x, max(narrow, default=widths.full_rank))
            state = state.replace(active_set=None)
        else:
            state, factors = factored.start(problem, state, widths.each[-1])
        radius, one = lmo.radius_for(factors.values), jnp.ones_like(state.gap)
        stepper = Stepper.first(tree.divide(tree.norm(widen(state.grad)), radius))
        memory = SpectralMemory(factors, stepper, widths.holding(factors.rank), jnp.inf * one, one)
        return self.refresh(problem, state.replace(method_state=memory))

    def step(self, problem: Problem, state: State) -> State:
        memory = state.method_state
        # If the last estimate was small enough and yet the run goes on, the oracle has refuted it.
        refuted = memory.estimate <= problem.threshold(state)
        excess = jnp.where(refuted, tree.divide(state.gap, memory.estimate, 1), 1)
        memory = memory._replace(inflation=jnp.clip(memory.inflation * excess, 1, _MOST_INFLATION))

        def try_again(last: _Backtracking) -> _Backtracking:
            return _Backtracking(
                *self._try_step(problem, last.state, memory.stepper), last.trials + 1
            )

        def goes_on(last: _Backtracking) -> Array:
            same_width = last.state.method_state.level.number == memory.level.number
            return ~last.accepted & same_width & (last.trials < _MAX_TRIALS)

        no = jnp.array(False)
        first = _Backtracking(state.replace(method_state=memory, blocked=no), no, jnp.int32(0))
        state = lax.while_loop(goes_on, try_again, first).state
        if state.active_set is not None:
            factors = state.method_state.factors
            state = state.replace(active_set=factored.active_set(problem.lmo, factors, state))
        return state.replace(step_kind=jnp.int32(StepKind.DESCENT))

    def stages(self, problem: Problem, state: State) -> Stages | None:
        def is_wider(state: State) -> Array:
            return steps_next(state) & (state.method_state.level.number > 0)

        has_wider = len(self._widths(problem.lmo, state.x).each) > 1
        return Stages(_FirstWidth(self.rank), self, is_wider) if has_wider else None

    def refresh(self, problem: Problem, state: State) -> State:
        # Near an optimum, the leading vectors of the gradient are those of x.
        memory = problem.lmo.remember(state.oracle_memory, state.method_state.factors)
        return state.replace(oracle_memory=memory)

    def decompose(self, lmo: Any, state: State) -> tuple[Array, Tree]:
        if supports(lmo, FullRank):
            return factored.decomposition(lmo, state.x)
        return super().decompose(lmo, state)

    def _widths(self, lmo: Any, x: Array) -> Widths:
        return Widths.of(self.rank, lmo.matrix_shape(x), x.size)

    def _project(self, lmo: Any, state: State, widths: Widths) -> _Projected:
        level = state.method_state.level
        return widths.at(level, lambda width: _project(lmo, state, widths, width))

    def _try_step(self, problem: Problem, before: State, first: Stepper) -> tuple[State, Array]:
        """Move if the present length and width give a good point, and adapt both."""
        lmo, memory = problem.lmo, before.method_state
        widths, stepper = self._widths(lmo, before.x), memory.stepper
        there = self._project(lmo, before, widths)
        state, trial = attempt(problem, before, there.x, stepper.allowance, wide=True)
        accepted, moved = trial.accepted, trial.length if there.moved is None else there.moved
        rank, size = tree.vdots(
            *((v, v) for v in (jnp.sign(there.values), there.values)), rough=True
        )
        rank = rank.astype(jnp.int32)

        # The gap within the leading subspace, or the progress of the step if that is more.
        grad = widen(state.grad)
        least = lmo.least_within(grad, there.factors.resized(widths.each[0]))
        estimate = jnp.maximum(tree.vdot(grad, widen(state.x)) - least, moved * stepper.curvature)
        estimate = memory.inflation * estimate.astype(state.gap.dtype)
        estimate = jnp.maximum(estimate, 2 * state.monitor.rounding)
        # Within too narrow a subspace, the gap says nothing about the region.
        telling = accepted & ~widths.is_tight(memory.level, rank)

        settled = accepted & (estimate <= 2 * problem.threshold(state))
        level = widths.after_trial(memory.level, rank, accepted, settled)
        # A length that failed for want of width gets another chance.
        retried = ~accepted & (level.number > memory.level.number)
        stepper = trial.next_stepper(stepper, tree.divide(trial.bend, moved))
        # The vectors of a dense start are unknown, so even a rejected subspace is a better guess.
        improves = accepted | ((state.steps == 0) & supports(lmo, FullRank))
        memory = memory._replace(
            factors=tree.where(improves, there.factors, memory.factors),
            stepper=tree.where(retried, first, stepper),
            level=level,
            estimate=jnp.where(telling, estimate, jnp.inf),
        )
        moves = accepted & (moved > (32 * tree.epsilon(size)) ** 2 * size)
        return state.replace(
            gap=jnp.where(telling, estimate, state.gap),
            step_size=moves.astype(state.step_size.dtype),
            blocked=state.blocked | ~trial.finite,
            method_state=memory,
        ), accepted


@pytree
class _FirstWidth(Spectral):
    """The same steps for as long as the first width does, with no code for the others."""

    def _project(self, lmo: Any, state: State, widths: Widths) -> _Projected:
        return _project(lmo, state, widths, widths.each[0])


def _project(lmo: Any, state: State, widths: Widths, width: int) -> _Projected:
    """The nearest point to X − ∇f/μ that has at most this rank."""
    memory, x, dense = state.method_state, widen(state.x), supports(lmo, FullRank)
    shift = tree.scale(1 / memory.stepper.curvature, widen(state.grad))
    held = memory.factors.resized(width)
    if dense and width == widths.full_rank:
        factors = lmo.project_fully(x - shift)
    else:
        factors = lmo.project_near(x, held, shift, _guess(lmo, state, held))
    return _Projected(
        lmo.assemble(factors, state.x),
        factors.resized(len(memory.factors.values)),
        matrices.with_width(factors.values, widths.each[-1]),
        None if dense else factors.squared_distance(held),
    )


def _guess(lmo: Any, state: State, factors: Factors) -> Array:
    """The last right vectors, and random ones where there are none."""
    right, column = factors.right, jnp.arange(len(factors.values), dtype=jnp.int32)[None, :]
    known = jnp.abs(right).sum(0, keepdims=True) > 0
    guess = jnp.where(known, right, matrices.noise(right.shape, 0, right.dtype))
    # The subspace may have missed the direction that the oracle has just found.
    replaced = state.certified & (column == factors.rank)
    return jnp.where(replaced, lmo.sides(state.atom)[1][:, None], guess)
