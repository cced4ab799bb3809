"""Sparse, degenerate and open quadratic programs, in the manner of the Maros-Mészáros set.

python -m benchmarks.quadratic_programs [--seeds 1] [family ...]

Each is solved by the default call through `Polytope`, and judged by Clarabel's optimum.
"""

import argparse
from typing import NamedTuple

import clarabel
import jax
import numpy as np
import scipy.sparse as sp

import jaxfw as fw
from benchmarks.timing import timed

ACCURACY, SECONDS = 1e-6, 3.0


class Program(NamedTuple):
    """½xᵀPx + qᵀx, with the constraints of `linprog`."""

    P: sp.sparray
    q: np.ndarray
    A_ub: sp.sparray
    b_ub: np.ndarray
    A_eq: sp.sparray
    b_eq: np.ndarray
    bounds: np.ndarray


def _sparse(rng: np.random.Generator, rows: int, n: int, per_row: float) -> sp.csr_array:
    count = int(rows * per_row)
    places = np.arange(count) % max(rows, 1), rng.integers(n, size=count)
    return sp.csr_array((rng.normal(size=count), places), (rows, n))


def _planted(
    rng: np.random.Generator, P: sp.sparray, rows: tuple[int, int], free: float, spread: float
) -> Program:
    """Around a point and multipliers that are optimal. A third of the tight constraints are idle.

    `free` is the share of variables without bounds, and units range over 10^±spread.
    """
    n = P.shape[0]
    A_ub, A_eq = (_sparse(rng, count, n, 5) for count in rows)
    A_eq = sp.vstack([A_eq, A_eq[: len(range(0, rows[1], 20))]], "csr")  # redundant
    lower = np.where(rng.random(n) < free, -np.inf, 0)
    at_bound, tight = (lower == 0) & (rng.random(n) < 0.5), rng.random(rows[0]) < 0.5
    x = np.where(at_bound, 0, rng.exponential(size=n))

    def prices(active: np.ndarray) -> np.ndarray:
        return active * (rng.random(len(active)) < 2 / 3) * rng.exponential(size=len(active))

    q = prices(at_bound) - P @ x - prices(tight) @ A_ub + rng.normal(size=A_eq.shape[0]) @ A_eq
    b_ub, b_eq = A_ub @ x + ~tight * rng.exponential(size=rows[0]), A_eq @ x
    units = sp.diags_array(10 ** rng.uniform(-spread, spread, n))
    bounds = np.c_[lower, np.full(n, np.inf)]
    return Program(units @ P @ units, units @ q, A_ub @ units, b_ub, A_eq @ units, b_eq, bounds)


