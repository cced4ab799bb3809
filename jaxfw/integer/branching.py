"""Rules that choose the variable to branch on."""

from collections.abc import Callable

import numpy as np

from jaxfw.integer.nodes import Branch, Node, split

_STRONG_CANDIDATES = 8

Trial = Callable[[list[Node]], list[float]]
"""Solves nodes outside the tree, and gives their values."""


class MostInfeasible:
    """The variable that is furthest from whole."""

    def __init__(self, size: int, trial: Trial) -> None:
        self.trial = trial

    def choose(self, node: Node, value: float, entries: np.ndarray, parts: np.ndarray) -> int:
        """One of the entries, given their fractional parts and the value of the relaxation."""
        return entries[np.argmin(np.abs(parts - 0.5))]

    def observe(self, branch: Branch, value: float) -> None:
        """Learn from the value of a child."""


class Pseudocost(MostInfeasible):
    """The variable whose branches have raised the value most so far, for each unit of change."""

    def __init__(self, size: int, trial: Trial) -> None:
        self.gains, self.counts = np.zeros((2, size)), np.zeros((2, size))

    def choose(self, node: Node, value: float, entries: np.ndarray, parts: np.ndarray) -> int:
        # Each estimate starts from one observation of the average.
        average = self.gains.sum() / max(self.counts.sum(), 1) or 1.0
        down, up = (self.gains[:, entries] / average + 1) / (self.counts[:, entries] + 1)
        return entries[np.argmax(down * parts * up * (1 - parts))]

    def observe(self, branch: Branch, value: float) -> None:
        gain = value - branch.parent_value
        if np.isfinite(gain) and branch.distance > 1e-3:
            self.gains[branch.up, branch.entry] += max(gain, 0) / branch.distance
            self.counts[branch.up, branch.entry] += 1


class Strong(MostInfeasible):
    """Solve both children of the most fractional variables, and take the best pair."""

    def choose(self, node: Node, value: float, entries: np.ndarray, parts: np.ndarray) -> int:
        entries = entries[np.argsort(np.abs(parts - 0.5))[:_STRONG_CANDIDATES]]
        values = self.trial([child for entry in entries for child in split(node, entry, value)])
        gains = np.maximum(np.reshape(values, (-1, 2)) - value, np.finfo(float).tiny)
        return entries[np.argmax(np.log(gains).sum(1))]


RULES = {"most_infeasible": MostInfeasible, "pseudocost": Pseudocost, "strong": Strong}
