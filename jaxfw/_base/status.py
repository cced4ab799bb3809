"""How a solve ended."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """The outcome of a solve: one integer for each problem, so it works under `jit` and `vmap`.

    >>> solution = fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), jnp.zeros(3))
    >>> bool(solution.status == fw.Status.CONVERGED)
    True
    """

    RUNNING = 0
    """More steps are due."""
    CONVERGED = 1
    """The Frank-Wolfe gap at `x` is within the tolerance."""
    MAX_STEPS = 2
    """The step limit came first."""
    STALLED = 3
    """Steps no longer help, usually because rounding error exceeds the tolerance."""
    STOPPED = 4
    """The callback returned False, or the user pressed Ctrl-C."""
    TIMEOUT = 5
    """The time limit came first."""
    NON_FINITE = 6
    """The objective or its gradient was NaN or infinite, with no way around."""
    ORACLE_FAILED = 7
    """The oracle gave no finite minimiser."""
    INFEASIBLE = 8
    """The region is empty."""
    UNBOUNDED = 9
    """The objective keeps falling along an open direction of the region, and shows no minimum."""


def flag(status: ArrayLike, condition: ArrayLike, outcome: ArrayLike) -> Array:
    """Set `outcome` where `condition` holds, unless an earlier outcome stands."""
    status, outcome = jnp.asarray(status, jnp.int32), jnp.asarray(outcome, jnp.int32)
    return jnp.where((status == int(Status.RUNNING)) & condition, outcome, status)


def is_failure(status: Array) -> Array:
    """Whether the objective or the oracle broke down, rather than the run ending in order."""
    failures = [Status.NON_FINITE, Status.ORACLE_FAILED, Status.INFEASIBLE, Status.UNBOUNDED]
    return jnp.isin(status, jnp.array(failures, jnp.int32))
