"""What each option of the active-set methods gains, and what a step costs.

    python -m benchmarks.options [laziness caching corrections symmetry overhead] [--cpu]

Each option runs on a problem that suits it, against blended pairwise steps without it. Times are
medians of warm runs, and both runs must reach the same judged gap.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

import jaxfw as fw
from benchmarks.problems import make
from jaxfw.methods import BlendedPairwise

MAX_STEPS = 1_000_000
Row = tuple[str, str, str, str, str]


class Timer:
    def __init__(self, clock: Callable[[], float], repeats: int) -> None:
        self.clock, self.repeats = clock, repeats

    def once(self, run: Callable[[], Any]) -> tuple[Any, float]:
        start = self.clock()
        result = jax.block_until_ready(run())
        return result, self.clock() - start

    def warm(self, run: Callable[[], Any]) -> float:
        return statistics.median(self.once(run)[1] for _ in range(self.repeats))

    def solve(
        self, judge: Callable, *problem: Any, tol: float, **options: Any
    ) -> tuple[Any, float]:
        """The state at the end of a solve whose gap the judge confirms, and its warm time."""

        def run(max_steps: int = MAX_STEPS) -> fw.Solution:
            return fw.minimize(*problem, tol=tol, max_steps=max_steps, **options)

        run(max_steps=1)
        runs = [self.once(run) for _ in range(self.repeats)]
        solution = runs[0][0].check()
        assert judge(solution.x) <= 1.001 * tol
        return solution.state, statistics.median(seconds for _, seconds in runs)


def speedup(option: str, problem: str, without: tuple, with_it: tuple) -> Row:
    cells = (f"{seconds:.3g} s, {state.steps:,} steps" for state, seconds in (without, with_it))
    return option, problem, *cells, f"{without[1] / with_it[1]:.1f}× faster (target 2)"


def least_squares(n: int) -> tuple[Callable, tuple]:
    """The judge of the hard simplex instance, and that instance as a `Quadratic`."""
    instance = make("simplex_least_squares", n, hard=True)
    A, b = instance.data["A"], instance.data["b"]
    f = fw.Quadratic(jnp.asarray(2 * A.T @ A / n), jnp.asarray(2 * A.T @ b / n))
    return instance.gap, (f, fw.lmo.Simplex(), jnp.zeros(n))


def laziness(timer: Timer) -> Iterator[Row]:
    n = 15
    instance = make("birkhoff", n, hard=True)
    margins = np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))]
    lmo = fw.lmo.Polytope(A_eq=margins, b_eq=np.ones(2 * n), bounds=(0, 1))
    f = fw.Quadratic(2 / n**2, -2 * instance.data["Y"].ravel() / n**2)

    def judge(x: np.ndarray) -> float:
        return instance.gap(x.reshape(n, n))

    (plain, slow), (lazy, fast) = (
        timer.solve(judge, f, lmo, jnp.zeros(n * n), tol=1e-9, method=BlendedPairwise(lazy=flag))
        for flag in (False, True)
    )
    yield (
        "`lazy=True`",
        f"Birkhoff as a linear program, n = {n}",
        f"{plain.oracle_calls:,} oracle calls, {slow:.3g} s",
        f"{lazy.oracle_calls:,} oracle calls, {fast:.3g} s",
        f"{plain.oracle_calls / lazy.oracle_calls:.1f}× fewer (target 5)",
    )


def caching(timer: Timer) -> Iterator[Row]:
    judge, problem = least_squares(1000)
    runs = (
        timer.solve(judge, *problem, tol=1e-4, method=BlendedPairwise(lazy=True, caching=flag))
        for flag in (False, True)
    )
    yield speedup("caching", "hard simplex least squares, n = 1,000, lazy, gap 1e-4", *runs)


def corrections(timer: Timer) -> Iterator[Row]:
    judge, problem = least_squares(200)
    plain = timer.solve(judge, *problem, tol=1e-9, method=BlendedPairwise())
    for form in ("lp", "wolfe"):
        corrected = timer.solve(judge, *problem, tol=1e-9, method=BlendedPairwise(correction=form))
        name = "hard simplex least squares, n = 200, gap 1e-9"
        yield speedup(f'`correction="{form}"`', name, plain, corrected)


def symmetry(timer: Timer) -> Iterator[Row]:
    """Project a matrix of constant blocks: rows, or columns, of one group can trade places."""
    n, groups = 20, 5
    group = np.arange(n) % groups
    orbits = groups * group[:, None] + group[None]
    target = (np.random.default_rng(0).random(groups**2) * 4 / n)[orbits]
    lmo = fw.lmo.Subspace.from_orbits(fw.lmo.Birkhoff(), orbits)

    def f(X: jax.Array) -> jax.Array:
        return jnp.sum((X - target) ** 2)

    def judge(X: np.ndarray) -> float:
        grad = 2 * (np.asarray(X) - target)
        return np.vdot(grad, X) - grad[linear_sum_assignment(grad)].sum()

    options = {"tol": 1e-7, "method": BlendedPairwise()}
    full = timer.solve(judge, f, fw.lmo.Birkhoff(), jnp.zeros((n, n)), **options)
    reduced = timer.solve(
        lambda y: judge(lmo.inflate(y)),
        lambda y: f(lmo.inflate(y)),
        lmo,
        jnp.zeros(groups**2),
        **options,
    )
    yield speedup("`Subspace`", f"Birkhoff, n = {n} in {groups} groups, gap 1e-7", full, reduced)


def overhead(timer: Timer) -> Iterator[Row]:
    n, steps = 1000, 500
    data = make("simplex_least_squares", n, hard=True).data
    args, x0, lmo = (jnp.asarray(data["A"]), jnp.asarray(data["b"])), jnp.zeros(n), fw.lmo.Simplex()
    problem = "simplex least squares, n = 1,000"

    def f(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.sum((A @ x + b) ** 2) / n

    def solve(max_steps: int = steps) -> fw.Solution:
        return fw.minimize(f, lmo, x0, args, method=BlendedPairwise(), tol=0, max_steps=max_steps)

    @jax.jit
    def gradients(count: int, *args: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, count, lambda _, x: x - 1e-3 * jax.grad(f)(x, *args), x0)

    _, first = timer.once(lambda: solve(1))
    count = int(solve().state.gradient_calls)
    gradients(1, *args)
    alone, whole = timer.warm(lambda: gradients(count, *args)), timer.warm(solve)
    yield (
        "cost of a step",
        problem,
        f"{alone / steps * 1e6:.0f} µs for its {count / steps:.1f} gradients",
        f"{whole / steps * 1e6:.0f} µs",
        f"{whole / alone:.2f}× (at most 1.5)",
    )
    yield "first solve", problem, "", "", f"{first:.1f} s to compile (under 3)"

    n = 100_000
    solver = fw.Solver(fw.Quadratic(1.0), lmo, method=BlendedPairwise(capacity=1000))
    leaves = jax.tree.leaves(jax.eval_shape(solver.init, jnp.zeros(n)))
    vectors = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) / (8 * n)
    problem = "simplex, n = 100,000, capacity 1,000"
    yield "size of the state", problem, "", "", f"{vectors:.1f} vectors (at most 12)"


SECTIONS = {f.__name__: f for f in (overhead, laziness, caching, corrections, symmetry)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; there are {', '.join(SECTIONS)}")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    timer = Timer(time.process_time if options.cpu else time.perf_counter, options.repeats)

    print("| option | problem | without | with | result |\n|---|---|---|---|---|")
    for name in options.sections or SECTIONS:
        for row in SECTIONS[name](timer):
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
