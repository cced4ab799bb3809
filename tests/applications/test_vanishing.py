"""Vanishing ideals, judged by known varieties and by SciPy."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.datasets import make_circles
from sklearn.svm import LinearSVC

from jaxfw.applications import vanishing

ANGLES = np.random.default_rng(0).uniform(0, 2 * np.pi, 200)
CIRCLE = np.c_[np.cos(ANGLES), np.sin(ANGLES)]


def test_a_shifted_circle():
    (generator,) = vanishing.fit(CIRCLE / 2 + [0.25, 0], psi=1e-8, max_degree=4).generators
    assert str(generator) == "x1^2 + x0^2 - 0.5*x0 - 0.1875"
    assert generator.format(["x", "y"], digits=2) == "y^2 + x^2 - 0.5*x - 0.19"


def test_a_noisy_circle_stays_sparse():
    X = CIRCLE + 0.01 * np.random.default_rng(1).normal(size=CIRCLE.shape)
    ideal = vanishing.fit(X, psi=1e-3, max_degree=3)
    (generator,) = ideal.generators
    assert generator.coefficients == pytest.approx({(1, 1): 1, (0, 0): 1, (): -1}, abs=0.01)
    assert np.mean(ideal.transform(X) ** 2) == pytest.approx(generator.mse)
    assert jax.jit(ideal.transform)(np.array([[0, 0], [2, 0]])) == pytest.approx(
        np.array([[1], [3]]), abs=0.05
    )


def test_finitely_many_points_leave_as_many_terms():
    X = np.random.default_rng(2).uniform(-1, 1, size=(8, 3))
    ideal = vanishing.fit(X, psi=1e-12)
    assert len(ideal.terms) == 8
    assert ideal.transform(X).max() < 1e-6
    assert ideal.transform(X + 0.1).max(1).min() > 1e-3


def test_a_binding_radius_against_scipy():
    X = CIRCLE + np.array([0.1, 0])
    (generator,) = vanishing.fit(X, psi=0.01, max_degree=2, radius=2).generators
    basis = np.c_[np.ones(200), X, X[:, 0] ** 2, X.prod(1)]
    best = minimize(
        lambda z: np.mean((X[:, 1] ** 2 + basis @ (z[:5] - z[5:])) ** 2),
        np.zeros(10),
        method="SLSQP",
        bounds=[(0, None)] * 10,
        tol=1e-14,
        constraints={"type": "ineq", "fun": lambda z: 2 - z.sum()},
    )
    assert np.abs(list(generator.coefficients.values())).sum() == pytest.approx(3)
    assert generator.mse == pytest.approx(best.fun, abs=1e-5)
    assert not vanishing.fit(X, psi=0.9 * best.fun, max_degree=2, radius=2).generators


def test_terms_share_one_compiled_solve(monkeypatch):
    shapes, solve = [], vanishing.fw.minimize

    def watched(cost, lmo, start, **options):
        shapes.append(start.shape)
        return solve(cost, lmo, start, **options)

    monkeypatch.setattr(vanishing.fw, "minimize", watched)
    ideal = vanishing.fit(CIRCLE, psi=1e-3, max_degree=7, radius=1.0)
    assert len(shapes) > 5
    assert set(shapes) == {(32,)}
    for generator in ideal.generators:
        assert np.abs(list(generator.coefficients.values())).sum() <= 2 + 1e-9
    assert np.mean(np.square(ideal.transform(CIRCLE)), axis=0).max() <= 1e-3


def test_features_make_rings_separable():

    (X, y), (fresh, labels) = (
        make_circles(300, noise=0.04, factor=0.6, random_state=s) for s in (0, 1)
    )
    ideals = [vanishing.fit(X[y == label], psi=0.01, max_degree=2) for label in (0, 1)]
    train, test = (np.hstack([ideal.transform(Z) for ideal in ideals]) for Z in (X, fresh))
    assert LinearSVC().fit(X, y).score(fresh, labels) < 0.65
    assert LinearSVC().fit(train, y).score(test, labels) > 0.98


def test_degenerate_data():
    assert str(vanishing.fit([[0, 2]] * 3).generators) == "(x0, x1 - 2)"
    assert vanishing.fit(CIRCLE, max_degree=1).transform(CIRCLE).shape == (200, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vanishing.fit(ANGLES), "one row for each point"),
        (lambda: vanishing.fit(CIRCLE * np.nan), "NaN"),
        (lambda: vanishing.fit(CIRCLE, psi=0), "psi"),
        (lambda: vanishing.fit(CIRCLE * 1e100), "overflow"),
        (lambda: vanishing.fit(CIRCLE).transform(np.ones((4, 3))), r"\(rows, 2\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
