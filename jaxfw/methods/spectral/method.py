"""Block Frank-Wolfe steps, for the nuclear ball and the spectraplexes."""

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
from jaxfw.methods.base import Method, require_ability
from jaxfw.methods.spectral import factored
from jaxfw.methods.spectral.rank_ladder import Ladder, Rung

_REMEMBERED_VALUES = 10
_MAX_TRIALS = 60
_MOST_CAUTION = 1e3


class Memory(NamedTuple):
    factors: Factors
    """The leading factors of x, then spare vectors of the last subspace."""
    length: Array
    rung: Rung
    recent: Array
    """The last few values of the objective."""
    estimate: Array
    """The gap as the last step reported it."""
    caution: Array
    """How far the true gap has been found to exceed such estimates."""


class Trial(NamedTuple):
    x: Array
    value: Array
    grad: Array
    factors: Factors
    rank: Array
    size: Array
    """‖X‖², of the matrix."""
    moved: Array
    """‖X − the last X‖²."""
    curved: Array
    """⟨the change of the gradient, the change of x⟩."""
    steepness: Array
    """‖∇f‖²."""

    @property
    def finite(self) -> Array:
        # Any non-finite entry of the gradient shows in the curvature.
        return jnp.isfinite(self.value) & jnp.isfinite(self.curved)


