"""Conjugate gradients on a root V of X = VVᴴ (Burer and Monteiro, 2003), between spectral steps.

A penalty makes f stiff, and `Spectral` then needs steps in proportion to the condition number.
A root has no constraint left, so conjugate gradients apply, and a step needs no factorisation.
The problem in V is not convex, and its rank cannot grow: the spectral steps see to both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import pytree, replace
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw.methods.barzilai_borwein import Stepper, attempt
from jaxfw.methods.base import Method
from jaxfw.methods.corrective.conjugate import Plane, SecantPair
from jaxfw.methods.spectral.method import Spectral, SpectralMemory
from jaxfw.methods.spectral.widths import Widths

_MOST_TRIALS = 100  # of one descent; conjugate gradients speed up, but the rank may be too low
_MARGIN = 10  # a root's slope understates the gap, which also counts the directions it lacks
_FULL_STEPS = 32  # at full width a root is no cheaper, so spectral steps get so many tries first
_VALUE_ULPS = 8  # values that are closer than this cannot be told apart


class RootMemory(NamedTuple):
    spectral: SpectralMemory
    trials: Array
    """Those on the root, in the last step."""


class _Descent(NamedTuple):
    state: State
    """Its x is the root."""
    stepper: Stepper
    plane: Plane
    trials: Array
    futile: Array


@pytree
class RootSteps(Method):
    """For a stiff f over an oracle with `SquareRoot`.

    repeat:  X ← a step of `Spectral`, which may take up the oracle's last vertex
             V ← conjugate gradients on f(VVᴴ), from the factors of X
             X ← VVᴴ, and ask the oracle
    """

    spectral: Spectral = Spectral()

    def init(self, problem: Problem, state: State) -> State:
        state = self.spectral.init(problem, state)
        memory = state.method_state
        # Room for all factors, so that there is a root at any rank.
        memory = memory._replace(factors=memory.factors.resized(len(state.x)))
        return state.replace(method_state=RootMemory(memory, jnp.int32(0)))

    def step(self, problem: Problem, state: State) -> State:
        # Even the vertex of a search that stopped early shows a direction that the root lacks.
        state = self.spectral.step(problem, _unwrapped(state).replace(certified=jnp.array(True)))
        level = state.method_state.level
        widths = Widths.of(self.spectral.rank, state.x.shape, state.x.size)

        def descend(last: tuple[State, Array]) -> tuple[State, Array]:
            return widths.at(level, lambda width: _descended(problem, last[0], width))

        pays = (level.number < len(widths.each) - 1) | (state.steps >= _FULL_STEPS)
        # Only after a move are the factors sure to be those of x.
        state, trials = when(pays & (state.step_size > 0), descend, (state, jnp.int32(0)))
        return _wrapped(problem.consult(self.spectral.refresh(problem, state)), trials)

    def steps_taken(self, state: State) -> Array:
        return 1 + state.method_state.trials

    def refresh(self, problem: Problem, state: State) -> State:
        refreshed = self.spectral.refresh(problem, _unwrapped(state))
        return _wrapped(refreshed, state.method_state.trials)


def _wrapped(state: State, trials: Array) -> State:
    return state.replace(method_state=RootMemory(state.method_state, trials))


def _unwrapped(state: State) -> State:
    return state.replace(method_state=state.method_state.spectral)


@pytree
class _OfRoot(Objective):
    """The objective as a function of the root. `fun` evaluates it, and `args` has `square`."""

    def evaluate(self, x: Tree) -> tuple[Array, Tree]:
        matrix, pull = jax.vjp(*self.args, x)
        value, grad = self.fun(matrix)
        return value, jax.tree.map(jnp.conj, pull(jnp.conj(grad))[0])


def _descended(problem: Problem, state: State, width: int) -> tuple[State, Array]:
    """The state after descent on a root of this width, if that lowers f; and the trials."""
    lmo, memory = problem.lmo, state.method_state
    objective = _OfRoot(problem.objective.evaluate, (lambda root: lmo.square(root, state.x),))
    root = lmo.root(memory.factors.resized(width))
    value, grad = objective.evaluate(root)
    # The root has length 1, so its slope is about the gap within its span.
    start = state.replace(x=root, value=value, grad=grad, method_state=None, oracle_memory=None)
    curvature = memory.stepper.curvature * tree.vdot(state.x, state.x)
    goal = problem.threshold(state) / _MARGIN
    end = _conjugate_gradients(replace(problem, objective=objective), start, curvature, goal)

    factors = lmo.factors_of(end.state.x).resized(len(memory.factors.values))
    there, finite = problem.jump(state, lmo.assemble(factors, state.x))
    there = there.replace(method_state=memory._replace(factors=factors))
    slack = _VALUE_ULPS * tree.epsilon(state.x) * jnp.abs(state.value)
    state = tree.where(finite & (there.value <= state.value + slack), there, state)
    return state.replace(gradient_calls=end.state.gradient_calls + 2), end.trials


def _conjugate_gradients(problem: Problem, state: State, curvature: Array, goal: Array) -> _Descent:
    """Without constraints, until the gradient is as short as the goal."""

    def try_step(last: _Descent) -> _Descent:
        x, grad = tree.add(SecantPair(last.state.x, last.state.grad), last.plane.ahead)
        point = tree.add_scaled(x, -1 / last.stepper.curvature, grad)
        state, trial = attempt(problem, last.state, point, last.stepper.allowance)
        step = SecantPair(trial.s, trial.y)
        plane, along = last.plane.after(step, state.grad, trial.accepted, None)
        secant = jnp.where(along > 0, along, tree.divide(trial.bend, trial.length))
        stepper = trial.next_stepper(last.stepper, secant)
        return _Descent(state, stepper, plane, last.trials + 1, trial.length == 0)

    def goes_on(last: _Descent) -> Array:
        return (last.trials < _MOST_TRIALS) & ~last.futile & (tree.norm(last.state.grad) > goal)

    no = jnp.array(False)
    first = _Descent(state, Stepper.first(curvature), Plane.none(state.x), jnp.int32(0), no)
    return lax.while_loop(goes_on, try_step, first)
