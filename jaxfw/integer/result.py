"""The result of branch and bound."""

import dataclasses
import math

from jaxfw._base.outcome import Outcome
from jaxfw._base.status import Status
from jaxfw._kernels.tree import Tree


@dataclasses.dataclass(frozen=True, repr=False)
class Result(Outcome):
    """The best point found, and a bound: for convex f, `bound` ≤ f* ≤ `value`.

    >>> fw.integer.Result(None, np.inf, np.inf, fw.Status.INFEASIBLE, nodes=0, steps=0)
    Result(INFEASIBLE, value=inf, bound=inf, nodes=0)
    """

    x: Tree
    """The incumbent; None if no feasible point was found, and `value` is then infinite."""
    value: float
    bound: float
    status: Status
    """`MAX_STEPS` stands for the node limit."""
    nodes: int
    steps: int
    """Frank-Wolfe steps, in all solves together."""

    @property
    def gap(self) -> float:
        return math.inf if self.x is None else self.value - self.bound

    def advice(self) -> str:
        return _ADVICE[self.status]

    def __repr__(self) -> str:
        return (
            f"Result({self.status.name}, value={self.value:.8g}, bound={self.bound:.8g}, "
            f"nodes={self.nodes})"
        )


_ADVICE = {
    Status.MAX_STEPS: "Raise max_nodes or rtol.",
    Status.TIMEOUT: "Raise timeout or rtol.",
    Status.STOPPED: "Ctrl-C stopped the search.",
    Status.STALLED: (
        "A continuous part cannot be solved to the tolerance, or its solution breaks a row that "
        "mixes very large and very small terms. Raise tol or rtol, shrink big-M coefficients, or "
        "use float64."
    ),
    Status.NON_FINITE: (
        "For some values of the integers, no point with a finite objective and gradient was found, "
        "and none can be ruled out. Shrink the region to the objective's domain."
    ),
    Status.ORACLE_FAILED: (
        "The oracle gave no finite minimiser that meets its constraints. Check that the region is "
        "bounded, and shrink big-M coefficients."
    ),
    Status.INFEASIBLE: "No integer point lies in the region and in the objective's domain.",
}
