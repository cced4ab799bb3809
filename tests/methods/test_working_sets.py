"""Wide problems. Each answer is judged by its gap in NumPy, or by a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import jaxfw as fw
from jaxfw.applications import design
from tests.compilations import compilations

M, N = 60, 4096
rng = np.random.default_rng(0)
DENSE = rng.normal(size=(M, N)) * (rng.random((M, N)) < 0.1)
Y = DENSE[:, :8] @ np.linspace(-1, 1, 8) + 0.1 * rng.normal(size=M)
FORMS = [np.asarray, pd.DataFrame, sp.csr_matrix, sp.coo_array, BCOO.fromdense]


def squares(fit, y):
    return jnp.sum((fit - y) ** 2) / 2


def lasso(X, y=Y, radius=2.0, x0=None, tol=1e-9, **options):
    x0 = np.zeros(N) if x0 is None else x0
    return fw.minimize(
        fw.Composite(squares, X), fw.lmo.L1Ball(radius), x0, (y,), tol=tol, **options
    )


def lasso_gap(x, X=DENSE, y=Y, radius=2.0):
    x = np.asarray(x, float)
    assert np.abs(x).sum() <= radius * (1 + 1e-6)
    gradient = X.T @ (X @ x - y)
    return gradient @ x + radius * np.abs(gradient).max()


@pytest.mark.parametrize("form", FORMS)
def test_a_restricted_composite_is_the_whole_one_at_a_sparse_point(form):
    f, index = fw.Composite(squares, form(DENSE)), jnp.asarray(rng.permutation(N)[:40])
    x = jnp.zeros(N).at[index].set(rng.normal(size=40))
    value, part, gradient = jax.jit(
        lambda x: (f(x, Y), f.restricted(index)(x[index], Y), f.gradient_on(index, x, Y))
    )(x)
    assert_allclose([value, part], np.sum((DENSE @ x - Y) ** 2) / 2)
    assert_allclose(gradient, DENSE.T @ (DENSE @ x - Y), atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_a_restricted_quadratic_is_the_whole_one_at_a_sparse_point(form):
    A, b, index = DENSE[:, :M], rng.normal(size=M), jnp.array([7, 3, 50, 21, 59, 0])
    f, x = fw.Quadratic(form(A), b), jnp.zeros(M).at[index].set(rng.normal(size=6))
    part, gradient = jax.jit(lambda x: (f.restricted(index)(x[index]), f.gradient_on(index, x)))(x)
    assert_allclose(part, x @ A @ x / 2 + b @ x)
    assert_allclose(gradient, (A + A.T) @ x / 2 + b)


def test_a_lasso_takes_a_few_rounds_and_new_data_compile_nothing():
    def solve(X, y):
        f = fw.Composite(lambda fit: squares(fit, y), X)
        return fw.minimize(f, fw.lmo.L1Ball(2.0), np.zeros(N), tol=1e-9).check()

    solution = solve(sp.csc_array(DENSE), Y)
    assert solution.method == "WorkingSets" and solution.steps <= 6
    assert lasso_gap(solution.x) <= 1.01e-9
    weights, vertices = solution.decomposition()
    assert_allclose(weights @ vertices, solution.x, atol=1e-12)

    other = DENSE[::-1, ::-1] * 1.5
    with compilations() as compiled:
        x = solve(sp.csc_array(other), -Y).x
    assert not compiled and lasso_gap(x, other, -Y) <= 1.01e-9


@pytest.mark.defaults
def test_float32_in_raw_units_without_a_tolerance():
    X, y = (1e4 * DENSE).astype(np.float32), (1e7 * Y).astype(np.float32)
    solution = lasso(X, y, 2e3, np.zeros(N, np.float32), tol=None).check()
    assert solution.x.dtype == np.float32
    assert lasso_gap(solution.x, 1e4 * DENSE, 1e7 * Y, 2e3) <= 1e-3 * solution.value

    X *= -1  # in place
    flipped = lasso(X, y, 2e3, np.zeros(N, np.float32), tol=None).check()
    assert lasso_gap(flipped.x, -1e4 * DENSE, 1e7 * Y, 2e3) <= 1e-3 * solution.value


@pytest.mark.slow
def test_a_support_that_outgrows_the_set():
    d = np.linspace(1, 3, N)
    f = fw.Quadratic(sp.diags_array(d))
    solution = fw.minimize(f, fw.lmo.Simplex(), np.eye(1, N)[0], tol=1e-13).check()
    assert solution.method == "WorkingSets"
    assert_allclose(solution.x, 1 / d / np.sum(1 / d), rtol=1e-6)


@pytest.mark.slow
def test_logistic_regression_in_a_k_sparse_ball():
    f = fw.Composite(lambda fit: jnp.logaddexp(0, -np.sign(Y) * fit).sum(), pd.DataFrame(DENSE))
    solution = fw.minimize(f, fw.lmo.KSparse(10, 0.3), np.zeros(N), tol=1e-8).check()
    x = np.asarray(solution.x)
    gradient = DENSE.T @ (-np.sign(Y) / (1 + np.exp(np.sign(Y) * (DENSE @ x))))
    assert np.abs(x).max() <= 0.3 + 1e-12 and np.abs(x).sum() <= 3 + 1e-12
    assert gradient @ x + 0.3 * np.sort(np.abs(gradient))[-10:].sum() <= 1.01e-8
    assert solution.steps <= 6


@pytest.mark.slow
def test_derivatives_of_a_batch_under_jit_with_a_traced_matrix():
    def first_fit(radius, X):
        x = lasso(X, radius=radius, tol=1e-11).x
        return DENSE[0] @ x, x

    radii, batch = [1.0, 2.0], jax.vmap(jax.grad(first_fit, has_aux=True), (0, None))
    slopes, points = jax.jit(batch)(jnp.array(radii), BCOO.fromdense(DENSE))
    for radius, slope, x in zip(radii, slopes, np.asarray(points), strict=True):
        assert lasso_gap(x, radius=radius) <= 1e-10
        active, signs = DENSE[:, x != 0], np.sign(x[x != 0])
        move = np.linalg.solve(active.T @ active, signs)
        assert_allclose(slope, active[0] @ move / (signs @ move), rtol=1e-5)


def test_a_design_among_many_experiments():
    """For a parabola on an interval, the ends and the middle get a third each."""
    best = design.approximate(np.vander(np.r_[np.linspace(-0.9, 0.9, N + 1), -1, 1], 3), tol=1e-10)
    assert best.check().value == pytest.approx(-np.log(4 / 27), abs=1e-9)
    assert_allclose(best.x[-2:], 1 / 3, atol=1e-6)


@pytest.mark.parametrize(
    ("fun", "lmo", "options"),
    [
        (fw.Composite(jnp.sum, DENSE[:, :100]), fw.lmo.L1Ball(), {}),
        (fw.Composite(jnp.sum, DENSE), fw.lmo.L2Ball(), {}),
        (fw.Composite(jnp.sum, DENSE), fw.lmo.Simplex(axis=0), {}),
        (fw.Composite(jnp.sum, DENSE), fw.lmo.L1Ball(), {"domain": lambda x: x[0] < 1}),
    ],
)
def test_other_problems_keep_the_usual_method(fun, lmo, options):
    solution = jax.eval_shape(lambda: fw.minimize(fun, lmo, jnp.zeros(fun.width), **options))
    assert solution.method == "FullyCorrective"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fw.Composite(DENSE, squares), "must be functions"),
        (lambda: fw.Composite(squares, Y), "one matrix"),
        (lambda: fw.Composite(squares, [["a"]]), "must hold numbers"),
        (lambda: fw.Composite(squares, DENSE, axis=0), "Transpose X"),
        (lambda: fw.Composite(squares, (DENSE, Y), jnp.dot), "put other data in args"),
        (lambda: lasso(DENSE, x0=np.zeros(M)), "has 4096 columns"),
        (
            lambda: fw.minimize(
                fw.Composite(jnp.sum, DENSE, lambda X, x: DENSE @ x), fw.lmo.L1Ball(), np.zeros(N)
            ),
            "512 of the 4096 entries",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow
def test_steps_in_all_entries_heed_the_step_limit():
    curvatures = np.random.default_rng(0).uniform(1, 100, 5000)
    f = fw.Quadratic(sp.diags_array(curvatures))
    solution = fw.minimize(f, fw.lmo.Simplex(), np.zeros(5000), max_steps=3)
    assert (solution.status, solution.steps) == (fw.Status.MAX_STEPS, 3)


def test_an_objective_and_a_polytope_hold_the_other_entries():
    A, index, x = DENSE[:, :M], np.array([7, 3, 50, 21]), rng.random(M)
    moved = x.copy()
    moved[index] += [0.1, -0.1, 0.2, -0.2]
    for f, args in [(fw.Quadratic(A, Y), ()), (fw.Composite(squares, A), (Y,))]:
        part = f.holding(index, jnp.asarray(x), jax.grad(f)(x, *args))
        rise = part(moved[index], *args) - part(x[index], *args)
        assert_allclose(rise, f(moved, *args) - f(x, *args))
    region = fw.lmo.Polytope(A[:2], A[:2] @ x + 1, np.ones((1, M)), [x.sum()], (-1, 2))
    part = region.holding(index, jnp.asarray(x))
    assert_allclose(part.b_ub - part.A_ub @ moved[index], region.b_ub - A[:2] @ moved)
    assert_allclose(part.b_eq, moved[index].sum())


@pytest.mark.slow
def test_the_dual_of_a_support_vector_machine_moves_few_entries_at_a_time():
    points = np.random.default_rng(1).normal(size=(1600, 4))
    labels = np.sign(points[:, 0] * points[:, 1] + points[:, 3] / 2)
    P = np.exp(-cdist(points[:, :3], points[:, :3], "sqeuclidean")) * np.outer(labels, labels)
    region = {"A_eq": labels[None], "b_eq": [0], "bounds": (0, 1)}
    solution = fw.minimize(fw.Quadratic(P, -1.0), fw.lmo.Polytope(**region), 0 * labels, tol=1e-3)
    assert solution.check().method == "WorkingSets" and solution.steps <= 12
    x, gradient = np.asarray(solution.x), P @ np.asarray(solution.x) - 1
    assert gradient @ x - linprog(gradient, **region).fun <= 1.01e-3
    assert abs(labels @ x) <= 1e-9 and x.min() == 0 and x.max() == 1
