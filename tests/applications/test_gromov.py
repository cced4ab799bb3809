"""Gromov-Wasserstein plans, against the loss written out, SciPy and differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import jaxfw as fw
from jaxfw.applications.transport import fused_gromov_wasserstein, gromov_wasserstein

RNG = np.random.default_rng(0)
C, D, M = RNG.random((8, 8)), RNG.random((10, 10)), RNG.random((8, 10))
A, B = RNG.dirichlet(np.full(8, 5)), RNG.dirichlet(np.full(10, 5))


def assert_stationary(solution, C, D, a, b, alpha=1.0):
    T, squares = np.asarray(solution.x, float), (C[:, None, :, None] - D[None, :, None, :]) ** 2
    one_way, other_way = np.tensordot(squares, T), np.tensordot(T, squares)
    value = np.vdot((1 - alpha) * M + alpha * one_way, T)
    slopes = (1 - alpha) * M + alpha * (one_way + other_way)
    margins = np.r_[np.kron(np.eye(8), np.ones(10)), np.kron(np.ones(8), np.eye(10))]
    best = linprog(slopes.ravel() / slopes.max(), A_eq=margins, b_eq=np.r_[a, b] / a.sum()).x
    assert solution.status == fw.Status.CONVERGED
    np.testing.assert_allclose(margins @ T.ravel(), np.r_[a, b], rtol=1e-5)
    assert float(solution.value) == pytest.approx(value, rel=1e-5)
    assert slopes.ravel() @ (T.ravel() - a.sum() * best) <= 1e-4 * value


@pytest.mark.slow
@pytest.mark.defaults
def test_directed_structure_in_raw_units_gives_a_stationary_point():
    empty_first = np.r_[0, A[0] + A[1], A[2:]]
    for scale, offset, a, b in [(1, 0, A, B), (1e3, 1e5, 1e6 * empty_first, 1e6 * B)]:
        c, d = scale * C + offset, scale * D + offset
        assert_stationary(gromov_wasserstein(pd.DataFrame(c), d, pd.Series(a), list(b)), c, d, a, b)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.0, 0.7])
def test_fused_form_gives_a_stationary_point(alpha):
    solution = fused_gromov_wasserstein(M, C + C.T, D, 3 * A, alpha=alpha)
    assert_stationary(solution, C + C.T, D, 3 * A, np.full(10, 0.3), alpha)


@pytest.mark.slow
def test_recovers_a_planted_match_between_dimensions():
    rng = np.random.default_rng(1)
    X, order = rng.exponential(size=(40, 2)), rng.permutation(40)
    Y = X[order] @ np.linalg.qr(rng.normal(size=(3, 2)))[0].T
    solution = gromov_wasserstein(cdist(Y, Y), cdist(X, X)).check()
    assert solution.x.argmax(1).tolist() == order.tolist()
    assert abs(solution.value) < 1e-12


@pytest.mark.slow
def test_batch_has_the_derivatives_of_each_value():
    def value(M, C, D, a):
        solution = fused_gromov_wasserstein(M, C, D, a, B, alpha=0.9, tol=1e-10)
        return solution.value, solution.status

    rng, h = np.random.default_rng(2), 1e-6
    moves = [rng.normal(size=array.shape) for array in (M, C, D, A)]
    moves[-1] -= moves[-1].mean()
    steps = np.array([0, h, -h, np.nan])
    batch = [x + np.multiply.outer(steps, dx) for x, dx in zip((M, C, D, A), moves, strict=True)]
    run = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1, 2, 3), has_aux=True)))
    (values, statuses), slopes = run(*batch)
    assert (statuses == fw.Status.CONVERGED).tolist() == [True, True, True, False]
    change = sum(np.vdot(slope[0], move) for slope, move in zip(slopes, moves, strict=True))
    assert change == pytest.approx(float(values[1] - values[2]) / (2 * h), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": M}, "C must be a square matrix"),
        ({"M": M.T}, r"M must be a matrix of shape \(8, 10\)"),
        ({"D": np.nan * D}, "D holds NaN"),
        ({"a": B}, "C relates 8 points"),
        ({"a": None, "b": -B}, "b holds a negative mass"),
        ({"b": 2 * B}, "a sums to 1 and b to 2"),
        ({"alpha": 2}, r"alpha must be one number in \[0, 1\]"),
        ({"start": M.T}, "start must be a matrix of shape"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        fused_gromov_wasserstein(**{"M": M, "C": C, "D": D, "a": A, "b": B, **change})
