"""`minimize`, and its result."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._base.outcome import require_single
from jaxfw._base.pytree import Packed, pytree, replace
from jaxfw._base.status import Status, is_failure
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw._solve.minimize import may_be_open
from jaxfw._solve.minimize import minimize as plain_minimize
from jaxfw._solve.solution import Solution
from jaxfw.constrained.certificate import Restricted
from jaxfw.constrained.constraint import Constraint, as_constraints
from jaxfw.constrained.method import AugmentedLagrangian
from jaxfw.lmo.abilities import FullRank, LowRank, SquareRoot, supports
from jaxfw.lmo.base import as_oracle
from jaxfw.methods import Method
from jaxfw.methods.spectral.root import RootSteps


@pytree
class ConstrainedSolution(Solution):
    """A `fw.Solution` with the violation of the constraints, and their multipliers.

    >>> disc = fw.constrained.Constraint(lambda x, costs: x @ x, upper=1.0)
    >>> costs, box = jnp.array([-3.0, -4.0]), fw.lmo.Box(0.0, 1.0)
    >>> solution = fw.constrained.minimize(jnp.dot, box, [0, 0], (costs,), constraints=[disc])
    >>> solution.multipliers[0].round(6), bool(solution.violation < 1e-7)
    (Array(2.5, dtype=float64), True)
    """

    violation: Array
    """The most by which any entry of a constraint passes a bound at `x`, in its own units."""
    multipliers: tuple[Array, ...]
    """One for each constraint, in the shape of its result, such that x minimises f + ⟨y, c⟩.

    An entry y is positive at an upper bound, negative at a lower one, and else 0. To raise that
    bound by δ changes the optimal value by −yδ. With `INFEASIBLE` they are the proof: ⟨y, c − b⟩,
    with those bounds b, is positive all over the region.
    """

    def decomposition(self) -> tuple[Array, Tree]:
        raise ValueError(
            "A constrained solve keeps no decomposition. For one into the vertices of the region, "
            "project solution.x with fw.minimize."
        )

    def dual_prices(self) -> Any:
        """How the optimal value changes with each bound of the region, under the constraints."""
        grad = tree.add(self.state.grad, self.state.oracle_memory.force)
        return Solution.dual_prices(replace(self, state=self.state.replace(grad=grad)))

    def __repr__(self) -> str:
        if not isinstance(self.violation, Array) or checks.is_traced(self.violation):
            return super().__repr__()
        return f"{super().__repr__()[:-1]}, violation={self.violation.max():.2g})"

    def advice(self) -> str:
        require_single(self, "advice()")
        if self.status == Status.INFEASIBLE:
            if not any(y.any() for y in self.multipliers):
                return f"{super().advice()} Or a Constraint has lower > upper, or a NaN bound."
            return (
                "No point of the region meets the constraints, if they are convex. The entries of "
                "solution.multipliers that are not 0 are those in conflict."
            )
        if self.status == Status.UNBOUNDED:
            return f"{super().advice()} This does not show that the constraints can be met."
        if self.status == Status.NON_FINITE:
            return f"{super().advice()} The same goes for each Constraint's fun."
        if self.status == Status.CONVERGED or self.state.oracle_memory.met:
            return super().advice()
        return (
            f"The constraints are still violated by {float(self.violation):.3g}. Check that they "
            f"are convex and can be met, or raise violation_tol. {super().advice()}"
        )


def minimize(
    fun: Callable[..., Array],
    lmo: Any,
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    constraints: Sequence[Constraint] | Constraint,
    violation_tol: Any = None,
    method: Method | None = None,
    max_steps: Any = 200,
    **options: Any,
) -> ConstrainedSolution:
    """Minimise `fun(x, *args)` over the points of the region that meet the constraints.

    An augmented Lagrangian solves a few problems over the region alone, and sets its own penalties.
    x lies in the region, and meets the constraints only in the limit. The run has converged when
    they hold to `violation_tol` and `gap` is within the tolerance. For a convex problem,
    f(x) − f* ≤ gap however the run ended, and `INFEASIBLE` proves that no point meets them. In
    an open region both hold only within a reach of x.

    The solve works under `jit` and `vmap`. `value` has first derivatives by the numbers of `fun`,
    of the constraints, of their bounds and of the region. `x` has none.

    Args:
        fun, lmo, x0, args: As in `fw.minimize`. x0 need not meet the constraints. An earlier
            `ConstrainedSolution` also hands on its multipliers.
        constraints: Each a `Constraint`, or SciPy's `LinearConstraint` or `NonlinearConstraint`.
        violation_tol: How far any entry of a constraint may pass a bound, in its own units. By
            default each entry c gets √ε of the dtype times the norm of its terms, xⱼ·∂c/∂xⱼ.
        method: From `fw.methods`, for the rounds; by default the fastest.
        max_steps: The limit on rounds, each of which takes at most 1,000 steps of that method.
        **options: Those of `fw.minimize`, such as `tol`, `rtol`, `grad`, `callback` and `history`.

    >>> disc = fw.constrained.Constraint(lambda x, costs: x @ x, upper=1.0)
    >>> costs, box = jnp.array([-3.0, -4.0]), fw.lmo.Box(0.0, 1.0)
    >>> fw.constrained.minimize(jnp.dot, box, [0, 0], (costs,), constraints=[disc]).x.round(6)
    Array([0.6, 0.8], dtype=float64)
    """
    if violation_tol is not None:
        violation_tol = checks.as_bounded(violation_tol, "violation_tol", 0)
    multipliers = None
    if isinstance(x0, Solution):
        require_single(x0, "A warm start")
        if isinstance(x0, ConstrainedSolution):  # those of a failure have grown without end
            none = tree.zeros_like(x0.multipliers)
            multipliers = tree.where(is_failure(x0.status), none, x0.multipliers)
        x0 = x0.x
    region = as_oracle(lmo)
    if method is None and supports(region, LowRank, FullRank, SquareRoot):
        method = RootSteps()
    rounds = AugmentedLagrangian(as_constraints(constraints), violation_tol, multipliers, method)
    restricted = Restricted(region, may_be_open(region, method))
    solution = plain_minimize(
        fun, restricted, x0, args, method=rounds, max_steps=max_steps, **options
    )
    state, (restricted, rounds, host_objective) = solution.state, solution.context.unpack()
    # Over an empty region there is no gap.
    gap = jnp.where(state.status == Status.INFEASIBLE.value, jnp.inf, state.gap)
    context = restricted.region, replace(rounds, constraints=(), start=None), host_objective
    return ConstrainedSolution(
        state.replace(gap=gap),
        solution.tolerance,
        solution.history,
        Packed.of(context),
        violation=state.method_state.point.violation,
        multipliers=state.method_state.point.multipliers,
    )
