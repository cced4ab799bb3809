"""Wide problems and a batch of small ones, beside their rivals. A ratio is their time over ours.

python -m benchmarks.wide [--seeds 3] [job ...]

Every run starts from the instance's NumPy data, and its answer passes an independent judge.
"""

import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxfw as fw
from benchmarks import jobs, wolfe
from benchmarks.problems import Instance
from benchmarks.races import Race, loosest, parse, print_races, require_solved
from benchmarks.timing import timed
from jaxfw.applications import design


def lasso(instance: Instance, tol: float = 1e-7) -> jax.Array:
    X, y, radius = instance.data.values()
    f = fw.Composite(lambda fit: jnp.mean((fit - y) ** 2) / 2, X)
    return fw.minimize(f, fw.lmo.L1Ball(radius), np.zeros(X.shape[1]), tol=tol).x


def wide_lasso(seed: int, tol: float = 1e-7) -> Race:
    """celer gets the matching penalty, and its loosest tolerance that passes the judge."""
    import celer

    instance = jobs.make("wide_lasso", seed)
    require_solved(instance, lasso(instance, tol), tol)
    penalty = np.abs(instance.gradient(np.asarray(lasso(instance, 1e-12)))).max()

    def theirs(own_tol: float) -> np.ndarray:
        model = celer.Lasso(penalty, tol=own_tol, fit_intercept=False)
        return model.fit(instance.data["X"], instance.data["y"]).coef_

    own_tol = loosest(instance, theirs, tol, range(3, 15))
    return Race(lambda: lasso(instance, tol), lambda: theirs(own_tol))


def ellipsoid(seed: int, tol: float = 1e-6) -> Race:
    instance = jobs.make("ellipsoid", seed)
    Q = instance.data["Q"]
    require_solved(instance, design.approximate(Q, tol=tol).x, tol)
    return Race(lambda: design.approximate(Q, tol=tol).x, lambda: wolfe.d_optimal(Q, tol), 1)


@jax.jit
@jax.vmap
def controls(X: jax.Array, y: jax.Array) -> jax.Array:
    x0 = jnp.full(X.shape[1], 1 / X.shape[1])
    return fw.minimize(lambda w: jnp.mean((X @ w - y) ** 2), fw.lmo.Simplex(), x0, tol=1e-6).x


def placebos(seed: int) -> Race:
    """SLSQP gets exact gradients, and runs until its value settles. It is not held to the gap."""
    instances = jobs.placebos(np.random.default_rng(seed))
    X, y = (np.stack([instance.data[name] for instance in instances]) for name in "Xy")
    for instance, x in zip(instances, controls(X, y), strict=True):
        require_solved(instance, x, 1e-6)
    n = X.shape[-1]
    options = {
        "method": "SLSQP",
        "bounds": [(0, None)] * n,
        "constraints": scipy.optimize.LinearConstraint(np.ones(n), 1, 1),
        "options": {"ftol": 1e-12, "maxiter": 1000},
    }

    def theirs() -> list[np.ndarray]:
        x0 = np.full(n, 1 / n)
        return [
            scipy.optimize.minimize(i.value, x0, jac=i.gradient, **options).x for i in instances
        ]

    return Race(lambda: controls(X, y), theirs, 3)


RACES = {
    wide_lasso: "celer",
    ellipsoid: "away steps in NumPy",
    placebos: "SLSQP in a loop",
}


def print_growth() -> None:
    """The peak memory is that of the whole process so far, with the instance and the compiler."""
    print("| columns | nonzeros | seconds | nanoseconds a nonzero | peak GB |\n" + "|---" * 5 + "|")
    for n in (250_000, 1_000_000):
        instance = jobs.make("wide_lasso", n=n)
        require_solved(instance, lasso(instance), 1e-7)
        seconds = np.median([timed(lambda i=instance: lasso(i))[1] for _ in range(3)])
        entries, peak = instance.data["X"].nnz, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        figures = f"{seconds:.2g} | {1e9 * seconds / entries:.0f} | {gigabytes:.2g}"
        print(f"| {n:,} | {entries:,} | {figures} |", flush=True)


def main() -> None:
    options = parse(__doc__, RACES, "million")
    if "million" in options.jobs:  # first, so that the peak memory is its own
        print_growth()
        print()
    if set(options.jobs) - {"million"}:
        print_races(RACES, options)


if __name__ == "__main__":
    main()