@pytree
class Spectral(Method):
    """X ← the nearest point of rank at most k to X − η∇f (Allen-Zhu, Hazan, Hu and Li, 2017).

    A step costs one gradient and one subspace iteration from the vectors of X. The length η is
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
        lmo, ladder = problem.lmo, self._ladder(problem.lmo, state.x)
        if supports(lmo, FullRank):
            narrow = [width for width in ladder.widths if width < ladder.full_rank]
            factors = factored.zero(lmo, state.x, max(narrow, default=ladder.full_rank))
            state = state.replace(active_set=None)
        else:
            state, factors = factored.start(problem, state, ladder.widths[-1])
        radius, one = lmo.radius_for(factors.values), jnp.ones_like(state.gap)
        length = tree.divide(radius, tree.norm(widen(state.grad)), 1)
        recent = jnp.full(_REMEMBERED_VALUES, state.value)
        memory = Memory(factors, length, ladder.holding(factors.rank), recent, jnp.inf * one, one)
        return self.refresh(problem, state.replace(method_state=memory))

    def step(self, problem: Problem, state: State) -> State:
        memory = state.method_state
        # If the last estimate was small enough and yet the run goes on, the oracle has refuted it.
        refuted = memory.estimate <= problem.threshold(state)
        caution = memory.caution * jnp.where(refuted, tree.divide(state.gap, memory.estimate, 1), 1)
        memory = memory._replace(caution=jnp.clip(caution, 1, _MOST_CAUTION))

        state, _, _ = lax.while_loop(
            lambda carry: ~carry[1] & (carry[2] < _MAX_TRIALS),
            lambda carry: (*self._try_step(problem, carry[0], memory.length), carry[2] + 1),
            (state.replace(method_state=memory, blocked=jnp.array(False)), jnp.array(False), 0),
        )
        memory = state.method_state
        memory = memory._replace(recent=jnp.append(memory.recent[1:], state.value))
        if state.active_set is not None:
            state = state.replace(
                active_set=factored.active_set(problem.lmo, memory.factors, state)
            )
        return state.replace(step_kind=jnp.int32(StepKind.DESCENT), method_state=memory)

    def refresh(self, problem: Problem, state: State) -> State:
        # Near an optimum, the leading vectors of the gradient are those of x.
        memory = problem.lmo.remember(state.oracle_memory, state.method_state.factors)
        return state.replace(oracle_memory=memory)

    def decompose(self, lmo: Any, state: State) -> tuple[Array, Tree]:
        if supports(lmo, FullRank):
            return factored.decomposition(lmo, state.x)
        return super().decompose(lmo, state)

    def _ladder(self, lmo: Any, x: Array) -> Ladder:
        return Ladder.of(self.rank, lmo.matrix_shape(x), x.size)

    def _try_step(self, problem: Problem, state: State, first_length: Array) -> tuple[State, Array]:
        """Move if the present length and width give a good point, and adapt both."""
        lmo, memory = problem.lmo, state.method_state
        ladder = self._ladder(lmo, state.x)
        trial = _trial(problem, state, ladder)
        accepted = _is_good(trial, memory)

        estimate = memory.caution * _estimated_gap(lmo, trial, memory, ladder.widths[0])
        estimate = jnp.maximum(estimate, 2 * state.monitor.rounding)
        settled = accepted & (estimate <= 2 * problem.threshold(state))
        rung = ladder.after_trial(memory.rung, trial.rank, accepted, settled)
        # Within too narrow a subspace, the gap says nothing about the region.
        telling = accepted & ~ladder.is_tight(memory.rung, trial.rank)
        # A length that failed for want of width gets another chance.
        retried = ~accepted & (rung.level > memory.rung.level)
        length = _next_length(trial, memory.length, accepted, lmo.radius_for(memory.length))
        # The vectors of a dense start are unknown, so even a rejected subspace is a better guess.
        improves = accepted | ((state.steps == 0) & supports(lmo, FullRank))

        memory = memory._replace(
            factors=tree.where(improves, trial.factors, memory.factors),
            length=jnp.where(retried, first_length, length),
            rung=rung,
            estimate=jnp.where(telling, estimate, jnp.inf),
        )
        moves = accepted & (trial.moved > (32 * tree.epsilon(trial.size)) ** 2 * trial.size)
        there = state.replace(x=trial.x, value=trial.value, grad=trial.grad)
        state = tree.where(accepted, there, state).replace(
            gap=jnp.where(telling, estimate, state.gap),
            certified=state.certified & ~accepted,
            step_size=moves.astype(state.step_size.dtype),
            blocked=state.blocked | ~trial.finite,
            gradient_calls=state.gradient_calls + 1,
            method_state=memory,
        )
        return state, accepted


def _trial(problem: Problem, state: State, ladder: Ladder) -> Trial:
    """Project X − η∇f at the present width, and evaluate the objective there."""
    lmo, memory, x = problem.lmo, state.method_state, widen(state.x)
    dense = supports(lmo, FullRank)

    def project(width: int) -> tuple:
        shift, held = tree.scale(memory.length, widen(state.grad)), memory.factors.resized(width)
        if dense and width == ladder.full_rank:
            factors = lmo.project_fully(x - shift)
        else:
            factors = lmo.project_near(x, held, shift, _guess(lmo, state, held))
        return (
            lmo.assemble(factors, state.x),
            factors.resized(len(memory.factors.values)),
            matrices.with_width(factors.values, ladder.widths[-1]),
            None if dense else factors.squared_distance(held),
        )

    there, factors, values, distance = ladder.at(memory.rung, project)
    value, grad = problem.objective.evaluate(there)
    move, turn = widen(there - state.x), widen(grad - state.grad)
    moved, curved, steepness = tree.vdots(
        (move, move), (turn, move), (widen(grad),) * 2, rough=True
    )
    rank, size = tree.vdots((jnp.sign(values),) * 2, (values, values), rough=True)
    moved = moved if dense else distance
    return Trial(
        there, value, grad, factors, rank.astype(jnp.int32), size, moved, curved, steepness
    )


def _guess(lmo: Any, state: State, factors: Factors) -> Array:
    """The last right vectors, and random ones where there are none."""
    right, column = factors.right, jnp.arange(len(factors.values), dtype=jnp.int32)[None, :]
    known = jnp.abs(right).sum(0, keepdims=True) > 0
    guess = jnp.where(known, right, matrices.noise(right.shape, 0, right.dtype))
    # The subspace may have missed the direction that the oracle has just found.
    replaced = state.certified & (column == factors.rank)
    return jnp.where(replaced, lmo.sides(state.atom)[1][:, None], guess)


def _is_good(trial: Trial, memory: Memory) -> Array:
    eps, ceiling = tree.epsilon(trial.x), memory.recent.max()
    rise = widen(trial.value - ceiling - 4 * eps * jnp.abs(ceiling))
    falls = rise * memory.length <= -1e-4 * trial.moved
    # Rounding hides what a tiny move does to the value, but the gradients show if it overshot.
    tiny = (trial.moved <= 64 * eps * trial.size) & (memory.length * trial.curved <= trial.moved)
    return trial.finite & (falls | tiny)


def _next_length(trial: Trial, length: Array, accepted: Array, radius: Array) -> Array:
    secant = jnp.where(trial.curved > 0, tree.divide(trial.moved, trial.curved), 10 * length)
    # Beyond this, X is lost in X − η∇f.
    longest = tree.divide(radius / tree.epsilon(length), jnp.sqrt(trial.steepness), length)
    shorter = jnp.where(trial.finite, jnp.clip(secant, length / 100, length / 2), length / 8)
    length = jnp.where(accepted, jnp.minimum(secant, longest), shorter)
    return jnp.maximum(length, jnp.finfo(length.dtype).tiny)


def _estimated_gap(lmo: Any, trial: Trial, memory: Memory, width: int) -> Array:
    """The gap within the leading subspace, or the progress of the step if that is more."""
    grad = widen(trial.grad)
    within = tree.vdot(grad, widen(trial.x)) - lmo.least_within(grad, trial.factors.resized(width))
    return jnp.maximum(within, trial.moved / memory.length).astype(trial.value.dtype)
