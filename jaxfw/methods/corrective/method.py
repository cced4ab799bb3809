"""Fully corrective Frank-Wolfe."""

from typing import Any, ClassVar

from jax import Array

from jaxfw._base.pytree import assign, pytree, static
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import Projection, supports
from jaxfw.methods.base import Method, Stages, as_optional_size
from jaxfw.methods.corrective.hull import HullSteps
from jaxfw.methods.corrective.projected import ProjectedSteps


@pytree
class FullyCorrective(Method):
    """Correct all of x at each step: by projected gradient steps, and by Newton's method when slow.

    The gradient steps turn into conjugate gradients for as long as x stays in one face.
    Where the oracle has a projection, the correction is made in the region itself and x needs no
    active set. For any other oracle, a step adds the oracle's best vertices to the active set and
    takes Newton steps on their weights, with a factor of the Hessian that it keeps up to date.

    The Newton correction uses Hessian-vector products to fit a model μI + WᵀW of low rank. Without
    a second derivative, or where f is not convex, the model is built from gradients alone. A step
    is taken only if f stays below its recent average, and the oracle gives the certificate.

    Args:
        capacity: The number of slots for atoms. Setting it asks for an active set also where the
            oracle has a projection.

    >>> method = fw.methods.FullyCorrective()
    >>> fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), [1, 0, 0, 0], method=method).x.round(6)
    Array([0.25, 0.25, 0.25, 0.25], dtype=float64)
    """

    capacity: int | None = static(None)
    always_consults: ClassVar[bool] = True
    needs_bounded_region: ClassVar[bool] = False

    def __post_init__(self) -> None:
        assign(self, capacity=as_optional_size(self.capacity, "capacity"))

    def needs_vertices(self, problem: Problem) -> bool:
        return self.capacity is not None or not supports(problem.lmo, Projection)

    def init(self, problem: Problem, state: State) -> State:
        form = HullSteps(self.capacity) if self.needs_vertices(problem) else ProjectedSteps()
        return form.init(problem, state)

    def step(self, problem: Problem, state: State) -> State:
        return self._form(state).step(problem, state)

    def steps_taken(self, state: State) -> Any:
        return self._form(state).steps_taken(state)

    def stages(self, problem: Problem, state: State) -> Stages | None:
        return self._form(state).stages(problem, state)

    def with_capacity(self, problem: Problem, capacity: int) -> Method | None:
        grows = self.capacity is None and not supports(problem.lmo, Projection)
        return HullSteps(capacity) if grows else None

    def decompose(self, lmo: Any, state: State) -> tuple[Array, Tree]:
        return self._form(state).decompose(lmo, state)

    def _form(self, state: State) -> Method:
        """The form that `init` chose, at trace time."""
        return ProjectedSteps() if state.active_set is None else HullSteps(self.capacity)
