"""What `CONVERGED` means without `tol`, judged in float64 by SciPy and by closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw import Status
from jaxfw.lmo import Box, L2Ball, Product, Simplex
from tests.solve.raw_units import FAMILIES, least_squares, outcome, poisson

pytestmark = pytest.mark.defaults
slow = pytest.mark.slow
single = np.float32


@pytest.mark.parametrize("dtype", [single, pytest.param(np.float64, marks=slow)])
@pytest.mark.parametrize("family", FAMILIES)
def test_nearly_all_converge_and_none_falsely(family, dtype):
    with jax.enable_x64(dtype is np.float64):
        outcomes = [outcome(family, seed, dtype) for seed in range(40 if dtype is single else 20)]
    errors = [error for solution, error in outcomes if solution.status == Status.CONVERGED]
    assert max(errors) <= 1
    assert len(errors) >= 0.95 * len(outcomes)


@slow
@pytest.mark.parametrize("family", ["least squares", "poisson", "mixture"])
@pytest.mark.parametrize("method", [fw.methods.BlendedPairwise(), fw.methods.FullyCorrective(12)])
def test_nor_is_it_with_an_active_set(family, method):
    for seed in range(30):
        solution, error = outcome(family, seed, single, method=method, max_steps=1000)
        assert solution.status != Status.CONVERGED or error <= 1, seed


def shifted(w, X, y, scale, offset):
    return scale * least_squares(w, X, y) + offset


@pytest.mark.parametrize("width", [1e1, 1e3, 1e6])
@pytest.mark.parametrize(
    ("scale", "offset"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e6), (1, -1659.574)]
)
def test_a_line_fit_ignores_the_width_of_its_box_and_the_units_of_f(width, scale, offset):
    t = np.arange(1, 11, dtype=single) ** 2
    box, X = Box([-width, -100 * width], [width, -20]), np.column_stack([t, np.ones_like(t)])
    fit = fw.minimize(shifted, box, single([0, -50]), (X, t, single(scale), single(offset)))
    np.testing.assert_allclose(fit.check().x, [1 + 20 * t.sum() / (t @ t), -20], rtol=1e-4)


def test_steepness_far_away_does_not_loosen_it():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(200, 10))
    args = (single(100 * Z), single(rng.poisson(np.exp(Z @ np.full(10, 0.3)))))
    fit = fw.minimize(poisson, Box(-1e3, 1e3), np.zeros(10, single), args)
    assert fit.check().value == pytest.approx(0.0735, abs=1e-4)


def test_a_tiny_entry_whose_curvature_hides_its_gain_is_not_optimal():
    def entropy(p):
        return jnp.sum(p * jnp.log(p))

    start = fw.minimize(entropy, Simplex(), single([0.5, 0.5, 1e-15]), max_steps=0)
    assert start.status == Status.MAX_STEPS


@slow
def test_a_free_intercept_beside_an_active_ball():
    rng = np.random.default_rng(0)
    X = single(np.linalg.qr(np.column_stack([np.ones(40), rng.normal(size=(40, 3))]))[0][:, 1:])
    y = single(X @ [3, 4, 0] + 100)

    def loss(p):
        return least_squares(p["w"], X, y - p["b"])

    lmo = Product({"w": L2Ball(4.0), "b": Box(-1e6, 1e6)})
    fit = fw.minimize(loss, lmo, {"w": np.zeros(3, single), "b": single(0)})
    assert fit.check().value == pytest.approx(1, rel=1e-3)


@slow
def test_collinear_columns_in_a_wide_box():
    rng = np.random.default_rng(0)
    groups, y = rng.integers(0, 4, 48), single(rng.normal(5, 1, 48))
    X = single(np.column_stack([np.ones(48), np.eye(4)[groups]]))
    fit = fw.minimize(least_squares, Box(-1e6, 1e6), np.zeros(5, single), (X, y))
    within = sum(np.var(y[groups == k]) * np.sum(groups == k) for k in range(4))
    assert fit.check().value == pytest.approx(within, rel=1e-3)


@slow
def test_an_objective_on_the_host_converges_in_a_wide_box():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20, 3)), rng.normal(size=20)
    fun = fw.HostObjective(lambda w: np.sum((X @ w - y) ** 2), lambda w: 2 * (X @ w - y) @ X)
    fit = fw.minimize(fun, Box(-1e6, 1e6), np.zeros(3, single))
    assert fit.check().value == pytest.approx(np.linalg.lstsq(X, y)[1][0], rel=1e-3)


@slow
@pytest.mark.parametrize("method", [None, fw.methods.BlendedPairwise()])
def test_a_minimum_of_zero_at_the_origin_converges(method):
    X = single(np.random.default_rng(0).normal(size=(20, 3)))
    fit = fw.minimize(least_squares, Box(-1, 2), np.ones(3, single), (X, 0.0), method=method)
    np.testing.assert_allclose(fit.check().x, 0, atol=1e-5)
