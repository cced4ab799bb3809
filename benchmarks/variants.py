"""The paper's experiment: every Frank-Wolfe variant on the eight problem classes.

    python -m benchmarks.variants [classes] [--hard] [--limit 1] [--scale 1]
    JAXFW_DATA=... python -m benchmarks.variants public

Each variant runs to a gap of 1e-7 or until the time limit. The table gives the seconds, or else the
gap that an independent judge finds at the limit. The plot goes to output/variants.png.
"""

import argparse
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfw as fw
from benchmarks import problems, public
from benchmarks.compare import default_call, judge_of
from benchmarks.timing import TOLERANCE, median_seconds, timed
from jaxfw import methods

VARIANTS = {
    "the default": None,
    "Frank-Wolfe": methods.FrankWolfe(),
    "lazy Frank-Wolfe": methods.FrankWolfe(lazy=True),
    "away": methods.Away(),
    "lazy away": methods.Away(lazy=True),
    "pairwise": methods.Pairwise(),
    "lazy pairwise": methods.Pairwise(lazy=True),
    "blended": methods.Blended(),
    "blended pairwise": methods.BlendedPairwise(),
    "lazy blended pairwise": methods.BlendedPairwise(lazy=True),
    "decomposition-invariant": methods.DecompositionInvariant(),
    "blended decomposition-invariant": methods.DecompositionInvariant(blended=True),
}
TITLES = {
    "simplex_least_squares": "least squares",
    "a_optimal_design": "A-design",
    "d_optimal_design": "D-design",
    "poisson": "Poisson",
    "k_sparse": "K-sparse",
    "birkhoff": "Birkhoff",
    "nuclear": "nuclear ball",
}


class Run(NamedTuple):
    seconds: float
    gap: float

    @property
    def solved(self) -> bool:
        return self.gap <= 1.001 * TOLERANCE

    def __str__(self) -> str:
        gap = f"{self.gap:.1g}".replace("e-0", "e-")
        return f"{self.seconds:.2g} s" if self.solved else f"gap {gap}"


Runs = dict[str, Run]


def public_problems(folder: Path) -> Iterator[tuple[str, Callable, Callable]]:
    def on_simplices(title: str, A: np.ndarray, b: np.ndarray) -> tuple[str, Callable, Callable]:
        def judge(x: np.ndarray) -> float:
            g = (A @ np.ravel(x)).reshape(b.shape) + b
            return np.sum(g * np.asarray(x)) - g.min(-1).sum()

        f, lmo = fw.Quadratic(jnp.asarray(A), jnp.asarray(b)), fw.lmo.Simplex(axis=-1)
        return title, functools.partial(fw.minimize, f, lmo, jnp.zeros(b.shape)), judge

    for name in ("DUAL1", "DUAL2"):
        yield on_simplices(name, *public.maros_meszaros(folder, name))
    yield on_simplices("video", *public.video(folder))
    for number in (1, 2):
        mean, covariance = public.portfolio(folder, number)
        yield on_simplices(f"port{number}", 2 * covariance, 0 * mean)


def measure(call: Callable[..., fw.Solution], judge: Callable, limit: float) -> Run:
    """One run under the clock. If it converges, its time is taken anew without that overhead."""
    solution = call(tol=TOLERANCE, max_steps=10**9, timeout=limit)
    if solution.status != fw.Status.CONVERGED:
        return Run(limit, judge(solution.x))
    solve = functools.partial(call, tol=TOLERANCE, max_steps=10**9)
    solution, _ = timed(solve)
    return Run(median_seconds(solve, 0.2), judge(solution.x))


def all_variants(call: Callable, judge: Callable, limit: float) -> Runs:
    runs = {}
    for label, method in VARIANTS.items():
        try:
            runs[label] = measure(functools.partial(call, method=method), judge, limit)
        except TypeError as error:
            if "needs an oracle with" not in str(error):
                raise
    jax.clear_caches()
    return runs


def print_table(results: dict[str, Runs]) -> None:
    print(f"| variant | {' | '.join(results)} |\n" + "|---" * (len(results) + 1) + "|")
    for label in VARIANTS:
        print(f"| {label} | {' | '.join(str(runs.get(label, '')) for runs in results.values())} |")


def plot(results: dict[str, Runs], limit: float, path: Path) -> None:
    import matplotlib.pyplot as plt

    columns = min(4, len(results))
    rows = -(-len(results) // columns)
    size = 2.4 + 1.8 * columns, 0.4 + 2.6 * rows
    figure, grid = plt.subplots(
        rows, columns, sharex=True, sharey=True, squeeze=False, figsize=size, layout="constrained"
    )
    for axes, (title, runs) in zip(grid.flat, results.items(), strict=False):
        for place, label in enumerate(VARIANTS):
            if run := runs.get(label):
                colour = "0.85" if not run.solved else "C1" if VARIANTS[label] is None else "C0"
                axes.barh(place, run.seconds, color=colour)
        axes.set(title=title, xscale="log", xlim=(limit / 2000, 1.5 * limit))
        axes.set(yticks=range(len(VARIANTS)), yticklabels=VARIANTS, ylim=(len(VARIANTS), -1))
    for axes in grid.flat[len(results) :]:
        axes.remove()
    figure.supxlabel(f"seconds to a gap of 1e-7; grey if not reached in {limit:g} s")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("classes", nargs="*", default=list(problems.SIZES))
    parser.add_argument("--hard", action="store_true")
    parser.add_argument("--limit", type=float, default=1.0, help="seconds for one solve")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies each n")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def chosen() -> Iterator[tuple[str, Callable, Callable]]:
        for name in options.classes:
            if name == "public":
                yield from public_problems(Path(os.environ["JAXFW_DATA"]))
                continue
            n = round(options.scale * problems.SIZES[name])
            instance = problems.make(name, n, hard=options.hard)
            yield TITLES.get(name, name), default_call(name, instance), judge_of(instance)

    results = {title: all_variants(*problem, options.limit) for title, *problem in chosen()}
    print_table(results)
    plot(results, options.limit, Path("output/variants.png"))


if __name__ == "__main__":
    main()
