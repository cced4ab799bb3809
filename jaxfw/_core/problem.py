"""The problem as a method sees it: consult the oracle, search a line, move."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfw._base.pytree import pytree, static
from jaxfw._base.status import Status, flag
from jaxfw._core.objective import Objective
from jaxfw._core.reach import reach_of
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.control import when
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import truncated
from jaxfw.lmo.base import Answer
from jaxfw.steps.line import Line, Step


@pytree
class Problem:
    """An objective, a region and a stopping test, with the operations that methods are made of.

    Each operation maps a state to a state, keeps its counters and turns failures into a status.
    `Method` shows them at work.

    >>> class Peek(fw.methods.Method):
    ...     def validate(self, problem, x):
    ...         print(type(problem.lmo).__name__, problem.objective.is_quadratic)
    >>> solver = fw.Solver(fw.Quadratic(2.0), fw.lmo.Simplex(), method=Peek())
    >>> _ = jax.eval_shape(solver.init, jnp.zeros(2))
    Simplex True
    """

    objective: Objective
    lmo: Any
    tol: Any = None
    """None if the tolerance follows the problem's scale."""
    rtol: Any = 0.0
    max_steps: Any = 10_000
    pause_at: Any = None
    """The step count at which someone next looks at the state; None if that is after each step."""
    open: bool = static(False)
    """Whether the region may be unbounded, so that the gap is that of a part around x."""
    needs_vertices: bool = static(True)
    """False if the method reads only the gap, and the oracle can bound that without its vertex."""

    def region(self, x: Tree) -> Any:
        """The oracle to consult at x."""
        return truncated(self.lmo, reach_of(x)) if self.open else self.lmo

    def tolerance(self, state: State) -> Array:
        """The gap that counts as converged."""
        tol = state.monitor.tolerance if self.tol is None else self.tol
        tol, rtol = (jnp.asarray(number).astype(state.value.dtype) for number in (tol, self.rtol))
        finite_value = jnp.where(jnp.isfinite(state.value), state.value, 0)
        return tol + rtol * jnp.abs(finite_value)

    def threshold(self, state: State) -> Array:
        """The computed gap at which the run ends: it has converged, or rounding hides the rest."""
        monitor, tolerance = state.monitor, self.tolerance(state)
        if self.open:  # the audit may want to look at another gap than the tolerance
            tolerance = jnp.where(monitor.tolerance > 0, monitor.tolerance, tolerance)
        return jnp.maximum(tolerance - monitor.rounding, monitor.rounding)

    def spare_steps(self, state: State) -> Array:
        """How many more steps than one a method may take at once, and report in `steps_taken`."""
        if self.pause_at is None:
            return jnp.int32(0)
        limit = jnp.minimum(jnp.asarray(self.pause_at, jnp.int32), state.monitor.next_audit)
        limit = jnp.minimum(limit, jnp.asarray(self.max_steps, jnp.int32))
        return jnp.maximum(limit - state.steps - 1, 0)

    def vertex(self, state: State) -> Tree:
        """The vertex from the latest oracle call."""
        return self.region(state.x).expand(state.atom, state.x)

    def search(self, direction: Tree, memory: Tree, x: Tree, enough: Array) -> Answer:
        """The oracle's `search`, or its `bound_gap` if that will do."""
        region = self.region(x)
        search = region.search if self.needs_vertices else region.bound_gap
        return search(direction, memory, x, enough)

    def consult(self, state: State, enough: ArrayLike | None = None) -> State:
        """Call the oracle for the gradient at x; this sets `atom`, `gap` and `certified`.

        The oracle may settle for any vertex that shows a gap above `enough`, which is by default
        the threshold.
        """
        enough = self.threshold(state) if enough is None else jnp.asarray(enough, state.gap.dtype)
        answer = self.search(state.grad, state.oracle_memory, state.x, enough)
        gap = tree.vdot(state.grad, tree.sub(state.x, self.vertex(state.replace(atom=answer.atom))))
        gap += jnp.asarray(answer.error).astype(gap.dtype)
        failure = flag(answer.status, ~jnp.isfinite(gap), Status.ORACLE_FAILED)
        answered = failure == Status.RUNNING.value
        return state.replace(
            atom=tree.where(answered, answer.atom, state.atom),
            gap=jnp.where(answered, gap, jnp.inf),
            certified=answered & answer.exact,
            oracle_memory=answer.memory,
            oracle_calls=state.oracle_calls + 1,
            status=flag(state.status, True, failure),
        )

    def consult_if(self, needed: Array, state: State, enough: ArrayLike | None = None) -> State:
        """`consult`, unless it is not needed or the answer at this x is known."""
        return when(needed & ~state.certified, lambda state: self.consult(state, enough), state)

    def is_oracle_exact(self, state: State) -> bool:
        """At trace time: whether the oracle never stops early."""

        def unless_exact(state: State) -> Array | None:
            answer = self.lmo.search(state.grad, state.oracle_memory, state.x, state.gap)
            return None if answer.exact is True else state.gap

        return jax.eval_shape(unless_exact, state) is None

    def halted(self, state: State) -> Array:
        """Whether this x is final, though the loop has not noticed yet."""
        passed = state.certified & (state.gap <= self.threshold(state))
        return passed | (state.status != Status.RUNNING.value)

    def line(self, state: State, direction: Tree, longest: ArrayLike, snap: Any = None) -> Line:
        """The segment from x to x − longest · direction; just x if the run has halted."""
        longest = jnp.asarray(longest).astype(state.value.dtype)
        longest = jnp.where(self.halted(state) | ~jnp.isfinite(longest), 0, longest)
        return Line(
            self.objective, state.x, direction, state.value, state.grad, longest, state.steps, snap
        )

    def move(self, state: State, line: Line, step: Step, kind: ArrayLike) -> State:
        """Take an evaluated step, or stay where the objective is not finite beyond."""
        moves = step.finite & (step.size > 0)
        return state.replace(
            x=tree.where(moves, line.point(step.size), state.x),
            value=jnp.where(moves, step.value, state.value),
            grad=tree.where(moves, step.grad, state.grad),
            certified=state.certified & ~moves,
            step_size=jnp.where(moves, step.size, 0),
            step_kind=jnp.asarray(kind, jnp.int32),
            blocked=step.blocked,
            gradient_calls=state.gradient_calls + step.evaluations,
            status=flag(state.status, ~step.finite, Status.NON_FINITE),
        )

    def jump(self, state: State, x: Tree) -> tuple[State, Array]:
        """Go to a feasible point if the objective is finite there, and say whether it is."""
        value, grad = self.objective.evaluate(x)
        finite = jnp.isfinite(value) & tree.all_finite(grad)
        there = state.replace(x=x, value=value, grad=grad, certified=jnp.array(False))
        state = tree.where(finite, there, state)
        return state.replace(gradient_calls=state.gradient_calls + 1), finite
