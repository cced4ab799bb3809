"""What the problem forms share: a method whose step is a round with a whole solve inside."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree
from jaxfw._base.status import flag, is_failure
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._core.warm_start import Seed
from jaxfw._kernels.tree import Tree
from jaxfw._solve.loop import Loop
from jaxfw.methods import Method
from jaxfw.methods.default import default_method


@pytree
class Surrogate(Objective):
    """A round's objective. `fun` gives the gradient too, so that a user's own gradient is used."""

    def value_and_grad(self, x: Tree) -> tuple[Array, Tree]:
        return self.fun(x, *self.args)

    def value(self, x: Tree) -> Array:
        return self.value_and_grad(x)[0]


class RoundMethod(Method):
    """Solves each round with the method `inner`, in at most `inner_steps` steps."""

    inner: Method | None
    inner_steps: Any

    def __post_init__(self) -> None:
        if self.inner is not None and not isinstance(self.inner, Method):
            raise TypeError(
                "The inner method must be None or one such as fw.methods.BlendedPairwise(), "
                f"got {self.inner!r}."
            )
        assign(self, inner_steps=checks.as_bounded(self.inner_steps, "inner_steps", 1, 2**30))

    def begin_round(self, problem: Problem, x: Tree, atoms: ActiveSet | None = None) -> State:
        """The state before a round, at a feasible x."""
        method = self.inner or default_method(problem.lmo)
        return Loop(problem, method).begin(Seed(x, True, atoms))

    def solve_round(
        self,
        problem: Problem,
        x: Tree,
        atoms: ActiveSet | None,
        callback: Callable[[State], Array] | None = None,
        searches: bool = True,
    ) -> State:
        """The state after a round, warm from the point and the atoms of the one before.

        Unless it `searches` for a start, the round's objective must be finite at x.
        """
        loop = Loop(problem, self.inner or default_method(problem.lmo), callback)
        return loop.run(loop.begin(Seed(x, True, atoms), searches))


def absorb(state: State, inner: State) -> State:
    """Count a round's work as the outer solve's, and share its failure."""
    return state.replace(
        status=flag(state.status, is_failure(inner.status), inner.status),
        step_size=(inner.steps > 0).astype(state.step_size.dtype),
        step_kind=jnp.int32(StepKind.CORRECTION),
        oracle_calls=state.oracle_calls + inner.oracle_calls,
        gradient_calls=state.gradient_calls + inner.gradient_calls,
    )
