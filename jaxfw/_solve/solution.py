"""The result of a solve."""

import collections
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base import checks
from jaxfw._base.outcome import Outcome, require_concrete, require_single
from jaxfw._base.pytree import Packed, pytree
from jaxfw._base.status import Status
from jaxfw._core.history import History
from jaxfw._core.objective import HostObjective
from jaxfw._core.reach import reach_of
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw._solve.loop import Loop
from jaxfw.lmo.abilities import DualPrices, is_open, supports, truncated
from jaxfw.lmo.base import name_of


@pytree
class Solution(Outcome):
    """A point `x` with its `value`, and the Frank-Wolfe `gap` there: for convex f, f(x) − f* ≤ gap.

    The gap comes from the gradient at `x` and an exact oracle call, however the run ended; it is
    infinite if there is neither. In an unbounded region it bounds f(x) − f(y) for every feasible y
    within max |xᵢ| of x, and k times the gap does so within k times that distance. Under `vmap`
    every field has a leading batch axis.

    >>> solution = fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), jnp.zeros(2))
    >>> solution.check()
    Solution(CONVERGED, value=0.5, gap=..., steps=..., method=...)
    """

    state: State
    tolerance: Array
    """The gap that counted as converged."""
    history: History | None
    context: Packed
    """The oracle, the method and a host objective, for the functions that run on the host."""

    @classmethod
    def of(cls, loop: Loop, state: State) -> "Solution":
        fun = loop.problem.objective.fun
        context = (loop.problem.lmo, loop.method, fun if isinstance(fun, HostObjective) else None)
        history = None if state.history is None else state.history.padded()
        return cls(state, loop.problem.tolerance(state), history, Packed.of(context))

    @property
    def x(self) -> Tree:
        return self.state.x

    @property
    def value(self) -> Array:
        return self.state.value

    @property
    def gap(self) -> Array:
        return self.state.gap

    @property
    def steps(self) -> Array:
        return self.state.steps

    @property
    def status(self) -> Array:
        """A `fw.Status`, as an integer."""
        return self.state.status

    @property
    def lmo(self) -> Any:
        return self.context.unpack()[0]

    @property
    def method(self) -> str:
        """The name of the method that ran."""
        return type(self.context.unpack()[1]).__name__

    def check(self) -> Self:
        """On the host: raise a `RuntimeError` with advice unless every problem converged."""
        require_concrete(self, "check()")
        if jnp.ndim(self.status) == 0:
            return super().check()
        if jnp.all(self.status == Status.CONVERGED.value):
            return self
        failed = np.argwhere(np.asarray(self.status) != Status.CONVERGED)
        index = tuple(map(int, failed[0]))
        first = tree.take(self, index)
        raise RuntimeError(
            f"{len(failed)} of {self.status.size} problems did not converge. The first, at index "
            f"{', '.join(map(str, index))}, is {first!r}. {first.advice()}"
        )

    def decomposition(self) -> tuple[Array, Tree]:
        """On the host: m weights, and m points stacked along a leading axis, that combine to `x`.

        The points are vertices, except for the last one if the anchor is in use. In an unbounded
        region they may be those of a bounded part around x.
        """
        require_concrete(self, "decomposition()")
        require_single(self, "decomposition()")
        lmo, method, _ = self.context.unpack()
        return method.decompose(lmo, self.state)

    def dual_prices(self) -> Any:
        """The multipliers at `x`: how the optimal value changes with each bound of the region."""
        if not supports(self.lmo, DualPrices):
            raise TypeError(
                f"This {name_of(self.lmo)} has no dual prices. The simplices, Box, Transport, "
                "Polytope (without integer variables) and their products do."
            )
        require_single(self, "dual_prices()")
        lmo = self.lmo if is_open(self.lmo) is False else truncated(self.lmo, reach_of(self.x))
        return lmo.dual_prices(self.state.grad)

    def __repr__(self) -> str:
        if checks.is_traced(self.status) or not isinstance(
            self.status, Array | np.ndarray | np.generic
        ):
            return f"Solution(status={self.status!r})"
        if self.status.ndim > 0:
            counts = collections.Counter(Status(code).name for code in np.ravel(self.status))
            outcomes = ", ".join(f"{count} {name}" for name, count in counts.most_common())
            return f"Solution({outcomes}, largest gap={np.max(self.gap):.2g}, method={self.method})"
        return (
            f"Solution({Status(int(self.status)).name}, value={float(self.value):.8g}, "
            f"gap={float(self.gap):.2g}, steps={int(self.steps)}, method={self.method})"
        )

    def advice(self) -> str:
        require_single(self, "advice()")
        lmo, _, host_objective = self.context.unpack()
        status = Status(int(self.status))
        advice = _ADVICE[status].format(tolerance=float(self.tolerance))
        if status == Status.STALLED and tree.epsilon(self.x) > np.finfo(float).eps:
            advice += (
                " For more precision than float32 has, enable float64 at start-up with "
                'jax.config.update("jax_enable_x64", True), and pass a float64 x0.'
            )
        if status in (Status.ORACLE_FAILED, Status.INFEASIBLE):
            advice = lmo.explain_failure() or advice
        if status == Status.NON_FINITE and host_objective is not None:
            advice = host_objective.host.explain() or advice
        return advice


_ADVICE = {
    Status.CONVERGED: "",
    Status.RUNNING: "The run is not over: pass its state to Solver.run.",
    Status.MAX_STEPS: (
        "The tolerance is {tolerance:.2g}. Raise max_steps or tol, try method=None, or pass this "
        "solution as x0 to go on."
    ),
    Status.STALLED: (
        "Steps no longer lower the gap, and the tolerance is {tolerance:.2g}. Raise tol, or check "
        "that fun is smooth, that grad matches it, and that your own method or step rule stays in "
        "the region."
    ),
    Status.STOPPED: "The callback or Ctrl-C stopped it. Pass this solution as x0 to go on.",
    Status.TIMEOUT: "Raise timeout, or pass this solution as x0 to go on.",
    Status.NON_FINITE: (
        "The objective or its gradient was NaN or infinite; x is the last good point. Check the "
        "data, start from a feasible x0 inside the objective's domain, and use a line search or "
        "fw.steps.InDomain(). An oracle without `contains` starts at a vertex, unless x0 is "
        "fw.ActiveSet.from_vertices([1.0], point[None])."
    ),
    Status.ORACLE_FAILED: (
        "The oracle gave no finite minimiser. Check that the region is bounded, and the oracle "
        "with jaxfw.testing.check_oracle."
    ),
    Status.INFEASIBLE: "The region is empty. Check its radius, bounds or constraints.",
    Status.UNBOUNDED: (
        "The objective keeps falling as x moves out along an open direction of the region. It has "
        "no minimum, or one too far out for this precision. Add a bound or a penalty on the "
        "entries of x that have grown, as a logistic loss needs on separable data."
    ),
}
