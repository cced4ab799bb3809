"""Stochastic solves, judged by NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxfw as fw
from jaxfw.stochastic import Minibatch, Momentum, VarianceReduced

RNG = np.random.default_rng(0)
X = RNG.normal(size=(2048, 6))
Y = X @ np.array([0.6, 0.5, 0.2, 0, 0, -0.3]) + 0.3 * RNG.normal(size=len(X))
START, KEY = np.full(6, 1 / 6), jax.random.key(0)


def loss(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def gradient(w, rows=slice(None)):
    return 2 * X[rows].T @ (X[rows] @ w - Y[rows]) / len(Y[rows])


def solve(data=(X, Y), x0=START, key=KEY, tol=0.0, **options):
    return fw.stochastic.minimize(loss, fw.lmo.Simplex(), x0, data, key=key, tol=tol, **options)


def first_rows(key, data):
    return jax.tree.map(lambda column: column[:4], data)


def growing(t):
    return 1 + t**2 / 10_000


@pytest.fixture(scope="module")
def optimum():
    return scipy.optimize.minimize(
        lambda w: np.mean((X @ w - Y) ** 2),
        START,
        jac=gradient,
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-14,
    ).fun


@pytest.mark.parametrize("method", [None, Momentum(), Minibatch(batches=growing)])
def test_approaches_the_optimum_and_reports_the_full_gap(method, optimum):
    solution = solve(method=method, max_steps=2000)
    x = np.asarray(solution.x)
    assert (solution.status, solution.steps) == (fw.Status.MAX_STEPS, 2000)
    assert x.min() >= 0 and x.sum() == pytest.approx(1, abs=1e-12)
    assert solution.value == pytest.approx(np.mean((X @ x - Y) ** 2), abs=1e-12)
    assert solution.gap == pytest.approx(gradient(x) @ x - gradient(x).min(), abs=1e-12)
    assert 0 <= solution.value - optimum <= min(solution.gap, 1e-3)


def test_converges_to_a_tolerance():
    solution = solve(tol=1e-3).check()
    assert solution.gap <= 1e-3 and repr(solution).endswith("method=VarianceReduced)")


def test_the_key_alone_decides_the_run():
    keys = [KEY, jax.random.PRNGKey(0), jax.random.key(1)]
    first, again, other = (solve(key=key, method=Momentum(), max_steps=200).x for key in keys)
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).max() > 1e-6


def test_momentum_weighs_the_past_and_starts_from_the_first_gradient():
    assert Momentum().momentum(1) == pytest.approx(0.075518, abs=1e-6)
    assert Momentum().momentum(992) == pytest.approx(0.96)
    x, average = START, gradient(START)
    for t in range(40):
        rho = 1 - 4 / (t + 8) ** (2 / 3) if t else 1
        average = rho * average + (1 - rho) * gradient(x, slice(4))
        x = x + 2 / (t + 8) * (np.eye(6)[average.argmin()] - x)
    solution = solve(method=Momentum(), sampler=first_rows, max_steps=40)
    np.testing.assert_allclose(solution.x, x, atol=1e-12)
    assert solution.passes == pytest.approx(3 + 39 * 4 / len(X))


@pytest.mark.slow
def test_a_batch_that_outgrows_the_data_gives_plain_frank_wolfe():
    x = START
    for t in range(20):
        x = x + 2 / (t + 2) * (np.eye(6)[gradient(x).argmin()] - x)
    solution = solve(method=Minibatch(fw.steps.OpenLoop(), batches=1e9), max_steps=20)
    np.testing.assert_allclose(solution.x, x, atol=1e-12)
    assert solution.passes == 22  # with one for the start, and one for the verdict


def test_growing_batches_are_counted():
    solution = solve(method=Minibatch(batches=growing), max_steps=300, check_every=np.inf)
    batches = np.ceil(growing(np.arange(1, 300))).sum()
    assert solution.passes == pytest.approx(3 + batches * 128 / len(X))


@pytest.mark.parametrize("check_every", [1.0, np.inf])
def test_a_budget_of_passes(check_every):
    solution = solve(max_passes=7.5, check_every=check_every)
    assert solution.status == fw.Status.MAX_STEPS and 6.5 < solution.passes <= 7.5
    with pytest.raises(RuntimeError, match="max_passes"):
        solution.check()


@pytest.mark.slow
def test_vmap_in_float32_keeps_a_bad_problem_apart():
    features, start = X.astype(np.float32), START.astype(np.float32)
    targets = np.stack([Y, np.where(np.arange(len(Y)) == 7, np.nan, Y)]).astype(np.float32)

    def run(y, key):
        return solve((features, y), start, key, tol=1e-2, history=True)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        batch = jax.jit(jax.vmap(run))(targets, jax.random.split(KEY))
    assert batch.status.tolist() == [fw.Status.CONVERGED, fw.Status.NON_FINITE]
    assert batch.x.dtype == np.float32 and np.isfinite(batch.x).all()
    assert batch.history.gap[0, -1] == batch.gap[0]


@pytest.mark.slow
def test_a_batch_that_is_not_finite_ends_the_run_at_a_good_point():
    def poisoned(key, data):
        features, targets = first_rows(key, data)
        return features, targets * jnp.nan

    solution = solve(sampler=poisoned)
    x = np.asarray(solution.x)
    assert solution.status == fw.Status.NON_FINITE
    assert solution.gap == pytest.approx(gradient(x) @ x - gradient(x).min())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": (X, Y[:5])}, "same number of rows"),
        ({"data": (X, 1.0)}, "same number of rows"),
        ({"key": 0}, "jax.random.key"),
        ({"batch_size": 0}, "batch_size must be at least 1"),
        ({"batch_size": 4, "sampler": first_rows}, "Leave out batch_size"),
        ({"method": fw.methods.Away()}, "from fw.stochastic"),
        ({"method": VarianceReduced(fw.steps.Secant())}, "cannot search a line"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**options)
