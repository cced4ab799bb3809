"""Everything that one step hands to the next."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree, replace
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.history import History
from jaxfw._kernels.tree import Tree

_RECORD_SHARE = 0.7  # a gap that jitters at its floor seldom falls below this share of its best


class StepKind(enum.IntEnum):
    """What the last step did, as in `state.step_kind`.

    >>> solver = fw.Solver(lambda x: x @ x, fw.lmo.Simplex(), method=fw.methods.FrankWolfe())
    >>> fw.StepKind(int(solver.step(solver.init([1, 0])).step_kind)).name
    'FRANK_WOLFE'
    """

    NONE = 0
    FRANK_WOLFE = 1
    """Towards a vertex."""
    AWAY = 2
    """Away from the worst active vertex."""
    PAIRWISE = 3
    """From the worst active vertex to a better one."""
    DESCENT = 4
    """Along the projected gradient."""
    CORRECTION = 5
    """Towards the minimum over the active vertices, or over the face of x."""


@pytree
class Monitor:
    """The loop's own bookkeeping: when to look closely at a run, and whether it still improves."""

    tolerance: Array
    """Without `tol`: the gap at which to look closely; in the end, the gap that was accepted."""
    rounding: Array
    """The rounding error of the gap."""
    audit_due: Array
    next_audit: Array
    best_gap: Array
    best_gap_step: Array
    """When the run last set a record: for the gap, or in a long run for the value."""
    best_value: Array

    @classmethod
    def first(cls, dtype: Any) -> "Monitor":
        """With an audit due."""
        zero, step = jnp.zeros((), dtype), jnp.int32(0)
        return cls(zero, zero, jnp.array(True), step, zero + jnp.inf, step, zero + jnp.inf)

    def noting(self, gap: Array, steps: Array) -> "Monitor":
        """With this gap as the best, if it is clearly below the last."""
        record = gap + self.rounding < _RECORD_SHARE * self.best_gap
        return replace(
            self,
            best_gap=jnp.where(record, gap, self.best_gap),
            best_gap_step=jnp.where(record, steps, self.best_gap_step),
        )


@pytree
class State:
    """A solve between two steps. It holds arrays only, so it can be scanned and checkpointed.

    >>> solver = fw.Solver(lambda x: x @ x, fw.lmo.Simplex())
    >>> state = solver.init([1, 0])
    >>> float(state.value), float(state.gap), int(state.steps)
    (1.0, 2.0, 0)
    """

    x: Tree
    value: Array
    grad: Tree
    """The gradient at x."""
    gap: Array
    """The Frank-Wolfe gap at the latest oracle call."""
    certified: Array
    """Whether that call was exact and at this x, so that `gap` is the true gap."""
    atom: Tree
    """The vertex from that call, in the oracle's compact form."""
    steps: Array
    status: Array
    step_size: Array
    step_kind: Array
    blocked: Array
    """Whether the last step met a point where the objective is not finite."""
    oracle_calls: Array
    gradient_calls: Array
    monitor: Monitor
    oracle_memory: Tree = None
    method_state: Tree = None
    active_set: ActiveSet | None = None
    history: History | None = None

    def replace(self, **changes: Any) -> "State":
        """A copy with some fields changed."""
        return replace(self, **changes)
