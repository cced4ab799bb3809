"""The Frank-Wolfe method."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxfw._base.pytree import assign, pytree
from jaxfw._base.schedule import as_schedule, value_at
from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import Projection, Tangent, supports
from jaxfw.methods.active_set.blended_pairwise import BlendedPairwise
from jaxfw.methods.active_set.step import ActiveSetMethod
from jaxfw.methods.base import Method
from jaxfw.steps.base import choose_step

_GAP_PERIOD = 16  # with momentum; the loop judges progress, and stalls, by the true gap
_LONG_RUN = 256  # steps whose rounding carries a float32 x some ulps off a polytope's equations


@pytree
class FrankWolfe(ActiveSetMethod):
    """x ← x − γ(x − v), where v is the oracle's vertex for the gradient.

    It keeps an active set only for `lazy`, `capacity`, `pivoting` or `correction`. With `momentum`
    ρ, a number in [0, 1) or a function of the step count, the oracle sees m ← ρm + (1 − ρ)∇f.
    The other options are those of `BlendedPairwise`.

    >>> method = fw.methods.FrankWolfe(step_size=fw.steps.OpenLoop())
    >>> fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), [1, 0], method=method, max_steps=2).x
    Array([0.666..., 0.333...], dtype=float64)
    """

    momentum: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.momentum is None:
            return
        if self._keeps_atoms:
            raise ValueError(
                "FrankWolfe with momentum keeps no atoms: leave out lazy, capacity, pivoting and "
                "correction."
            )
        assign(self, momentum=as_schedule(self.momentum, "momentum", 0, 1, below=True))

    @property
    def _keeps_atoms(self) -> bool:
        return bool(self.lazy or self.capacity or self.pivoting or self.correction)

    def init(self, problem: Problem, state: State) -> State:
        if self._keeps_atoms:
            return super().init(problem, state)
        average = None if self.momentum is None else state.grad
        rule_state = self.rule(problem).init(state.value.dtype)
        return state.replace(active_set=None, method_state=(rule_state, average))

    def with_capacity(self, problem: Problem, capacity: int) -> Method | None:
        return super().with_capacity(problem, capacity) if self._keeps_atoms else None

    def step(self, problem: Problem, state: State) -> State:
        state = self.advance(problem, state)
        return state if self.lazy or self.momentum is not None else problem.consult(state)

    def advance(self, problem: Problem, state: State) -> State:
        """v ← argmin ⟨∇f(x), ·⟩ over the region,  d ← x − v,  γ ∈ [0, 1],  x ← x − γd."""
        if self._keeps_atoms:  # that step, with no local move, is this one with its weights
            return BlendedPairwise.advance(self, problem, state)
        rule_state, average = state.method_state
        if self.momentum is None:
            v = problem.vertex(state)
        else:
            state, v, average = self._follow_average(problem, state, average)

        line = problem.line(state, tree.sub(state.x, v), longest=1.0)
        step, rule_state = choose_step(self.rule(problem), rule_state, line)
        state = problem.move(state, line, step, StepKind.FRANK_WOLFE)
        return state.replace(method_state=(rule_state, average))

    def refresh(self, problem: Problem, state: State) -> State:
        if self._keeps_atoms:
            return super().refresh(problem, state)
        lmo, is_rough = problem.lmo, tree.epsilon(state.x) > jnp.finfo(jnp.float64).eps
        if not (is_rough and supports(lmo, Tangent) and supports(lmo, Projection)):
            return state

        def without_drift(state: State) -> State:
            x = jax.tree.map(lambda x, y: jnp.where(x == 0, 0, y), state.x, lmo.project(state.x))
            return problem.jump(state, x)[0]

        return when(state.steps >= _LONG_RUN, without_drift, state)

    def _follow_average(
        self, problem: Problem, state: State, average: Tree
    ) -> tuple[State, Tree, Tree]:
        rho = value_at(self.momentum, state.steps.astype(state.value.dtype))
        average = tree.add_scaled(state.grad, rho, tree.sub(average, state.grad))
        seen = problem.consult(state.replace(grad=average), enough=jnp.inf)
        vertex = problem.vertex(seen)
        state = seen.replace(
            grad=state.grad, gap=state.gap, certified=state.certified, atom=state.atom
        )
        # Any vertex bounds the gap from below, so a true call can wait unless this one is small.
        bound = tree.vdot(state.grad, tree.sub(state.x, vertex))
        needed = (bound <= problem.threshold(state)) | (state.steps % _GAP_PERIOD == 0)
        return problem.consult_if(needed, state), vertex, average
