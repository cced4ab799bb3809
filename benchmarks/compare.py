"""The default method beside other packages and the baseline, on the eight problem classes.

    python -m benchmarks.compare [classes] [--seeds 3] [--limit 10] [--scale 1] [--no-peers]

It prints a table of seconds to a judged gap of 1e-7. Later seeds rerun those rivals that were
within a factor of three of the fastest on the first, and the baseline.
"""

import argparse
import functools
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxfw as fw
from benchmarks import baseline, problems
from benchmarks.peers import PEERS
from benchmarks.timing import TOLERANCE, Result, Solver, in_turns, measure, median_seconds, timed

Results = dict[str, Result]
_baseline_loop = functools.cache(baseline.projected_gradient)


def judge_of(instance: problems.Instance) -> Callable[[Any], float]:
    def judge(x: Any) -> float:
        x = np.asarray(x, float)
        try:
            worst = np.max([abs(instance.gap(x)), instance.violation(x)])
        except (np.linalg.LinAlgError, ValueError):
            return np.inf
        return float(np.nan_to_num(worst, nan=np.inf))

    return judge


def default_call(name: str, instance: problems.Instance) -> Callable[..., fw.Solution]:
    """A plain call, outside `jax.jit`."""
    fun, args, x0 = baseline.problem(name, instance)
    lmo = baseline.oracle(name, instance)
    return functools.partial(fw.minimize, fun, lmo, x0, args, tol=TOLERANCE)


def jitted_call(name: str, instance: problems.Instance) -> Callable[[int], tuple]:
    """The same under `jax.jit`, as the JAX rivals are. It gives x and the status."""
    fun, args, x0 = baseline.problem(name, instance)
    return functools.partial(_solve, fun, jax.device_put(baseline.oracle(name, instance)), x0, args)


@functools.partial(jax.jit, static_argnums=0)
def _solve(fun: Callable, lmo: Any, x0: jax.Array, args: tuple, max_steps: int) -> tuple:
    solution = fw.minimize(fun, lmo, x0, args, tol=TOLERANCE, max_steps=max_steps)
    return solution.x, solution.status


def baseline_solver(name: str, instance: problems.Instance) -> Solver | None:
    if name not in baseline.REGIONS:
        return None
    _, args, x0 = baseline.problem(name, instance)
    return lambda steps: _baseline_loop(name)(args, x0, TOLERANCE, steps)[0]


def race(name: str, instance: problems.Instance, rivals: dict, limit: float) -> Results:
    judge, call = judge_of(instance), jitted_call(name, instance)
    runs = {"jaxfw": functools.partial(call, 10_000)}
    (x, status), first = timed(runs["jaxfw"])
    assert status == fw.Status.CONVERGED and judge(x) <= 1.001 * TOLERANCE
    ours = Result(median_seconds(runs["jaxfw"]), first)
    ours.first_call -= ours.seconds

    results = {"jaxfw": ours}
    for label, build in rivals.items():
        if solve := build(name, instance):
            results[label], iterations = measure(solve, judge, limit)
            runs[label] = functools.partial(solve, iterations)

    # A close race is run again.
    close = [label for label in runs if results[label].seconds < min(3 * ours.seconds, 0.5)]
    if len(close) > 1:
        for label, seconds in in_turns({label: runs[label] for label in close}).items():
            results[label].seconds = seconds
    return results


def row(name: str, form: str, n: int, seeds: list[Results], limit: float) -> str:
    def cell(label: str) -> str:
        seconds = statistics.median(results[label].seconds for results in seeds)
        return f"{seconds:.2g}" if seconds < np.inf else "none"

    def ratio(results: Results) -> str:
        rivals = [result.seconds for label, result in results.items() if label != "jaxfw"]
        best = min(rivals, default=np.inf)
        value = (best if best < np.inf else limit) / results["jaxfw"].seconds
        return ("" if best < np.inf else "> ") + f"{value:.{1 if value >= 3 else 2}f}"

    first = seeds[0]
    finishers = [label for label in PEERS if label in first and first[label].seconds < np.inf]
    best = min(finishers, key=lambda label: first[label].seconds, default=None)
    cells = [
        f"{name}, {n:,}",
        form,
        cell("jaxfw"),
        f"{cell(best)} {best}" if best else "none",
        cell("baseline") if "baseline" in first else "",
        " / ".join(map(ratio, seeds)),
        f"{first['jaxfw'].first_call:.1f}" if form == "easy" else "",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("classes", nargs="*", default=list(problems.SIZES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=10.0, help="seconds for one solve")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies each n")
    parser.add_argument("--no-peers", action="store_true", help="the baseline is the only rival")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # the peers' warnings of iteration limits
    everyone = {"baseline": baseline_solver} | ({} if options.no_peers else PEERS)

    print("| class, n | form | jaxfw | fastest package | baseline | ratio by seed | compiling |")
    print("|---" * 7 + "|")
    for name in options.classes:
        n = round(options.scale * problems.SIZES[name])
        for form in ("easy", "hard"):
            instances = (problems.make(name, n, s, form == "hard") for s in range(options.seeds))
            first = race(name, next(instances), everyone, options.limit)
            fastest = min((first[label].seconds for label in PEERS if label in first), default=0)
            rivals = {
                label: everyone[label]
                for label in everyone.keys() & first.keys()
                if label == "baseline" or first[label].seconds < 3 * fastest
            }
            later = [race(name, instance, rivals, options.limit) for instance in instances]
            print(row(name, form, n, [first, *later], options.limit), flush=True)


if __name__ == "__main__":
    main()
