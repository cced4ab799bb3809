"""Transport plans and permutations, beside POT and SciPy. A ratio is their time over ours.

python -m benchmarks.transport [--seeds 3] [job ...]

Every run starts from the instance's NumPy data, and an independent judge gives its value.
"""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import scipy.optimize

import jaxfw as fw
from benchmarks import jobs
from benchmarks.races import Race, parse, print_races
from jaxfw.applications import graph_matching, transport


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
    return Race(ours, lambda: ot.smooth.smooth_ot_dual(a, b, M, strength), value=instance.value)


def gromov(seed: int) -> Race:
    instance = jobs.make("gromov", seed)
    a, b, C, D = instance.data.values()
    assert instance.violation(np.asarray(transport.gromov_wasserstein(C, D, a, b).x)) <= 1e-12
    return Race(
        lambda: transport.gromov_wasserstein(C, D, a, b).x,
        lambda: ot.gromov.gromov_wasserstein(C, D, a, b),
        value=instance.value,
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
    return Race(ours, theirs, 3, lambda p: np.sum(A * B[p][:, p]))


RACES = {
    sparse_transport: "POT's smooth_ot_dual",
    gromov: "POT's gromov_wasserstein",
    assignment: "SciPy's quadratic_assignment",
}


if __name__ == "__main__":
    print_races(RACES, parse(__doc__, RACES))
