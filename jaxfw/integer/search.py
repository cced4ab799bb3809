"""Branch and bound on the host.

Every integer point lies in an open node or in a closed part of the region, and each of those has a
bound from a Frank-Wolfe gap. The least of them all is the proven bound.

- At any point of a solve, the value less the gap bounds the node. The solve stops once that prunes.
- A node that must branch is solved only roughly: to 1% of the distance from the root's bound to the
  incumbent, times 0.8 for each level, or to a tenth of its own distance from being pruned.
- A child starts from the projection of its parent's point, or from those of its parent's vertices,
  dropped ones included, that meet its bounds.
- Incumbents come from the oracle's vertices, from rounding at each node, and from x0. In a mixed
  problem the continuous part is solved for some roundings, and for the final incumbent.
- Reduced costs rule out values that cannot beat the incumbent.
- Up to 16 nodes go to one compiled call, which solves them in turn. Under `vmap` each would wait
  for the slowest, and compiling would take twice as long.
- A node that starts where f is not finite tries mixtures of random vertices. If that fails too, it
  is split, never discarded.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfw._base.status import Status
from jaxfw.integer.branching import RULES
from jaxfw.integer.nodes import Node, NodeSolver, split, tightened
from jaxfw.integer.relaxation import Goal, Solved, Start

_FIRST_TOLERANCE, _TOLERANCE_DECAY = 1e-2, 0.8
_FRACTIONAL = 1e-6
_MAX_VISITS = 100
_NODES_PER_COMPLETION = 8


class Options(NamedTuple):
    tol: float
    rtol: float
    share: float
    """A further tolerance, as a part of |value| or of its distance from the root's bound."""
    branching: str
    depth_first: bool
    rivals: int | None


