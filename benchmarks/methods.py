"""Every applicable method on each problem class, or on the public problems.

    python -m benchmarks.methods [classes] [--hard] [--limit 2] [--scale 1]
    JAXFW_DATA=... python -m benchmarks.methods public

Each method runs to a gap of 1e-7 or until the time limit; the gap shown is the judge's.
"""

import argparse
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxfw as fw
from benchmarks import problems, public
from benchmarks.compare import default_call, judge_of
from benchmarks.timing import TOLERANCE, in_turns, timed
from jaxfw import methods

METHODS = {
    "default": None,
    "FrankWolfe": methods.FrankWolfe(),
    "Away": methods.Away(),
    "Pairwise": methods.Pairwise(),
    "BlendedPairwise": methods.BlendedPairwise(),
    "BlendedPairwise, lazy": methods.BlendedPairwise(lazy=True),
    "Blended": methods.Blended(),
    "DecompositionInvariant": methods.DecompositionInvariant(),
    "DecompositionInvariant, blended": methods.DecompositionInvariant(blended=True),
}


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


def longest_run(call: Callable[..., fw.Solution], limit: float) -> tuple[Callable, float, float]:
    """The longest run within the limit, its time, and the time to compile."""
    _, compiling = timed(lambda: call(max_steps=0))
    steps = 4
    while True:
        solve = functools.partial(call, max_steps=steps)
        solution, seconds = timed(solve)
        if solution.status != fw.Status.MAX_STEPS or seconds > limit / 2:
            return solve, seconds, compiling
        steps = int(steps * min(16, limit / seconds))


def report(title: str, call: Callable, judge: Callable, limit: float) -> None:
    runs, times, compiling = {}, {}, {}
    for label, method in METHODS.items():
        try:
            runs[label], times[label], compiling[label] = longest_run(
                functools.partial(call, method=method, tol=TOLERANCE), limit
            )
        except TypeError as error:
            if "needs an oracle with" not in str(error):
                raise
    times |= in_turns({label: runs[label] for label in runs if times[label] < 0.1}, rounds=5)

    for label, run in runs.items():
        solution = run()
        state = solution.state
        cells = [
            title,
            f"{solution.method} (default)" if label == "default" else label,
            f"{times[label]:.2g}",
            f"{state.steps:,}",
            f"{state.oracle_calls:,}",
            "" if state.active_set is None else f"{state.active_set.size:,}",
            f"{judge(solution.x):.1e}",
            f"{compiling[label]:.1f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
    jax.clear_caches()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("classes", nargs="*", default=list(problems.SIZES))
    parser.add_argument("--hard", action="store_true")
    parser.add_argument("--limit", type=float, default=2.0, help="seconds for one solve")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies each n")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print("| problem | method | seconds | steps | oracle calls | atoms | gap | compiling |")
    print("|---" * 8 + "|")
    for name in options.classes:
        if name == "public":
            for problem in public_problems(Path(os.environ["JAXFW_DATA"])):
                report(*problem, options.limit)
        else:
            n = round(options.scale * problems.SIZES[name])
            instance = problems.make(name, n, hard=options.hard)
            report(name, default_call(name, instance), judge_of(instance), options.limit)


if __name__ == "__main__":
    main()
