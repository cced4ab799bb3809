"""The assignment and projection behind Birkhoff, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxfw as fw

BIRKHOFF = fw.lmo.Birkhoff()
project, search = jax.jit(BIRKHOFF.project), jax.jit(BIRKHOFF.search)
sizes = pytest.mark.parametrize(
    "n", [30, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 100))]
)
precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def least_cost(costs):
    return costs[linear_sum_assignment(costs)].sum(dtype=float)


def matrices(n, rng):
    uniform = rng.random((n, n))
    yield uniform
    yield np.round(3 * uniform)
    yield np.outer(uniform[0], uniform[-1])
    yield uniform[0][:, None] + uniform[-1][None]
    yield np.triu(np.ones((n, n)))
    yield -np.abs(np.arange(n)[:, None] - np.arange(n) / 2) / n
    yield rng.standard_cauchy((n, n)) / n**2
    yield 1.0 * (uniform < 2 / n)


@sizes
@precisions
def test_search_is_exact_from_stale_memory(n, dtype):
    x = np.full((n, n), 1 / n, dtype)
    memory = BIRKHOFF.init_memory(x)
    for matrix in matrices(n, np.random.default_rng(0)):
        for scale in (1e30, -1e-20, 1):
            costs = (scale * matrix).astype(dtype)
            columns, memory, _, error, _ = search(costs, memory, x, np.inf)
            rounding = 20 * n * np.finfo(dtype).eps * np.abs(costs).max()
            assert sorted(columns.tolist()) == list(range(n))
            assert costs[np.arange(n), columns].sum(dtype=float) <= least_cost(costs) + rounding
            assert 0 <= error <= rounding


@sizes
@precisions
def test_projection_is_feasible_and_nearest_at_any_scale(n, dtype):
    eps = np.finfo(dtype).eps
    for matrix in matrices(n, np.random.default_rng(1)):
        for scale in (0, 1e-30, 4 / n, 1, n / 2, -5 * n, 1e4, -1e9, 1e30):
            y = (scale * matrix).astype(dtype)
            x = np.asarray(project(y), float)
            assert x.min() >= 0
            np.testing.assert_allclose([x.sum(0), x.sum(1)], 1, rtol=0, atol=100 * eps)
            gap = np.sum((x - y) * x) - least_cost(x - y)
            assert gap <= 100 * n * eps * max(1, np.abs(y).max())


def test_huge_entries_forbid_pairs_without_blurring_the_rest():
    rng = np.random.default_rng(2)
    costs = np.where(rng.random((30, 30)) < 0.5, 1e30, rng.random((30, 30)))
    assert np.sum(costs * BIRKHOFF.argmin(costs)) == pytest.approx(least_cost(costs), abs=1e-13)
    np.testing.assert_allclose(project(-costs), project(-np.minimum(costs, 20)), atol=1e-13)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1.7e308])
def test_costs_that_are_not_finite_or_overflow_end_in_a_permutation(bad):
    costs = bad * np.random.default_rng(3).choice([-1, 1], (30, 30))
    assert BIRKHOFF.contains(BIRKHOFF.argmin(costs))


def test_projection_of_nan_is_nan():
    assert np.isnan(project(np.full((30, 30), np.nan))).all()


def test_in_face_oracle_keeps_its_indices():
    x = np.array([[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]])
    costs = np.array([[0.0, -9, 0], [-9, 0, -1], [0, -1, 0]])
    np.testing.assert_array_equal(BIRKHOFF.argmin_in_face(costs, x), np.eye(3)[[0, 2, 1]])


def test_derivative_of_the_projection():
    y = jnp.array([[0.7, 0.3], [0.3, 0.7]])
    slope = jax.jit(jax.grad(lambda y: BIRKHOFF.project(y)[0, 0]))(y)
    np.testing.assert_allclose(slope, np.array([[1, -1], [-1, 1]]) / 4, atol=1e-14)

    y, d = 8 * np.random.default_rng(4).normal(size=(2, 30, 30))
    differences = (project(y + 1e-7 * d) - project(y - 1e-7 * d)) / 2e-7
    np.testing.assert_allclose(jax.jvp(project, (y,), (d,))[1], differences, atol=1e-6)


@pytest.mark.parametrize("x", [np.zeros(4), np.zeros((2, 3)), {"a": np.zeros((2, 2))}])
def test_needs_a_square_matrix(x):
    with pytest.raises(ValueError, match="one square matrix"):
        BIRKHOFF.argmin(x)