class Search:
    def __init__(
        self, solver: NodeSolver, root: Node, options: Options, admits: Callable[[np.ndarray], bool]
    ) -> None:
        self.solver, self.root, self.options, self.admits = solver, root, options, admits
        self.integer = solver.integer
        self.rule = RULES[options.branching](len(self.integer), self._trial)
        self.open: list[tuple[float, int, Node]] = []
        self.arrivals = itertools.count()
        self.incumbent: np.ndarray | None = None
        self.value = np.inf
        self.root_bound = -np.inf
        self.closed_bound = np.inf
        self.unresolved = (np.inf, Status.RUNNING)
        """The least bound of a node that could be neither solved nor split, and the reason."""
        self.completed: set[bytes] = set()
        self.nodes = 0
        self._push(root)

    @property
    def bound(self) -> float:
        waiting = self.open if self.options.depth_first else self.open[:1]
        return min(self.value, self.closed_bound, *(node.bound for *_, node in waiting))

    @property
    def cutoff(self) -> float:
        """A bound at or above this cannot beat the incumbent by more than the tolerance."""
        if self.incumbent is None:
            return np.inf
        tol, rtol, share, *_ = self.options
        # A weak relaxation, as of a big-M model, must not loosen the tolerance.
        scale = min(self._spread, abs(self.value))
        return self.value - tol - rtol * abs(self.value) - share * scale

    @property
    def status(self) -> Status:
        self._prune()
        if self.open:
            return Status.RUNNING
        if self.unresolved[0] < self.cutoff:
            return self.unresolved[1]
        return Status.INFEASIBLE if self.incumbent is None else Status.CONVERGED

    @property
    def figures(self) -> str:
        return f"value={self.value:.8g}, bound={self.bound:.8g}, open={len(self.open)}"

    def advance(self, most: float) -> None:
        """Solve a batch of at most this many open nodes."""
        nodes: list[Node] = []
        while len(nodes) < min(most, self.solver.batch) and self.status == Status.RUNNING:
            nodes.append(heapq.heappop(self.open)[-1])
        outcomes = self._solve(nodes)
        if self.nodes == 0:
            self.root_bound = float(outcomes[0].bound)
            # Only now: beside a poor incumbent, the root would have been solved too roughly.
            if not np.any((guess := self.root.start).x[self.integer] % 1):
                self._solve([self._with_integers(guess.x, guess)])
        self.nodes += len(nodes)
        for node, outcome in zip(nodes, outcomes, strict=True):
            self._settle(node, outcome)

    def polish(self) -> None:
        """Solve for the continuous part of the incumbent, beyond the tolerance."""
        if self.incumbent is not None and not self.integer.all():
            start = self.root.start._replace(x=self.incumbent)
            if start.vertices is not None:
                start = Start(start.x, start.vertices + start.x, np.r_[1, start.weights[1:]])
            node = self._with_integers(self.incumbent, start)
            self._offer(*self.solver.solve([node], Goal(np.inf, np.inf, 0.0, 0.0), [0.0]))

    def _settle(self, node: Node, outcome: Solved) -> None:
        """Close a solved node, or put its children in its place."""
        status, value = int(outcome.status), float(outcome.value)
        if status == Status.INFEASIBLE:
            return
        if node.branch is not None:
            self.rule.observe(node.branch, value)
        node = node._replace(bound=max(node.bound, float(outcome.bound)), start=outcome.end)
        if node.bound < self.cutoff and status != Status.ORACLE_FAILED:
            self._complete(outcome)
        refused = outcome.candidate_value < self.value  # or it would be the incumbent now
        splits = np.any(self.integer & (node.lower < node.upper))
        # A solve may converge with a gap far above its error. Better points could hide in that gap,
        # unless the node's own solution has been offered already.
        margin = float(outcome.resolution)
        if splits or refused:
            margin = min(margin, self.options.share * abs(value))
        exhausted = status == Status.CONVERGED and self.value <= value + margin
        suspect = status == Status.ORACLE_FAILED or (
            refused and not splits and not self.integer.all()
        )
        inherited = node.depth > 0 and node.visits == 0 and node.start.vertices is not None

        if node.bound >= self.cutoff or exhausted:
            self._close(node.bound)
        elif suspect and inherited:
            # Rounding may have let a point of an ancestor pass for one of this node.
            nowhere = self.root.start._replace(x=np.full_like(node.lower, np.nan))
            self._push(node._replace(start=nowhere, visits=1, branch=None))
        elif status == Status.ORACLE_FAILED:
            self._give_up(node, status)
        elif splits:
            self._branch(node, outcome)
        elif self.integer.all():  # a single point, which may be outside the domain
            self._close(np.inf if refused else float(outcome.candidate_value))
        elif status in (Status.MAX_STEPS, Status.STOPPED) and node.visits < _MAX_VISITS:
            self._push(node._replace(visits=node.visits + 1, branch=None))
        else:
            self._give_up(node, status if status == Status.NON_FINITE else Status.STALLED)

    def _branch(self, node: Node, outcome: Solved) -> None:
        value, cutoff = float(outcome.value), self.cutoff
        if (smaller := tightened(node, outcome, self.integer, cutoff)) is not node:
            node = smaller
            self._close(cutoff)
        entries = np.flatnonzero(self.integer & (node.lower < node.upper))
        if len(entries) == 0:
            self._push(node._replace(branch=None))
            return
        lower, upper = node.lower[entries], node.upper[entries]
        parts = node.start.x[entries].clip(lower, upper) % 1
        fractional = np.abs(parts - 0.5) < 0.5 - _FRACTIONAL
        if fractional.any() and value < np.inf:
            entry = self.rule.choose(node, value, entries[fractional], parts[fractional])
        elif parts.any() and value < np.inf:
            # Nearly whole, but a large coefficient can make much of the rest.
            entry = entries[np.argmin(np.abs(parts - 0.5))]
        else:
            # Nothing is proven about this node, so it must be split all the same.
            entry = entries[np.argmax(upper - lower)]
            if value == np.inf:
                x = node.start.x.copy()
                x[entry] = (node.lower[entry] + node.upper[entry]) / 2
                node = node._replace(start=node.start._replace(x=x))
        for child in split(node, entry, value):
            self._push(child)

    def _complete(self, outcome: Solved) -> None:
        """Now and then, fix the integers at their rounded values and solve for the rest."""
        if self.integer.all() or len(self.completed) > self.nodes / _NODES_PER_COMPLETION:
            return
        if (key := outcome.rounded[self.integer].tobytes()) not in self.completed:
            self.completed.add(key)
            self._solve([self._with_integers(outcome.rounded, outcome.end)])

    def _with_integers(self, x: np.ndarray, start: Start) -> Node:
        lower, upper = self.root.lower, self.root.upper
        x = x.clip(lower, upper)
        return Node(np.where(self.integer, x, lower), np.where(self.integer, x, upper), start)

    def _trial(self, nodes: list[Node]) -> list[float]:
        return [np.inf if o.status == Status.INFEASIBLE else o.value for o in self._solve(nodes)]

    def _solve(self, nodes: list[Node]) -> list[Solved]:
        rival, rivals = np.inf, self.options.rivals
        if rivals is not None and len(self.open) >= rivals:
            rival = heapq.nsmallest(rivals, (node.bound for *_, node in self.open))[-1]
        goal = Goal(self.cutoff, rival, self.options.tol, self.options.rtol)
        first = _FIRST_TOLERANCE * self._spread
        tolerances = [first * _TOLERANCE_DECAY**node.depth for node in nodes]
        outcomes = self.solver.solve(nodes, goal, tolerances)
        self._offer(*outcomes)
        return outcomes

    def _offer(self, *outcomes: Solved) -> None:
        for outcome in outcomes:
            if outcome.candidate_value < self.value and self.admits(outcome.candidate):
                self.incumbent, self.value = outcome.candidate, float(outcome.candidate_value)

    @property
    def _spread(self) -> float:
        """The scale of the values that the search must tell apart; 0 while it is unknown."""
        spread = self.value - self.root_bound
        return spread if 0 < spread < np.inf else 0.0

    def _push(self, node: Node) -> None:
        priority = -node.depth if self.options.depth_first else node.bound
        heapq.heappush(self.open, (priority, -next(self.arrivals), node))

    def _prune(self) -> None:
        cutoff = self.cutoff
        while self.open and self.open[0][-1].bound >= cutoff:
            self._close(heapq.heappop(self.open)[-1].bound)

    def _close(self, bound: float) -> None:
        self.closed_bound = min(self.closed_bound, bound)

    def _give_up(self, node: Node, reason: int) -> None:
        self._close(node.bound)
        self.unresolved = min(self.unresolved, (node.bound, Status(reason)))
