"""`minimize` and `Solver`: from a user's arguments to the compiled loop."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfw._base import checks
from jaxfw._base.outcome import require_single
from jaxfw._base.programs import Call, Transformed
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.history import DEFAULT_LENGTH
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._core.warm_start import same_region
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw._solve import entries, staged
from jaxfw._solve.loop import Loop
from jaxfw._solve.sharding import is_on_one_device
from jaxfw._solve.solution import Solution
from jaxfw._solve.stored import checkpoints
from jaxfw._solve.supervise import supervised
from jaxfw.lmo.abilities import Membership, is_open, require_bounded, supports
from jaxfw.lmo.base import as_oracle
from jaxfw.methods import Method

_MOST_STEPS = 2**30


def minimize(
    fun: Callable[..., Array],
    lmo: Any,
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    method: Method | None = None,
    grad: Callable[..., Tree] | None = None,
    domain: Callable[..., Array] | None = None,
    tol: Any = None,
    rtol: Any = None,
    max_steps: Any = 10_000,
    callback: Callable[[State], Any] | None = None,
    history: bool | int = False,
    progress: bool = False,
    timeout: float | None = None,
) -> Solution:
    """Minimise `fun(x, *args)` over the region of `lmo`.

    The run has converged when the Frank-Wolfe gap, max over v of ⟨∇f(x), x − v⟩, is at most
    `tol + rtol * abs(value)`. In an unbounded region, v ranges over a part that holds all points
    within max |xᵢ| of x. The functions are traced at each call, and compiled again only if they
    compute something new or on new shapes. The solve works under `jit`, `vmap` and `grad`.

    Args:
        fun: Gives a real scalar for any pytree of arrays x. See also `Quadratic`, `HostObjective`.
        lmo: An oracle from `fw.lmo`, or any object with a method `argmin(direction)`.
        x0: Gives shapes and dtypes, and is the start if the oracle knows it to be feasible. If
            it is nearly so, its projection is; else the oracle's vertex for the gradient at x0.
            An earlier `Solution` or an `ActiveSet` is a warm start.
        args: Further arguments of `fun`, `grad` and `domain`. Their numbers are traced; they may
            also be pandas objects or SciPy sparse matrices.
        method: From `fw.methods`; by default the fastest that the oracle's abilities allow.
        grad: `grad(x, *args)`, in place of `jax.grad(fun)`.
        domain: `domain(x, *args)` says where `fun` is defined. Without it, a value or gradient
            that is not finite means "outside".
        tol: The absolute tolerance. With neither `tol` nor `rtol`, a convex `fun` ends within 1e-3
            (float32) or 1e-7 (float64) of its minimum, relatively, or as near as rounding allows.
            One alone leaves the other 0.
        rtol: The tolerance relative to the value.
        max_steps: The step limit.
        callback: `callback(state)` is traced into the loop after each step; False stops the run.
        history: Record the run in `solution.history`; an integer sets the number of entries.
        progress: Show a progress bar; it needs the `progress` extra.
        timeout: The time limit in seconds, compilation left out. With this or `progress`, Ctrl-C
            ends the run at its current point. Neither works under `jit`, `vmap` or `grad`.

    >>> def distance(x, target):
    ...     return jnp.sum((x - target) ** 2)
    >>> target = jnp.array([0.6, 0.3, -1.0])
    >>> fw.minimize(distance, fw.lmo.Simplex(), jnp.zeros(3), args=(target,)).x.round(6)
    Array([0.65, 0.35, 0.  ], dtype=float64)
    """
    solver = Solver(
        fun,
        lmo,
        args,
        method=method,
        grad=grad,
        domain=domain,
        tol=tol,
        rtol=rtol,
        max_steps=max_steps,
        callback=callback,
        history=history,
        progress=progress,
        timeout=timeout,
    )
    if solver._is_supervised:
        return solver._supervised(solver.init(x0))
    return solver._solve(solver._as_start(x0))


class Solver:
    """The parts of `minimize`, which has the same arguments, as pure functions of a `State`.

    A solver may read its functions and their data only once. Build a new one after a change.

    >>> solver = fw.Solver(lambda x: x @ x, fw.lmo.Simplex(), method=fw.methods.FrankWolfe())
    >>> state = solver.step(solver.init([1, 0, 0]))
    >>> state.x
    Array([0.5, 0.5, 0. ], dtype=float64)
    >>> solver.run(state)
    Solution(CONVERGED, value=0.33333333, gap=..., steps=2, method=FrankWolfe)
    """

    def __init__(
        self,
        fun: Callable[..., Array],
        lmo: Any,
        args: tuple[Any, ...] = (),
        *,
        method: Method | None = None,
        grad: Callable[..., Tree] | None = None,
        domain: Callable[..., Array] | None = None,
        tol: Any = None,
        rtol: Any = None,
        max_steps: Any = 10_000,
        callback: Callable[[State], Any] | None = None,
        history: bool | int = False,
        progress: bool = False,
        timeout: float | None = None,
    ) -> None:
        if tol is not None or rtol is not None:
            tol = checks.as_bounded(0 if tol is None else tol, "tol", 0)
        lmo, method = as_oracle(lmo), _as_method(method)
        problem = Problem(
            Objective(fun, args, grad, domain),
            lmo,
            tol,
            checks.as_bounded(0 if rtol is None else rtol, "rtol", 0),
            _as_step_limit(max_steps),
            open=may_be_open(lmo, method),
        )
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the state, got {callback!r}.")
        self._loop = Loop(problem, method, callback, _history_length(history))
        self._call = Call((self._loop,), entries.probe)
        self._progress = progress
        self._timeout = None if timeout is None else checks.as_bounded(timeout, "timeout", 0)
        self._is_supervised = progress or timeout is not None

    def init(self, x0: Tree) -> State:
        """The state at the start; it has converged already if x0 is optimal."""
        return self._call.run(entries.init, self._as_start(x0))

    def step(self, state: State) -> State:
        """Take one step. A state whose status is not `RUNNING` comes back unchanged."""
        return self._call.run(entries.step, _as_state(state))

    def run(self, state: State) -> Solution:
        """Step to the end. A run ended by a limit, a callback or a looser tolerance goes on.

        A state from other data, another region or another method starts afresh from its x.
        """
        trusted = self._has_same_region(state) if isinstance(state, Solution) else np.True_
        if self._is_supervised:
            return self._supervised(self._call.run(entries.adopt, _as_state(state), trusted))
        return self._call.run(entries.run, _as_state(state), trusted)

    def restore(self, saved: Any, like: Tree = None) -> State:
        """Today's state for a checkpoint of any release, as orbax restores it without a target.

        It keeps x, the counters, the history and the active set. A state that this release wrote
        goes on exactly as it would have; for another, the method's memory may start afresh.

        Args:
            saved: The nested dict from orbax, or a `State` that an exported function returned.
            like: Any variable with the containers of x, such as x0. It is needed only if x has
                containers other than dicts, lists and those of a `Product`.

        >>> solver = fw.Solver(lambda x: x @ x, fw.lmo.Simplex(), method=fw.methods.FrankWolfe())
        >>> saved = jax.device_get(vars(solver.step(solver.init([1, 0, 0]))))
        >>> state = solver.restore(saved)
        >>> state.x, int(state.steps)
        (Array([0.5, 0.5, 0. ], dtype=float64), 1)
        """
        like = None if like is None else _as_variable(like)
        return checkpoints.restore(self._loop.with_method(), saved, like)

    def _solve(self, start: Any) -> Solution:
        if is_on_one_device((self._loop, start)):
            with contextlib.suppress(Transformed):
                return staged.solve(self._call, start)
        return self._call.run(entries.solve, start)

    def _supervised(self, state: State) -> Solution:
        resume = functools.partial(self._call.run, entries.resume)
        return supervised(
            resume, state, self._loop.problem.max_steps, self._progress, self._timeout
        )

    def _as_start(self, x0: Any) -> Any:
        if isinstance(x0, Solution):
            require_single(x0, "A warm start")
            return entries.Earlier(x0.state, self._has_same_region(x0))
        return x0 if isinstance(x0, ActiveSet) else _as_variable(x0)

    def _has_same_region(self, earlier: Solution) -> Any:
        """By its numbers and functions. An oracle that can test membership need not ask."""
        lmo = self._loop.problem.lmo
        return np.True_ if supports(lmo, Membership) else same_region(lmo, earlier.lmo)


def _as_variable(x0: Any) -> Any:
    """Lists become arrays here, before `jit` would take them for trees."""
    if isinstance(x0, Array):
        return x0
    if isinstance(x0, State):
        raise TypeError("x0 is a State. Pass it to Solver.run, or start from state.x.")
    x0 = jax.tree.map(_as_array, x0, is_leaf=tree.is_number_list)
    if not jax.tree.leaves(x0):
        raise ValueError(
            "x0 has no entries. It gives the shape of the variable: pass jnp.zeros(n)."
        )
    return x0


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, Array):
        return leaf
    if (array := checks.as_array(leaf)).dtype.kind in "OSU":
        raise TypeError(f"x0 must be an array or a pytree of arrays, but it holds {leaf!r}.")
    return array


def _as_state(state: Any) -> State:
    if isinstance(state, Solution):
        return state.state
    if not isinstance(state, State):
        raise TypeError(f"Expected a State, got {type(state).__name__}. Use solver.init(x0).")
    return state


def _as_method(method: Any) -> Any:
    if isinstance(method, type):
        raise TypeError(f"method is the class {method.__name__}. Create it: {method.__name__}().")
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be None or a fw.methods.Method, such as fw.methods.BlendedPairwise(), "
            f"got {method!r}."
        )
    return method


def may_be_open(lmo: Any, method: Method | None) -> bool:
    """For `Problem.open`. It raises if the method cannot cope."""
    if method is not None and method.needs_bounded_region:
        require_bounded(lmo, type(method).__name__, ", or use fw.minimize with method=None")
        return False
    return is_open(lmo) is not False


def _as_step_limit(max_steps: Any) -> Any:
    if checks.is_traced(max_steps):
        return max_steps
    return int(min(checks.as_bounded(max_steps, "max_steps", 0), _MOST_STEPS))


def _history_length(history: bool | int) -> int:
    if isinstance(history, bool):
        return DEFAULT_LENGTH if history else 0
    return checks.as_size(history, "history", least=2)
