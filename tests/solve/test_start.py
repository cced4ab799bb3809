"""A start in the domain, where f is not finite at x0 or at the vertices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw import lmo

slow = pytest.mark.slow
N = 6


def log_utility(x):
    return -jnp.sum(jnp.arange(1.0, N + 1, dtype=x.dtype) * jnp.log(x))


SHARES = np.arange(1, N + 1) / 21
REGIONS = {
    "unit simplex": (lmo.UnitSimplex(), SHARES),
    "argmin alone": (lmo.Custom(lambda g: jax.nn.one_hot(g.argmin(), N, dtype=g.dtype)), SHARES),
    "box": (lmo.Box(0.0, 2.0), 2),
    "l1 ball": (lmo.L1Ball(), SHARES),
    "polytope": (lmo.Polytope(A_ub=np.ones((1, N)), b_ub=[1]), SHARES),
}


@pytest.mark.parametrize(
    "name", [*list(REGIONS)[:2], *(pytest.param(n, marks=slow) for n in list(REGIONS)[2:])]
)
def test_zeros_do_as_the_start_of_a_log_utility(name):
    region, best = REGIONS[name]
    np.testing.assert_allclose(
        fw.minimize(log_utility, region, np.zeros(N)).check().x, best, atol=1e-6
    )


@slow
@pytest.mark.parametrize("x0", [0, 1])
def test_an_infeasible_start_of_a_design(x0):
    # The D-optimal design for a parabola has equal weights at both ends and in the middle.
    X = np.vander(np.linspace(-1, 1, 7), 3).astype(np.float32)
    fit = fw.minimize(
        lambda p: -jnp.linalg.slogdet(X.T * p @ X)[1], lmo.Simplex(), np.full(7, x0, np.float32)
    )
    np.testing.assert_allclose(fit.check().x, np.array([1, 0, 0, 1, 0, 0, 1]) / 3, atol=1e-3)


@slow
def test_a_log_determinant_on_the_spectraplex():
    fit = fw.minimize(lambda X: -jnp.linalg.slogdet(X)[1], lmo.Spectraplex(), np.zeros((4, 4)))
    np.testing.assert_allclose(fit.check().x, np.eye(4) / 4, atol=1e-6)


@slow
@pytest.mark.defaults
def test_the_die_of_greatest_entropy_under_jit():
    region = lmo.Polytope(A_eq=[[1] * 6, [1, 2, 3, 4, 5, 6]], b_eq=[1, 5])
    solve = jax.jit(lambda x0: fw.minimize(lambda p: jnp.sum(p * jnp.log(p)), region, x0))
    assert solve(np.full(6, 1 / 6, np.float32)).check().value == pytest.approx(-1.367465, abs=1e-4)


@slow
def test_an_objective_that_is_finite_nowhere_keeps_a_feasible_start():
    fit = fw.minimize(lambda x: jnp.sum(jnp.log(x - 2)), lmo.Simplex(), [0.25, 0.75])
    assert fit.status == fw.Status.NON_FINITE
    np.testing.assert_array_equal(fit.x, [0.25, 0.75])
