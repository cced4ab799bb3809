"""The cost of a gradient through a solve, in units of the solve. The target is at most 3.

    python -m benchmarks.derivatives [--small] [name ...]

Each gradient is by the problem's data, and its time includes the solve.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfw as fw
from benchmarks import baseline, problems

TOLERANCE = 1e-7

# For each class: its size, its region, and the entry of its data to differentiate by.
CLASSES: dict[str, tuple[int, Callable[[dict], Any], str]] = {
    "simplex_least_squares": (1000, lambda data: fw.lmo.Simplex(), "b"),
    "d_optimal_design": (1000, lambda data: fw.lmo.Simplex(), "A"),
    "poisson": (500, lambda data: fw.lmo.Box(-data["bound"], data["bound"]), "y"),
    "k_sparse": (10_000, lambda data: fw.lmo.KSparse(data["k"]), "y"),
    "birkhoff": (100, lambda data: fw.lmo.Birkhoff(), "Y"),
    "nuclear": (500, lambda data: fw.lmo.NuclearBall(data["radius"]), "Y"),
    "spectraplex": (500, lambda data: fw.lmo.Spectraplex(data["radius"]), "Y"),
}


def of_class(name: str, shrink: int) -> tuple[Callable[[Any], fw.Solution], Any]:
    n, region, entry = CLASSES[name]
    instance = problems.make(name, n // shrink)
    fun, args, x0 = baseline.problem(name, instance)
    lmo, data = region(instance.data), dict(zip(instance.data, args, strict=True))

    def solve(numbers: Any) -> fw.Solution:
        return fw.minimize(fun, lmo, x0, tuple((data | {entry: numbers}).values()), tol=TOLERANCE)

    return solve, data[entry]


def shortest_path(shrink: int) -> tuple[Callable[[Any], fw.Solution], Any]:
    """A region without a projection, whose optimal face is found by oracle calls."""
    side = max(3, 12 // shrink)
    cells = np.arange(side**2).reshape(side, side)
    edges = np.concatenate([np.c_[c[:-1].ravel(), c[1:].ravel()] for c in (cells, cells.T)])
    layer = fw.layers.RegularizedArgmax(fw.lmo.ShortestPath(edges, 0, side**2 - 1), tol=TOLERANCE)
    return layer.solve, jnp.asarray(np.random.default_rng(0).normal(size=len(edges)))


def measure(function: Callable[[Any], Any], numbers: Any) -> tuple[float, float]:
    """Seconds to compile, and the median of warm runs."""
    start = time.perf_counter()
    compiled = jax.jit(function).lower(numbers).compile()
    compiling, runs = time.perf_counter() - start, []
    while len(runs) < 4 or (sum(runs) < 1 and len(runs) < 100):
        start = time.perf_counter()
        result = compiled(numbers).block_until_ready()
        runs.append(time.perf_counter() - start)
    assert np.isfinite(result).all()
    return compiling, statistics.median(runs[1:])


def row(name: str, solve: Callable[[Any], fw.Solution], numbers: Any) -> str:
    solution = solve(numbers)
    weights = np.random.default_rng(1).normal(size=solution.x.shape)
    (compile_plain, plain), (_, of_value), (compile_x, of_x) = (
        measure(function, numbers)
        for function in (
            lambda numbers: solve(numbers).x,
            jax.grad(lambda numbers: solve(numbers).value),
            jax.grad(lambda numbers: jnp.sum(weights * solve(numbers).x)),
        )
    )
    return (
        f"| {name} | {fw.Status(int(solution.status)).name} | {plain:.2g} | {of_value / plain:.1f} "
        f"| {of_x / plain:.1f} | {compile_plain:.1f}, {compile_x:.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*CLASSES, "shortest_path"])
    parser.add_argument("--small", action="store_true", help="a tenth of each size")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    shrink = 10 if options.small else 1
    print("| problem | status | solve (s) | grad of value | grad through x | compile both (s) |")
    print("|---|---|---|---|---|---|")
    for name in options.names:
        case = shortest_path(shrink) if name == "shortest_path" else of_class(name, shrink)
        print(row(name, *case), flush=True)


if __name__ == "__main__":
    main()
