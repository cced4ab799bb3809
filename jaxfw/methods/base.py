"""The method protocol."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxfw._base import checks
from jaxfw._base.status import Status
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import InFace, supports
from jaxfw.lmo.base import name_of
from jaxfw.steps import Exact, Secant, StepRule
from jaxfw.steps.base import as_rule

_DEFAULT_RTOL = 1e-3  # of the slope; a parabola then has a millionth of its decrease left


class Stages(NamedTuple):
    """A method in two parts, so that a plain call compiles the rare one only once it is due."""

    common: "Method"
    rare: "Method"
    is_due: Callable[[State], Array]
    shortcuts: tuple[tuple["Method", Callable[[State], Array]], ...] = ()
    """Parts of `rare` that are quicker to compile, each with the test of when it will do."""


def steps_next(state: State) -> Array:
    """Whether the loop's next move is a step, and neither an audit nor the end."""
    return (state.status == Status.RUNNING.value) & ~state.monitor.audit_due


class Method:
    """A pure map from one state to the next. It is made of the operations of `Problem`.

    The loop counts the steps, tests for convergence and certifies the result. A method keeps
    `value` and `grad` true to `x`, and consults the oracle often enough for `gap` to fall.

    >>> class Halfway(fw.methods.Method):
    ...     def step(self, problem, state):
    ...         line = problem.line(state, state.x - problem.vertex(state), longest=1.0)
    ...         step = line.evaluate(line.start.resized(0.5))
    ...         return problem.consult(problem.move(state, line, step, fw.StepKind.FRANK_WOLFE))
    >>> fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), [1, 0], method=Halfway()).x
    Array([0.5, 0.5], dtype=float64)
    """

    always_consults: ClassVar[bool] = False
    """True if every step ends with `problem.consult`. It is for information alone."""
    needs_bounded_region: ClassVar[bool] = True
    """False if the method copes with vertices that move as x grows; see `Problem.region`."""

    def validate(self, problem: Problem, x: Tree) -> None:
        """Raise at trace time if the method cannot serve this problem."""

    def needs_vertices(self, problem: Problem) -> bool:
        """At trace time: False if the steps would be as good with any vertex, given the gap."""
        return True

    def init(self, problem: Problem, state: State) -> State:
        """Set `method_state`. The state is at the start, and has consulted the oracle there.

        Its `active_set` is that of a warm start, or None: replace or clear it.
        """
        return state.replace(active_set=None)

    def step(self, problem: Problem, state: State) -> State:
        """Move once."""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state).")

    def steps_taken(self, state: State) -> Any:
        """How many steps the loop is to count for the last call; see `Problem.spare_steps`."""
        return 1

    def stages(self, problem: Problem, state: State) -> Stages | None:
        """At trace time: the same steps in two parts, if one is dear to compile and seldom due."""
        return None

    def with_capacity(self, problem: Problem, capacity: int) -> "Method | None":
        """At trace time: a method whose `init` makes so many slots, if the active set may grow."""
        return None

    def refresh(self, problem: Problem, state: State) -> State:
        """Clear accumulated rounding error; called now and then, and before a certificate."""
        return state

    def decompose(self, lmo: Any, state: State) -> tuple[Array, Tree]:
        """On the host: weights and stacked vertices whose combination is x."""
        if state.active_set is None:
            raise ValueError(
                f"{type(self).__name__} keeps no decomposition here. Away, Pairwise, "
                "BlendedPairwise, Blended, FrankWolfe(lazy=True) and FullyCorrective(capacity=...) "
                "do."
            )
        return state.active_set.decomposition(lmo)


def require_ability(method: Method, lmo: Any, ability: type, what: str) -> None:
    """Raise if the oracle lacks it, and name the methods that need no more than it has."""
    if not supports(lmo, ability):
        in_face = ", DecompositionInvariant" if supports(lmo, InFace) else ""
        raise TypeError(
            f"{type(method).__name__} needs an oracle with {what}, which this {name_of(lmo)} "
            f"lacks. Use FrankWolfe, Away, Pairwise, BlendedPairwise, Blended{in_face} or "
            "FullyCorrective, or method=None."
        )


def as_optional_rule(step_size: Any) -> StepRule | None:
    return None if step_size is None else as_rule(step_size)


def rule_for(step_size: StepRule | None, problem: Problem) -> StepRule:
    """The user's rule, or the best line search for this objective."""
    if step_size is not None:
        return step_size
    exact = problem.objective.is_quadratic and problem.objective.grad is None
    return Exact() if exact else Secant(_DEFAULT_RTOL)


def as_optional_size(value: Any, name: str) -> int | None:
    return None if value is None else checks.as_size(value, name)
