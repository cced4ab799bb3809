"""The time to a judged gap, for any solver that takes a limit on its iterations."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

TOLERANCE = 1e-7
Solver = Callable[[int], Any]
"""From an iteration limit to x."""


@dataclass
class Result:
    seconds: float = np.inf
    """To the tolerance; infinite if that was not reached within the time limit."""
    first_call: float = 0.0
    """Compiling, for the most part."""
    curve: list[tuple[float, float]] = field(default_factory=list)
    """Seconds and judged gap, for each iteration limit that was tried."""


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - start


def median_seconds(run: Callable[[], Any], budget: float = 0.6) -> float:
    """The median of as many runs as fit the budget."""
    times = [timed(run)[1]]
    while sum(times) < budget and len(times) < 201:
        times.append(timed(run)[1])
    return statistics.median(times)


def median_run(run: Callable[[], tuple], budget: float = 2.0) -> tuple:
    """As `median_seconds`, for a run that gives its own seconds, and then its results."""
    runs = [run()]
    while sum(seconds for seconds, *_ in runs) < budget and len(runs) < 201:
        runs.append(run())
    return statistics.median(seconds for seconds, *_ in runs), *runs[0][1:]


def in_turns(runs: dict[str, Callable[[], Any]], rounds: int = 9) -> dict[str, float]:
    """The median seconds of each run. They take turns, because a machine's speed drifts."""
    times = [{name: median_seconds(run, 0.05) for name, run in runs.items()} for _ in range(rounds)]
    return {name: statistics.median(turn[name] for turn in times) for name in runs}


def measure(solve: Solver, judge: Callable[[Any], float], limit: float) -> tuple[Result, int]:
    """Search for the fewest iterations that satisfy the judge, and time that many.

    So a solver is not charged for a stopping test that is stricter than the judge's.
    """
    result = Result(first_call=timed(lambda: solve(1))[1])

    def attempt(iterations: int) -> tuple[bool, float]:
        x, seconds = timed(lambda: solve(iterations))
        result.curve.append((seconds, judge(x)))
        return result.curve[-1][1] <= TOLERANCE, seconds

    too_few, enough = 0, 1
    while not (outcome := attempt(enough))[0]:
        gave_up = len(result.curve) > 4 and len({gap for _, gap in result.curve[-4:]}) == 1
        if outcome[1] > 0.8 * limit or gave_up:
            return result, enough
        too_few, enough = enough, max(enough + 1, int(enough * min(3, limit / outcome[1])))

    result.seconds, deadline = outcome[1], time.perf_counter() + limit / 2
    while enough - too_few > max(1, enough / 10) and time.perf_counter() < deadline:
        middle = (too_few + enough) // 2
        reached, seconds = attempt(middle)
        if reached:
            enough, result.seconds = middle, seconds
        else:
            too_few = middle
    if result.seconds < 0.5:
        result.seconds = median_seconds(lambda: solve(enough))
    return result, enough
