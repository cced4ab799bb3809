"""Complete a large matrix of low rank without forming it, and report the peak memory.

    python -m benchmarks.completion [--size 20000] [--entries 2000000] [--rank 5] [--repeats 3]

The radius is a share of the true nuclear norm. SciPy's sparse SVD judges the gap.
"""

import argparse
import resource
import statistics
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import coo_array
from scipy.sparse.linalg import svds

import jaxfw as fw


def squared_error(x: Array, seen: Array) -> Array:
    return jnp.sum((x - seen) ** 2) / 2


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=20_000)
    parser.add_argument("--entries", type=int, default=2_000_000)
    parser.add_argument("--rank", type=int, default=5)
    parser.add_argument("--share", type=float, default=0.9)
    parser.add_argument("--tol", type=float, default=1e-7)
    parser.add_argument("--max-steps", type=int, default=300)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    n, rng = options.size, np.random.default_rng(0)
    left, right = rng.normal(size=(2, n, options.rank)) / np.sqrt(n)
    core = np.linalg.qr(left, mode="r") @ np.linalg.qr(right, mode="r").T
    radius = options.share * np.linalg.norm(core, "nuc")

    def observe(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns = rng.integers(n, size=(2, count), dtype=np.int32)
        return (
            rows,
            columns,
            sum(u[rows] * v[columns] for u, v in zip(left.T, right.T, strict=True)),
        )

    rows, columns, seen = observe(options.entries)
    ball = fw.lmo.SampledNuclearBall(rows, columns, (n, n), radius)
    solve = jax.jit(
        lambda ball, seen: fw.minimize(
            squared_error,
            ball,
            jnp.zeros_like(seen),
            (seen,),
            tol=options.tol,
            max_steps=options.max_steps,
        )
    )
    started = time.perf_counter()
    compiled = solve.lower(ball, seen).compile()
    compile_time, times = time.perf_counter() - started, []
    for _ in range(options.repeats):
        solution = None  # or two solutions would count towards the peak
        started = time.perf_counter()
        solution = jax.block_until_ready(compiled(ball, seen))
        times.append(time.perf_counter() - started)

    *unseen, truth = observe(100_000)
    error = np.linalg.norm(ball.predict(solution, *unseen) - truth) / np.linalg.norm(truth)
    rank, peak = len(ball.factors(solution).values), peak_gigabytes()

    x = np.asarray(solution.x)
    gradient = coo_array((x - seen, (rows, columns)), shape=(n, n)).tocsr()
    norm = svds(gradient, k=rank, return_singular_vectors=False, rng=0).max()
    row = {
        "matrix": f"{n:,} × {n:,}",
        "entries": f"{options.entries:,}",
        "status": fw.Status(int(solution.status)).name,
        "steps": int(solution.steps),
        "gap": f"{float(solution.gap):.2e}",
        "judged gap": f"{(x - seen) @ x + radius * norm:.2e}",
        "rank": rank,
        "held-out error": f"{error:.1%}",
        "solve (s)": f"{statistics.median(times):.1f}",
        "compile (s)": f"{compile_time:.1f}",
        "peak memory (GB)": f"{peak:.2f}",
    }
    for cells in (row, ["---"] * len(row), row.values()):
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
