"""Boxes with a few rows, beside their rivals. A ratio is their time over ours.

python -m benchmarks.rows [--seeds 3] [job ...]

Every run starts from the instance's NumPy data, and its answer passes an independent judge.
"""

from collections.abc import Callable

import jax
import numpy as np

import jaxfw as fw
from benchmarks import jobs
from benchmarks.problems import Instance
from benchmarks.races import Race, loosest, parse, print_races, require_solved


def solve(instance: Instance, tol: float) -> jax.Array:
    P, q, region = instance.data.values()
    return fw.minimize(fw.Quadratic(P, q), fw.lmo.Polytope(**region), np.zeros(len(q)), tol=tol).x


def race(instance: Instance, tol: float, theirs: Callable[[float], np.ndarray]) -> Race:
    """The rival gets its loosest tolerance that passes the judge."""
    require_solved(instance, solve(instance, tol), tol)
    own_tol = loosest(instance, theirs, tol, range(1, 13))
    return Race(lambda: solve(instance, tol), lambda: theirs(own_tol))


def portfolio(seed: int, tol: float = 1e-7) -> Race:
    """PIQP's dense solver gets each sector as one row with two sides."""
    import piqp

    instance = jobs.make("portfolio", seed)
    P, q, region = instance.data.values()
    (sectors, _), (most, least) = np.split(region["A_ub"], 2), np.split(region["b_ub"], 2)
    P, budget, sectors = map(np.asfortranarray, (P, region["A_eq"], sectors))
    lower, upper = (np.full(len(q), float(bound)) for bound in region["bounds"])

    def theirs(own_tol: float) -> np.ndarray:
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = own_tol
        solver.setup(P, q, budget, region["b_eq"], sectors, -least, most, lower, upper)
        solver.solve()
        return solver.result.x

    return race(instance, tol, theirs)


def svm(seed: int, tol: float = 1e-5) -> Race:
    """SVC gets the kernel matrix ready made."""
    from sklearn.svm import SVC

    instance = jobs.make("svm", seed)
    P, _, region = instance.data.values()
    (y,), (_, C) = region["A_eq"], region["bounds"]
    kernel = P * np.outer(y, y) * len(y)

    def theirs(own_tol: float) -> np.ndarray:
        model, x = SVC(C=C, kernel="precomputed", tol=own_tol).fit(kernel, y), np.zeros(len(y))
        x[model.support_] = np.abs(model.dual_coef_[0])
        return x

    return race(instance, tol, theirs)


RACES = {portfolio: "PIQP", svm: "scikit-learn's SVC"}


if __name__ == "__main__":
    print_races(RACES, parse(__doc__, RACES))
