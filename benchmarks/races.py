"""Jobs on which jaxfw races one rival: their command line, their judge and their table."""

import argparse
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.problems import Instance
from benchmarks.timing import in_turns


class Race(NamedTuple):
    ours: Callable
    theirs: Callable
    rounds: int = 5
    value: Callable | None = None
    """Of an answer, where the two sides are not held to one gap."""


Rivals = dict[Callable[[int], Race], str]
"""From the function that sets up a job for a seed, to the name of its rival."""


def require_solved(instance: Instance, x: np.ndarray, tol: float) -> None:
    assert instance.gap(x) <= 1.001 * tol, instance.gap(x)
    assert instance.violation(np.asarray(x)) <= 1e-9


def loosest(instance: Instance, theirs: Callable, tol: float, digits: Iterable[int]) -> float:
    """The first of these tolerances at which the rival's answer passes the judge."""
    return next(10.0**-k for k in digits if abs(instance.gap(theirs(10.0**-k))) <= tol)


def parse(description: str, rivals: Rivals, *other_jobs: str) -> argparse.Namespace:
    """Read the jobs and the number of seeds from the command line, and turn on float64."""
    names = [*other_jobs, *(job.__name__ for job in rivals)]
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("jobs", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(names):
        parser.error(f"unknown jobs: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    return options


def print_races(rivals: Rivals, options: argparse.Namespace) -> None:
    columns = "job | rival | jaxfw, seconds | rival, seconds | ratio by seed | excess of our value"
    print(f"| {columns} |\n" + "|---" * 6 + "|")
    for job, rival in rivals.items():
        if job.__name__ not in options.jobs:
            continue
        excess, times = [], []
        for race in map(job, range(options.seeds)):
            if race.value is not None:
                excess.append(race.value(np.asarray(race.ours())) / race.value(race.theirs()) - 1)
            times.append(in_turns({"ours": race.ours, "theirs": race.theirs}, race.rounds))
        ours, theirs = (np.array([t[who] for t in times]) for who in ("ours", "theirs"))
        cells = [job.__name__, rival, f"{np.median(ours):.2g}", f"{np.median(theirs):.2g}"]
        cells.append(", ".join(f"{ratio:.3g}" for ratio in theirs / ours))
        cells.append(", ".join(f"{share:+.2%}" for share in excess))
        print(f"| {' | '.join(cells)} |", flush=True)
