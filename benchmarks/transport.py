"""Transport plans and permutations, beside POT and SciPy. A ratio is their time over ours.

python -m benchmarks.transport [--seeds 3] [job ...]

Every run starts from the instance's NumPy data, and an independent judge gives its value.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import ot
import scipy.optimize

import jaxfw as fw
from benchmarks import jobs
from benchmarks.timing import in_turns
from jaxfw.applications import graph_matching, transport


class Race(NamedTuple):
    ours: Callable
    theirs: Callable
    value: Callable
    rounds: int = 5


def smooth_cost(T: jax.Array, M: jax.Array, strength: float) -> jax.Array:
    return jnp.vdot(M + strength / 2 * T, T)


def sparse_transport(seed: int, tol: float = 1e-7) -> Race:
    """POT has its defaults. It is not held to the gap or the masses, so its value may be low."""
    instance = jobs.make("sparse_transport", seed)
    a, b, M, strength = instance.data.values()

    def ours() -> jax.Array:
        plans = fw.lmo.Transport(a, b)
        return fw.minimize(smooth_cost, plans, np.outer(a, b), (M, strength), tol=tol).x

    plan = np.asarray(ours())
    slopes = instance.gradient(plan)
    assert np.vdot(slopes, plan) - instance.linear_minimum(slopes) <= tol
    assert instance.violation(plan) <= 1e-12
    return Race(ours, lambda: ot.smooth.smooth_ot_dual(a, b, M, strength), instance.value)


def gromov(seed: int) -> Race:
    instance = jobs.make("gromov", seed)
    a, b, C, D = instance.data.values()
    assert instance.violation(np.asarray(transport.gromov_wasserstein(C, D, a, b).x)) <= 1e-12
    return Race(
        lambda: transport.gromov_wasserstein(C, D, a, b).x,
        lambda: ot.gromov.gromov_wasserstein(C, D, a, b),
        instance.value,
    )


def assignment(seed: int, restarts: int = 100) -> Race:
    """Each side keeps the best of its random starts."""
    A, B = jobs.facilities(np.random.default_rng(seed))

    def ours() -> jax.Array:
        key = jax.random.key(seed)
        return graph_matching.quadratic_assignment(A, B, restarts=restarts, key=key).permutation

    def theirs() -> np.ndarray:
        options = {"P0": "randomized", "rng": np.random.default_rng(seed)}
        runs = (scipy.optimize.quadratic_assignment(A, B, options=options) for _ in range(restarts))
        return min(runs, key=lambda run: run.fun).col_ind

    assert sorted(ours().tolist()) == list(range(len(A)))
    return Race(ours, theirs, lambda p: np.sum(A * B[p][:, p]), 3)


RACES = {
    sparse_transport: "POT's smooth_ot_dual",
    gromov: "POT's gromov_wasserstein",
    assignment: "SciPy's quadratic_assignment",
}


def print_row(job: Callable[[int], Race], seeds: int) -> None:
    races = [job(seed) for seed in range(seeds)]
    excess = [r.value(np.asarray(r.ours())) / r.value(r.theirs()) - 1 for r in races]
    times = [in_turns({"ours": r.ours, "theirs": r.theirs}, r.rounds) for r in races]
    ours, theirs = (np.array([t[who] for t in times]) for who in ("ours", "theirs"))
    cells = [job.__name__, RACES[job], f"{np.median(ours):.2g}", f"{np.median(theirs):.2g}"]
    cells.append(", ".join(f"{ratio:.3g}" for ratio in theirs / ours))
    cells.append(", ".join(f"{share:+.2%}" for share in excess))
    print("| " + " | ".join(cells) + " |", flush=True)


def main() -> None:
    names = [job.__name__ for job in RACES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(names):
        parser.error(f"unknown jobs: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)

    columns = "job | rival | jaxfw, seconds | rival, seconds | ratio by seed | excess of our value"
    print(f"| {columns} |\n" + "|---" * 6 + "|")
    for job in RACES:
        if job.__name__ in options.jobs:
            print_row(job, options.seeds)


if __name__ == "__main__":
    main()
