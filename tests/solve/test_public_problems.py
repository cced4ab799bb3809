"""Public problems reach their published optima."""

import jax
import numpy as np
import pytest

import jaxfw as fw
from benchmarks import public

METHODS = [None, pytest.param(fw.methods.BlendedPairwise(lazy=True), marks=pytest.mark.slow)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "optimum"),
    [("DUAL1", 0.035012966), pytest.param("DUAL2", 0.033733676, marks=pytest.mark.slow)],
)
def test_maros_meszaros(data_dir, name, optimum, method):
    P, q = public.maros_meszaros(data_dir, name)
    options = {"method": method, "tol": 1e-9, "max_steps": 10**6}
    x = np.asarray(fw.minimize(fw.Quadratic(P, q), fw.lmo.Simplex(), 0 * q, **options).check().x)
    assert abs(x @ P @ x / 2 + q @ x - optimum) <= 2e-9
    assert x.min() >= 0
    assert abs(x.sum() - 1) <= 1e-14


@pytest.mark.parametrize("method", METHODS)
def test_video_colocalisation(data_dir, method):
    A, b = public.video(data_dir)
    options = {"method": method, "tol": 1e-9 if method is None else 1e-7, "max_steps": 10**6}
    solution = fw.minimize(fw.Quadratic(A, b), fw.lmo.Simplex(axis=1), 0 * b, **options).check()
    x = np.asarray(solution.x)
    value = x.ravel() @ A @ x.ravel() / 2 + np.sum(b * x)
    assert -2e-9 <= value - 0.098418577 <= options["tol"] + 1e-9
    np.testing.assert_allclose(x.sum(1), 1, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "least_variance"), [(1, 0.0006422572), (2, 0.0001368553)])
def test_a_portfolio_frontier_in_one_call(data_dir, number, least_variance):
    mean, covariance = public.portfolio(data_dir, number)

    def efficient(appetite):
        objective = fw.Quadratic(2 * covariance, -appetite * mean)
        return fw.minimize(objective, fw.lmo.Simplex(), 0 * mean, tol=1e-13)

    x = np.asarray(jax.vmap(efficient)(np.r_[0, np.geomspace(1e-3, 10, 49)]).check().x)
    returns, variances = x @ mean, np.sum(x @ covariance * x, axis=1)
    assert abs(variances[0] - least_variance) <= 1e-10
    published = public.frontier(data_dir, number)
    np.testing.assert_allclose(variances, np.interp(returns, *published), rtol=5e-5)
    np.testing.assert_allclose(returns[-1], published[0][-1], rtol=1e-6)
