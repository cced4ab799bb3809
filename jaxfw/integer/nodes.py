"""Nodes of the tree, and the host's way to have them solved."""

from typing import NamedTuple

import jax
import numpy as np

from jaxfw._base.programs import Call
from jaxfw._base.pytree import Packed
from jaxfw._base.status import Status
from jaxfw.integer.relaxation import Goal, Relaxation, Solved, Start, Task

_BATCH = 16
_MARGIN = 1e-3
"""Keeps rounding errors from cutting off an integer."""


class Branch(NamedTuple):
    """How a node came from its parent."""

    entry: int
    up: int
    distance: float
    parent_value: float


class Node(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    start: Start
    bound: float = -np.inf
    depth: int = 0
    branch: Branch | None = None
    visits: int = 0


def first_start(x: np.ndarray, capacity: int | None) -> Start:
    if capacity is None:
        return Start(x, None, None)
    return Start(x, np.zeros((capacity, len(x)), x.dtype), np.full(capacity, -1, x.dtype))


def split(node: Node, entry: int, value: float) -> list[Node]:
    """The children x[entry] ≤ k and x[entry] ≥ k + 1, the one nearer to x last."""
    at = float(np.clip(node.start.x[entry], node.lower[entry], node.upper[entry]))
    k = min(np.floor(at), node.upper[entry] - 1)
    lower, upper = node.lower.copy(), node.upper.copy()
    upper[entry], lower[entry] = k, k + 1
    rest = node.start, node.bound, node.depth + 1
    down = Node(node.lower, upper, *rest, Branch(entry, 0, at - k, value))
    up = Node(lower, node.upper, *rest, Branch(entry, 1, k + 1 - at, value))
    return [up, down] if at - k < 0.5 else [down, up]


def tightened(node: Node, outcome: Solved, integer: np.ndarray, cutoff: float) -> Node:
    """Without the values at which the reduced costs alone lift the bound to the cutoff."""
    prices, room = outcome.prices, cutoff - float(outcome.bound)
    widths = np.where(integer, node.upper - node.lower, 0)
    entries = np.flatnonzero(np.abs(prices) * widths > room)
    if len(entries) == 0:
        return node
    rising, vertex = prices[entries] > 0, outcome.vertex[entries]
    reach = room / np.abs(prices[entries]) + _MARGIN
    lower, upper = node.lower.copy(), node.upper.copy()
    low, high = lower[entries], upper[entries]
    upper[entries] = np.where(rising, np.floor(vertex + reach).clip(low, high), high)
    lower[entries] = np.where(rising, low, np.ceil(vertex - reach).clip(low, high))
    return node._replace(lower=lower, upper=upper)


class NodeSolver:
    """Sends nodes to the compiled solve, several to a call where a call costs as much as a node."""

    def __init__(self, relaxation: Relaxation) -> None:
        self.call = Call((jax.device_put(Packed.of(relaxation)).unpack(),))
        self.integer = np.asarray(relaxation.integer)
        self.batch = 1 if relaxation.capacity else _BATCH
        self.steps = 0

    def root(self, node: Node) -> tuple[Node, Status]:
        """The node with the whole bounds that the region implies, and `RUNNING` if it has any."""
        lower = np.where(self.integer, np.ceil(node.lower), node.lower)
        upper = np.where(self.integer, np.floor(node.upper), node.upper)
        entries, eps = np.flatnonzero(self.integer), np.finfo(lower.dtype).eps
        if len(entries):
            extent, statuses = jax.device_get(
                self.call.run(Relaxation.extent, lower, upper, entries)
            )
            if statuses.any():
                return node, Status(statuses.max())
            if (largest := np.abs(extent).max()) * eps > 0.5:
                raise ValueError(
                    f"An integer variable reaches {largest:.3g}, which is too much for exact "
                    f"arithmetic in {lower.dtype}. Give tighter bounds."
                )
            margin = _MARGIN + 16 * eps * largest
            lower[entries] = np.maximum(lower[entries], np.ceil(extent[0] - margin))
            upper[entries] = np.minimum(upper[entries], np.floor(extent[1] + margin))
        status = Status.INFEASIBLE if np.any(lower > upper) else Status.RUNNING
        return node._replace(lower=lower, upper=upper), status

    def compile(self, node: Node) -> None:
        self._call([_task(node, 0.0)], 0, Goal(0.0, 0.0, 0.0, 0.0))

    def solve(self, nodes: list[Node], goal: Goal, tolerances: list[float]) -> list[Solved]:
        tasks = list(map(_task, nodes, tolerances))
        outcomes = []
        for first in range(0, len(tasks), self.batch):
            batch = tasks[first : first + self.batch]
            outcomes += self._call(batch, len(batch), goal)
        for i, (task, outcome) in enumerate(zip(tasks, outcomes, strict=True)):
            lost = outcome.status == Status.NON_FINITE and outcome.value == np.inf
            if lost and np.any(task.lower < task.upper):
                start = jax.device_get(self.call.run(Relaxation.restart, task, nodes[i].depth))
                (outcomes[i],) = self._call([task._replace(start=start)], 1, goal)
        return outcomes

    def _call(self, tasks: list[Task], count: int, goal: Goal) -> list[Solved]:
        dtype = tasks[0].lower.dtype
        padded = tasks + tasks[:1] * (self.batch - len(tasks))
        stacked = jax.tree.map(lambda *rows: np.array(rows, dtype), *padded)
        outcomes = self.call.run(
            Relaxation.solve_each, stacked, count, Goal(*np.array(goal, dtype))
        )
        columns, structure = jax.tree.flatten(outcomes)
        rows = zip(*(np.asarray(column)[:count] for column in columns), strict=True)
        solved = [jax.tree.unflatten(structure, row) for row in rows]
        self.steps += sum(int(outcome.steps) for outcome in solved)
        return solved


def _task(node: Node, tolerance: float) -> Task:
    return Task(node.lower, node.upper, node.start, tolerance)
