"""`fw.integer.minimize`: from a user's arguments to the search."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import replace
from jaxfw._base.status import Status
from jaxfw._core.objective import Objective
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw._solve.solution import Solution
from jaxfw._solve.supervise import Supervisor
from jaxfw.integer.branching import RULES
from jaxfw.integer.nodes import Node, NodeSolver, first_start
from jaxfw.integer.relaxation import Relaxation
from jaxfw.integer.result import Result
from jaxfw.integer.search import Options, Search
from jaxfw.lmo.abilities import Projection, admits, for_branching, require_bounded, supports
from jaxfw.lmo.base import as_oracle
from jaxfw.methods import FullyCorrective, Method
from jaxfw.methods.active_set.step import ActiveSetMethod

_MAX_CAPACITY = 128


def minimize(
    fun: Callable[..., Array],
    lmo: Any,
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    integer: Tree = True,
    bounds: tuple[Tree, Tree] | None = None,
    method: Method | None = None,
    grad: Callable[..., Tree] | None = None,
    domain: Callable[..., Array] | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_nodes: int | None = None,
    progress: bool = False,
    timeout: float | None = None,
    branching: str = "pseudocost",
    search: str = "best_bound",
    rivals: int | None = None,
) -> Result:
    """Minimise a convex `fun(x, *args)` over the points of a region whose marked entries are whole.

    The search has converged when `value - bound <= tol + rtol * abs(value)`. The bound rests on
    convexity, which is not checked. The tree lives on the host, so this does not work under `jit`,
    `vmap` or `grad`; the solve of its nodes is compiled once, and new numbers do not retrace.

    Your own oracle needs a method `within(lower, upper)`, whose arguments are traced and shaped
    like the variable. It returns an oracle for a convex part of the region that respects the bounds
    and holds all the integer points that do. That oracle reports an empty region by
    `Status.INFEASIBLE` in the `Answer` of its `search`.

    By default the tolerance is √ε of the dtype times `abs(value)`, or times the distance from the
    root's bound to `value` if that is less; or what `fw.minimize` resolves, if that is more.

    Args:
        fun, args, grad, domain: As in `fw.minimize`.
        lmo: A `Box`, one of the simplices, `Birkhoff`, a `Polytope`, an oracle with a method
            `within(lower, upper)`, or a `Product` of these and of any oracles for continuous parts.
        x0: Gives shapes and dtypes, and the start of the first relaxation. If its integer entries
            are whole, they are tried as an incumbent. A `Result` or a `Solution` stands for its x.
        integer: Booleans that broadcast to x: one, an array, or a pytree like x.
        bounds: Further bounds (lower, upper) on x, each of which broadcasts like `integer`.
        method: Solves the nodes; by default `FullyCorrective()`. One that keeps an active set, such
            as `BlendedPairwise(lazy=True)`, hands its vertices down to the children.
        tol, rtol: With neither, the tolerance follows the dtype and the scale of the problem.
        max_nodes: The node limit; reaching it gives the status `MAX_STEPS`.
        progress: Show the nodes, the value and the bound; it needs the `progress` extra.
        timeout: Seconds, checked between batches of nodes; the first compilation is left out.
        branching: "pseudocost", "most_infeasible", or "strong", which solves both children of eight
            candidates.
        search: "best_bound" or "depth_first", which keeps fewer nodes in memory.
        rivals: Branch without finishing a node's solve once this many open nodes look better.

    >>> target = jnp.array([2.6, 1.7, 0.7])
    >>> result = fw.integer.minimize(
    ...     lambda x: jnp.sum((x - target) ** 2), fw.lmo.Simplex(5), jnp.zeros(3)
    ... )
    >>> result.check().x
    Array([2., 2., 1.], dtype=float64)
    """
    x0 = x0.x if isinstance(x0, Result | Solution) else x0
    if checks.is_traced(fun, lmo, x0, args, integer, bounds, tol, rtol):
        raise TypeError(
            "fw.integer.minimize keeps its tree on the host, so it cannot work under jit, vmap or "
            "grad. Call it outside these; its nodes are compiled anyway."
        )
    x = tree.as_inexact(x0)
    if not jax.tree.leaves(x) or any(leaf.size == 0 for leaf in jax.tree.leaves(x)):
        raise ValueError(f"x0 has {checks.describe(x)}. Every array needs at least one entry.")
    checks.require_real(x, "A region with integer variables")
    options = _as_options(tol, rtol, tree.epsilon(x), branching, search, rivals)
    most = np.inf if max_nodes is None else checks.as_size(max_nodes, "max_nodes")
    supervisor = Supervisor(timeout, progress, unit="node")

    mask = _as_vector(integer, x, "integer")
    if not np.isin(mask, (0, 1)).all():
        raise ValueError("integer must hold booleans: True for each entry that must be whole.")
    start = np.nan_to_num(np.asarray(tree.ravel(x)), posinf=0, neginf=0)
    mask, (lower, upper) = mask.astype(bool), _as_bounds(bounds, x).astype(start.dtype)
    bounded = mask | np.isfinite(lower) | np.isfinite(upper)
    lmo = as_oracle(lmo)
    lmo.validate(x)
    require_bounded(lmo, "fw.integer.minimize")
    region = for_branching(lmo, x, _shaped(mask, x), _shaped(bounded, x))
    everywhere = (_shaped(np.full_like(start, far), x) for far in (-np.inf, np.inf))
    projects = supports(region.within(*everywhere), Projection)
    method, capacity = _for_nodes(method, projects, len(mask))
    objective = Objective(fun, args, grad, domain)
    automatic = tol is None and rtol is None
    solver = NodeSolver(Relaxation(objective, region, x, mask, method, capacity, automatic))

    root, status = solver.root(Node(lower, upper, first_start(start, capacity)))
    if status != Status.RUNNING:
        return Result(
            None, np.inf, np.inf if status == Status.INFEASIBLE else -np.inf, status, 0, 0
        )
    solver.compile(root)
    tree_search = Search(
        solver, root, options, lambda point: admits(lmo, _shaped(point, x), _shaped(mask, x))
    )
    status = _run(tree_search, most, supervisor, progress)
    best = tree_search.incumbent
    best = None if best is None else tree.unravel(jnp.asarray(best), x)
    return Result(
        best, tree_search.value, tree_search.bound, status, tree_search.nodes, solver.steps
    )


def _run(search: Search, max_nodes: float, supervisor: Supervisor, progress: bool) -> Status:
    with supervisor:
        while search.status == Status.RUNNING and search.nodes < max_nodes:
            search.advance(max_nodes - search.nodes)
            supervisor.show(search.nodes, search.figures if progress else "")
            if search.status == Status.RUNNING and supervisor.status != Status.RUNNING:
                return supervisor.status
        search.polish()
    return Status.MAX_STEPS if search.status == Status.RUNNING else search.status


def _for_nodes(method: Any, projects: bool, size: int) -> tuple[Any, int | None]:
    """The method of the nodes, and the size of the active set that they hand down, if any."""
    method = FullyCorrective() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be None or one like fw.methods.BlendedPairwise(), got {method!r}."
        )
    if isinstance(method, FullyCorrective):
        keeps_vertices = method.capacity or not projects
    else:
        averages = getattr(method, "momentum", None) is not None
        keeps_vertices = isinstance(method, ActiveSetMethod) and not averages
    if not keeps_vertices:
        return method, None
    capacity = getattr(method, "capacity", None) or min(2 * size + 2, _MAX_CAPACITY)
    return replace(method, capacity=capacity), capacity


def _as_options(
    tol: Any, rtol: Any, eps: float, branching: str, search: str, rivals: int | None
) -> Options:
    if branching not in RULES:
        raise ValueError(f"branching must be one of {', '.join(RULES)}, got {branching!r}.")
    if search not in ("best_bound", "depth_first"):
        raise ValueError(f"search must be best_bound or depth_first, got {search!r}.")
    return Options(
        float(checks.as_bounded(0 if tol is None else tol, "tol", 0)),
        float(checks.as_bounded(0 if rtol is None else rtol, "rtol", 0, 1)),
        eps**0.5 if tol is None and rtol is None else 0.0,
        branching,
        search == "depth_first",
        None if rivals is None else checks.as_size(rivals, "rivals"),
    )


def _as_bounds(bounds: Any, x: Tree) -> np.ndarray:
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper). Use None for a missing side.")
    lower, upper = (
        _as_vector(far if side is None else side, x, "bounds")
        for side, far in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if not np.all(lower <= upper):
        raise ValueError("bounds has lower > upper (or a NaN). Use lower <= upper.")
    return np.stack([lower, upper])


def _as_vector(values: Tree, x: Tree, name: str) -> np.ndarray:
    """One number for each entry of `tree.ravel(x)`."""

    def spread(value: Any, block: Tree) -> list[np.ndarray]:
        if isinstance(block, list | tuple) and tree.is_number_list(value):
            # A list of numbers mirrors a list of arrays.
            return [part for pair in zip(value, block, strict=True) for part in spread(*pair)]
        value = np.asarray(value, float)
        return [np.broadcast_to(value, leaf.shape).ravel() for leaf in jax.tree.leaves(block)]

    try:
        spreads = jax.tree.map(spread, values, x, is_leaf=tree.is_number_list)
        vector = np.concatenate(jax.tree.leaves(spreads))
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if len(vector) != tree.size(x):
        raise ValueError(
            f"{name} does not fit the variable, which has {checks.describe(x)}. "
            "Give one value, or arrays that broadcast to these shapes."
        )
    return vector


def _shaped(vector: np.ndarray, like: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(like)
    pieces = np.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)