def nearly_linear(rng: np.random.Generator, n: int) -> Program:
    """A degenerate linear program over x ≥ 0 in raw units, with curvature in a few variables."""
    root = sp.hstack([_sparse(rng, n // 10, n // 8, 4), sp.csr_array((n // 10, n - n // 8))])
    return _planted(rng, root.T @ root, (n // 4, n // 3), free=0.02, spread=2)


def banded(rng: np.random.Generator, n: int) -> Program:
    """Strictly convex, with inequalities over x ≥ 0."""
    P = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return _planted(rng, P, (2 * n // 3, 0), free=0, spread=0)


def equations(rng: np.random.Generator, n: int) -> Program:
    """Free variables, equations alone, and a singular Hessian."""
    root = _sparse(rng, 2 * n // 3, n, 3)
    return _planted(rng, root.T @ root, (0, 3 * n // 5), free=1, spread=1)


def many_rows(rng: np.random.Generator, n: int) -> Program:
    """A few free variables under n inequalities."""
    root = sp.csr_array(rng.normal(size=(10, 10)) * np.logspace(0, 3, 10))
    return _planted(rng, root.T @ root, (n, 1), free=1, spread=0)


def margin(rng: np.random.Generator, n: int) -> Program:
    """½‖w‖² − t, with t below n/7 linear functions of w: the dual of a problem on a simplex."""
    rows, curved = n // 7, np.r_[np.ones(n - 1), 0]
    A_ub = sp.hstack([_sparse(rng, rows, n - 1, n / 6), np.ones((rows, 1))], "csr")
    free = np.tile([-np.inf, np.inf], (n, 1))
    none = sp.csr_array((0, n)), np.zeros(0)
    return Program(sp.diags_array(curved), curved - 1, A_ub, rng.random(rows), *none, free)


def boxed(rng: np.random.Generator, n: int) -> Program:
    """Sparse equations in a box, and a Hessian of sums of three entries with rising weights."""
    sums, A_eq = abs(_sparse(rng, n, n, 3)).sign(), abs(_sparse(rng, n // 2, n, 3)).ceil()
    P = sums.T @ sp.diags_array(1.0 + np.arange(n)) @ sums
    none = sp.csr_array((0, n)), np.zeros(0)
    return Program(P, np.zeros(n), *none, A_eq, A_eq.sum(1), np.tile([0.1, 10], (n, 1)))


FAMILIES = (nearly_linear, banded, equations, many_rows, margin, boxed)


def optimum(program: Program) -> float:
    P, q, A_ub, b_ub, A_eq, b_eq, bounds = program
    sides, identity = np.r_[-bounds[:, 0], bounds[:, 1]], sp.eye_array(len(q))
    of_bounds = sp.vstack([-identity, identity], "csr")[np.isfinite(sides)]
    A, b = sp.vstack([A_eq, A_ub, of_bounds], "csc"), np.r_[b_eq, b_ub, sides[np.isfinite(sides)]]
    cones = [clarabel.ZeroConeT(len(b_eq)), clarabel.NonnegativeConeT(len(b) - len(b_eq))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_rel, settings.tol_feas = False, 1e-10, 1e-10
    return (
        clarabel.DefaultSolver(sp.triu(P, format="csc"), q, A, b, cones, settings).solve().obj_val
    )


def solve(program: Program, timeout: float) -> fw.Solution:
    """Only HiGHS needs the time limit, with which a polytope in JAX would compile far longer."""
    P, q, *constraints = program
    region = fw.lmo.Polytope(*constraints)
    limit = None if region.project else timeout
    return fw.minimize(fw.Quadratic(P.toarray(), q), region, 0 * q, timeout=limit)


def errors(program: Program, x: np.ndarray) -> tuple[float, float]:
    """The relative error of the value, and the largest violation relative to its row's terms."""
    P, q, A_ub, b_ub, A_eq, b_eq, bounds = program
    best, rows = optimum(program), sp.vstack([A_ub, A_eq])
    excess = np.r_[A_ub @ x - b_ub, abs(A_eq @ x - b_eq)] / (1 + abs(rows) @ abs(x))
    outside = np.r_[excess, bounds[:, 0] - x, x - bounds[:, 1], 0].max()
    return abs(x @ P @ x / 2 + q @ x - best) / abs(best), outside


def main() -> None:
    names = [family.__name__ for family in FAMILIES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--sizes", type=int, nargs="+", default=[30, 300, 1000])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print("| family | variables | rows | status | seconds | relative error |\n" + "|---" * 6 + "|")
    solved = []
    for family in (family for family in FAMILIES if family.__name__ in options.families):
        for n in options.sizes:
            for seed in range(options.seeds):
                program = family(np.random.default_rng(seed), n)
                solve(program, timeout=0.0)
                solution, seconds = timed(lambda p=program: solve(p, timeout=2 * SECONDS))
                error, violation = errors(program, np.asarray(solution.x))
                status = fw.Status(int(solution.status))
                is_right = max(error, violation) <= ACCURACY
                assert is_right or status != fw.Status.CONVERGED, (family, n, error, violation)
                solved.append(is_right and status == fw.Status.CONVERGED and seconds <= SECONDS)
                size = f"{len(program.q)} | {len(program.b_ub) + len(program.b_eq)}"
                figures = f"{status.name} | {seconds:.2g} | {error:.0e}"
                print(f"| {family.__name__} | {size} | {figures} |", flush=True)
    print(f"\n{sum(solved)} of {len(solved)} solved to {ACCURACY:g} within {SECONDS:g} s.")


if __name__ == "__main__":
    main()
