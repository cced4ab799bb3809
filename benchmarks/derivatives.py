"""The cost of a gradient through a solve, in units of the solve. The target is at most 3.

    python -m benchmarks.derivatives [--small] [name ...]

Each gradient is by the problem's data, and its time includes the solve.
"""

import argparse
import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfw as fw
from benchmarks import baseline, problems
from benchmarks.timing import TOLERANCE, median_seconds

Case = tuple[Callable[[Any], fw.Solution], Any]
"""A solve as a function of some of its data, and those data."""


def of_class(name: str, entry: str, lmo: Any = None) -> Callable[[int], Case]:
    def build(shrink: int) -> Case:
        instance = problems.make(name, problems.SIZES[name] // shrink)
        fun, args, x0 = baseline.problem(name, instance)
        region, data = (
            lmo or baseline.oracle(name, instance),
            dict(zip(instance.data, args, strict=True)),
        )

        def solve(data: dict, numbers: Any) -> fw.Solution:
            args = tuple((data | {entry: numbers})[key] for key in instance.data)
            return fw.minimize(fun, region, x0, args, tol=TOLERANCE)

        return jax.tree_util.Partial(solve, data), data[entry]

    return build


def shortest_path(shrink: int) -> Case:
    """A region without a projection, whose optimal face is found by oracle calls."""
    side = max(3, 12 // shrink)
    cells = np.arange(side**2).reshape(side, side)
    edges = np.concatenate([np.c_[c[:-1].ravel(), c[1:].ravel()] for c in (cells, cells.T)])
    layer = fw.layers.RegularizedArgmax(fw.lmo.ShortestPath(edges, 0, side**2 - 1), tol=TOLERANCE)
    scores = jnp.asarray(np.random.default_rng(0).normal(size=len(edges)))
    return jax.tree_util.Partial(lambda scores: layer.solve(scores)), scores


CASES = {
    "simplex_least_squares": of_class("simplex_least_squares", "b"),
    "d_optimal_design": of_class("d_optimal_design", "A"),
    "poisson": of_class("poisson", "y"),
    "k_sparse": of_class("k_sparse", "y"),
    "birkhoff": of_class("birkhoff", "Y"),
    "shortest_path": shortest_path,
    "l2_ball_least_squares": of_class("simplex_least_squares", "b", fw.lmo.L2Ball(1.0)),
    "nuclear": of_class("nuclear", "Y"),
    "spectraplex": of_class("spectraplex", "Y"),
}


def plain(numbers: Any, solve: Callable[[Any], fw.Solution], weights: Any) -> tuple:
    solution = solve(numbers)
    return solution.x, solution.status


@jax.grad
def of_value(numbers: Any, solve: Callable[[Any], fw.Solution], weights: Any) -> Any:
    return solve(numbers).value


@jax.grad
def through_x(numbers: Any, solve: Callable[[Any], fw.Solution], weights: Any) -> Any:
    return jnp.sum(weights * solve(numbers).x)


def row(name: str, solve: Callable[[Any], fw.Solution], numbers: Any) -> str:
    start = time.perf_counter()
    weights = np.random.default_rng(1).normal(size=jax.eval_shape(solve, numbers).x.shape)
    # As arguments, so that the compiler cannot work on the data in advance.
    inputs = numbers, solve, jnp.asarray(weights)
    with ThreadPoolExecutor() as pool:
        jobs = [
            pool.submit(jax.jit(f).lower(*inputs).compile) for f in (plain, of_value, through_x)
        ]
    programs, compiling = [job.result() for job in jobs], time.perf_counter() - start

    runs = [functools.partial(program, *inputs) for program in programs]
    (_, status), *gradients = (run() for run in runs)
    assert np.isfinite(gradients).all()
    # In turns, so that a drift in the machine's speed affects all three alike.
    turns = [[median_seconds(run, 0.1) for run in runs] for _ in range(5)]
    alone, value, x = np.median(turns, axis=0)
    return (
        f"| {name} | {fw.Status(int(status)).name} | {alone:.2g} | {value / alone:.1f} "
        f"| {x / alone:.1f} | {compiling:.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--small", action="store_true", help="a tenth of each size")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| problem | status | solve (s) | grad of value | grad through x | compile all (s) |")
    print("|---|---|---|---|---|---|")
    for name in options.names:
        print(row(name, *CASES[name](10 if options.small else 1)), flush=True)


if __name__ == "__main__":
    main()
