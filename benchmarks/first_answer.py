"""What a plain call costs in a new process, beside an earlier release and jaxopt.

    python -m benchmarks.first_answer [--release 81ed8f6] [--repeats 3]

The problem is simplex least squares, to a gap of 1e-7. The clock starts once JAX is running, before
the solver's import, and there is no persistent cache. It needs a clone, to unpack the release from.
"""

import argparse
import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import problems
from benchmarks.timing import TOLERANCE, median_seconds, timed

ROOT = Path(__file__).parents[1]
N = problems.SIZES["simplex_least_squares"]
ROWS = {
    "easy": "first answer, easy form",
    "hard": "first answer, hard form",
    "closure": "a new closure over new data",
    "warm": "the same call again",
    "no step": "a call that takes no step",
    "trace": "one trace of the objective",
}


def closure_over(instance: problems.Instance) -> Callable[[jax.Array], jax.Array]:
    A, b = jax.block_until_ready(jax.device_put((instance.data["A"], instance.data["b"])))
    return lambda x: jnp.sum((A @ x + b) ** 2) / N


def by_jaxfw(fun: Callable, x0: np.ndarray, **options: Any) -> jax.Array:
    import jaxfw as fw

    return fw.minimize(fun, fw.lmo.Simplex(), x0, tol=TOLERANCE, **options).x


def by_jaxopt(fun: Callable, x0: np.ndarray) -> jax.Array:
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    project = jaxopt.projection.projection_simplex
    return jaxopt.ProjectedGradient(fun, project, tol=TOLERANCE / 10).run(x0, 1.0).params


def measure_here(solver: str, form: str) -> dict[str, float]:
    """Seconds, in a process that has not yet imported the solver."""
    jax.config.update("jax_enable_x64", True)
    solve, x0 = by_jaxopt if solver == "jaxopt" else by_jaxfw, np.full(N, 1 / N)

    def answer(seed: int) -> tuple[float, Callable]:
        instance = problems.make("simplex_least_squares", N, seed, form == "hard")
        fun = closure_over(instance)
        x, seconds = timed(lambda: solve(fun, x0))
        return seconds if instance.gap(x) <= 1.001 * TOLERANCE else np.inf, fun

    first, fun = answer(0)
    if form == "hard":
        return {form: first}
    found = {form: first, "closure": answer(1)[0], "warm": median_seconds(lambda: solve(fun, x0))}
    if solver != "jaxopt":
        found["no step"] = median_seconds(lambda: solve(fun, x0, max_steps=0))
        found["trace"] = median_seconds(lambda: jax.make_jaxpr(lambda x: fun(x))(x0).consts)
    return found


def measure_in_new_process(solver: str, form: str, package: Path) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-P", "-m", __spec__.name, "--here", solver, form]
    return json.loads(subprocess.check_output(command, env=environment))


def unpack(release: str, folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", release, "jaxfw"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="81ed8f6")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--here", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(json.dumps(measure_here(*options.here)))
        return

    with tempfile.TemporaryDirectory() as folder:
        unpack(options.release, Path(folder))
        packages = {"jaxfw": ROOT, options.release: Path(folder), "jaxopt": ROOT}
        for package in packages.values():  # an installed package has its bytecode
            compileall.compile_dir(package / "jaxfw", quiet=1)
        runs: dict[str, list[dict]] = {solver: [] for solver in packages}
        for _ in range(options.repeats):  # in turns, because a machine's speed drifts
            for solver, package in packages.items():
                easy, hard = (measure_in_new_process(solver, f, package) for f in ("easy", "hard"))
                runs[solver].append(easy | hard)

    print(f"| seconds | {' | '.join(runs)} | {options.release} over jaxfw |\n{'|---' * 5}|")
    for row, title in ROWS.items():
        times = [statistics.median(run.get(row, np.nan) for run in each) for each in runs.values()]
        cells = ["" if np.isnan(t) else f"{t:.3g}" if t < np.inf else "not reached" for t in times]
        print(f"| {title} | {' | '.join(cells)} | {times[1] / times[0]:.3g} |")


if __name__ == "__main__":
    main()
