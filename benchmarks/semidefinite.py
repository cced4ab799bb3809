"""The semidefinite relaxation of max-cut, beside CVXPY with SCS. A ratio is their time over ours.

python -m benchmarks.semidefinite [--size 400] [--seeds 2] [--accuracy 1e-3]

Every run starts from the NumPy matrix. An independent judge repairs each answer and bounds the
optimum from both sides; the error is the relative distance between those bounds. SCS gets the
loosest tolerance, in powers of ten, that passes, and is not charged for the tries before.
"""

import argparse

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxfw as fw
from benchmarks.jobs import max_cut_bounds, max_cut_matrix
from benchmarks.timing import median_seconds, timed

SCS_TOLERANCES = 100, 10, 1, 0.1, 0.01  # times the accuracy


def ours(L: np.ndarray, accuracy: float) -> jax.Array:
    # The judge rescales the diagonal, so an error in it counts only to second order.
    solution = fw.constrained.minimize(
        lambda X: -jnp.vdot(L, X),
        fw.lmo.Spectraplex(len(L)),
        np.eye(len(L)),
        constraints=[fw.constrained.Constraint(jnp.diag, 1, 1)],
        rtol=accuracy,
        violation_tol=accuracy**0.5,
    )
    return solution.check().x


def scs(L: np.ndarray, tolerance: float) -> np.ndarray:
    X = cp.Variable(L.shape, PSD=True)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(L, X))), [cp.diag(X) == 1])
    problem.solve("SCS", eps_abs=tolerance, eps_rel=tolerance)
    return X.value


def error(L: np.ndarray, X: np.ndarray | jax.Array) -> float:
    lower, upper = max_cut_bounds(L, np.asarray(X))
    return (upper - lower) / lower


def race(L: np.ndarray, accuracy: float) -> str:
    X, first_call = timed(lambda: ours(L, accuracy))
    assert error(L, X) <= accuracy, "the judge refuses jaxfw's answer"
    seconds = median_seconds(lambda: ours(L, accuracy), budget=2.0)
    for factor in SCS_TOLERANCES:
        Y, theirs = timed(lambda factor=factor: scs(L, factor * accuracy))
        if error(L, Y) <= accuracy:
            break
    return (
        f"{seconds:.2f} | {error(L, X):.0e} | {first_call:.1f} | {theirs:.2f} "
        f"| {error(L, Y):.0e} | {factor * accuracy:.0e} | {theirs / seconds:.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=400)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--accuracy", type=float, default=1e-3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print("| seed | jaxfw, s | error | first call, s | SCS, s | error | its tolerance | ratio |")
    print("|---" * 8 + "|")
    for seed in range(options.seeds):
        L = max_cut_matrix(np.random.default_rng(seed), options.size)
        print(f"| {seed} | {race(L, options.accuracy)} |", flush=True)


if __name__ == "__main__":
    main()
