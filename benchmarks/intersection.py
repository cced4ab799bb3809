"""The augmented Lagrangian against ALM and split conditional gradient, each with its own defaults.

    python -m benchmarks.intersection [--size 100] [--repeats 5] [--tol 1e-6]

Each problem has an exact answer that owes nothing to jaxfw; the error is the largest in any entry.
"""

import argparse
import statistics
import time

import jax
import numpy as np
from scipy.optimize import brentq

import jaxfw as fw

METHODS = [
    fw.intersection.AugmentedLagrangian(),
    fw.intersection.AlternatingLinear(),
    fw.intersection.SplitConditionalGradient(),
]


def half_squared_distance(x, target):
    return ((x - target) ** 2).sum() / 2


def root(function, low, high):
    return brentq(function, low, high, xtol=1e-15)


def capped_simplex(n, rng):
    target, cap = rng.normal(size=n) * 4 / n, 4 / n
    shift = root(lambda s: np.clip(target - s, 0, cap).sum() - 1, target.min() - 1, target.max())
    return [fw.lmo.Simplex(), fw.lmo.Box(0.0, cap)], target, np.clip(target - shift, 0, cap)


def ball_and_box(n, rng):
    target, cap = rng.normal(size=n), 1.3 / np.sqrt(n)
    scale = root(lambda s: np.linalg.norm(np.clip(s * target, -cap, cap)) - 1, 0, 1)
    return [fw.lmo.L2Ball(), fw.lmo.Box(-cap, cap)], target, np.clip(scale * target, -cap, cap)


PROBLEMS = {"simplex ∩ box": capped_simplex, "ℓ2 ball ∩ box": ball_and_box}


def timed(lmos, target, method, tol):
    start = time.perf_counter()
    solution = fw.intersection.minimize(
        half_squared_distance, lmos, 0 * target, (target,), method=method, tol=tol, distance_tol=tol
    )
    jax.block_until_ready(solution)
    return time.perf_counter() - start, solution


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--tol", type=float, default=1e-6)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    columns = "problem method status rounds gradients distance error seconds ratio compile"
    print("|", columns.replace(" ", " | "), "|\n" + "|---" * 10 + "|")
    for name, make in PROBLEMS.items():
        lmos, target, exact = make(options.size, np.random.default_rng(0))
        medians = []
        for method in METHODS:
            cold, solution = timed(lmos, target, method, options.tol)
            warm = [timed(lmos, target, method, options.tol)[0] for _ in range(options.repeats)]
            medians.append(statistics.median(warm))
            print(
                f"| {name} | {type(method).__name__} | {fw.Status(int(solution.status)).name} "
                f"| {solution.steps} | {solution.state.gradient_calls} | {solution.distance:.1e} "
                f"| {np.abs(solution.x - exact).max():.1e} | {medians[-1]:.3g} "
                f"| {medians[-1] / medians[0]:.1f}× | {cold - medians[-1]:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
