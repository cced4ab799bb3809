"""On the host: the cheapest transport plan, by the network simplex method of POT."""

import warnings
from types import ModuleType

import numpy as np

_OPTIMAL = 1  # POT's result code
_BLURRING = 1e3  # costs that are so many times larger than they need be take digits from the rest


def cheapest_plan(
    ot: ModuleType, costs: np.ndarray, a: np.ndarray, b: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A vertex and the prices of its columns, from a guess of those. No mass is zero."""
    least = (costs - costs.min(1, keepdims=True)).min(0)
    costs = costs - costs.min(1, keepdims=True) - least
    plan, prices = _solve(ot, costs, a, b, prices - least)
    # An entry that is dearer than every way around it may as well be just that dear.
    while 0 < _BLURRING * (cap := 2 * sum(costs.shape) * costs[plan > 0].max()) < costs.max():
        costs = np.minimum(costs, cap)
        plan, prices = _solve(ot, costs, a, b, np.zeros_like(prices))
    return plan, prices + least


def _solve(
    ot: ModuleType, costs: np.ndarray, a: np.ndarray, b: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """POT's tolerances are absolute, so it gets costs in [0, 1] and masses that sum to 1."""
    size, total = costs.max() or 1.0, a.sum()
    costs, prices = costs / size, prices / size
    # Prices that are further apart than any costs belong to another problem.
    guess = ((costs - prices).min(1), prices) if 0 < np.ptp(prices) <= 2 else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plan, log = ot.emd(
            a / total, b / b.sum(), costs, np.iinfo(np.int32).max, log=True, potentials_init=guess
        )
    if log["result_code"] != _OPTIMAL:
        raise RuntimeError(log["warning"])
    return total * plan, size * log["v"]
