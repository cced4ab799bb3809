"""Regions without bounds, judged by SciPy and by closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize

import jaxfw as fw
from jaxfw import Status
from jaxfw.lmo import Box, Custom, L1Ball, Polytope, Product

inf, slow = np.inf, pytest.mark.slow
FREE, ORTHANT = Box(None, None), Box(0.0, inf)
PROMISE = {np.float32: 1e-3, np.float64: 1e-7}
both_dtypes = pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=slow)])


def least_squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def with_intercept(params, X, y):
    return least_squares(params["w"], X, y - params["b"])


def regression(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(40, 12)), rng.normal(size=40), rng


def solve(dtype, fun, lmo, x0, *args, **options):
    with jax.enable_x64(dtype is np.float64):
        x0, args = jax.tree.map(lambda a: np.asarray(a, dtype), (x0, args))
        return jax.device_get(fw.minimize(fun, lmo, x0, args, **options))


@pytest.mark.defaults
@both_dtypes
def test_least_squares_under_random_open_bounds_in_raw_units(dtype):
    for seed in range(24):
        A, b, rng = regression(seed)
        if seed % 3 == 0:
            A[:, -1] = A[:, 0]  # so that the minimisers form a ray or a line
        units = 10.0 ** (rng.choice([-6, 0, 6]) + rng.uniform(-1.5, 1.5, 12))
        lower, upper = rng.choice([-inf, -inf, 0, -0.1], 12), rng.choice([inf, inf, 0.1], 12)
        lower[0] = -inf
        best = scipy.optimize.lsq_linear(A, b, (lower, upper), "bvls", tol=1e-14).cost
        box = Box(lower * units, upper * units)
        solution = solve(dtype, least_squares, box, np.zeros(12), A / units, b)
        assert solution.status == Status.CONVERGED, seed
        assert np.sum((A @ (solution.x / units) - b) ** 2) / 2 <= best * (1 + PROMISE[dtype]), seed


@slow
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("start", [0.0, 1e-12, -5.0, 1e9])
def test_a_tolerance_holds_however_far_the_minimum_lies_from_the_start(size, start):
    A, b, _ = regression(0)
    x0 = np.full(12, start)
    solution = fw.minimize(least_squares, ORTHANT, x0, (A / size, b), tol=1e-3).check()
    assert 0 <= solution.value - scipy.optimize.nnls(A, b)[1] ** 2 / 2 + 1e-12 <= 1e-3


def l1_vertex(g):
    entry = jnp.argmax(jnp.abs(g))
    return jnp.zeros_like(g).at[entry].set(-0.5 * jnp.sign(g[entry]))


@slow
@pytest.mark.defaults
@pytest.mark.parametrize("dtype", PROMISE)
@pytest.mark.parametrize("ball", [L1Ball(0.5), Custom(l1_vertex)], ids=["L1Ball", "Custom"])
def test_a_lasso_with_a_free_intercept(ball, dtype):
    X, y, _ = regression(1)
    X, y = X + 3, y - y.mean()
    centred = X - X.mean(0)
    best = scipy.optimize.minimize(
        lambda parts: np.sum((centred @ (parts[:12] - parts[12:]) - y) ** 2) / 2,
        np.zeros(24),
        bounds=[(0, None)] * 24,
        constraints={"type": "ineq", "fun": lambda parts: 0.5 - parts.sum()},
        tol=1e-14,
    ).fun
    # In float32, residuals beside a level of 1e6 would be all rounding.
    for level in (0.0, -50.0, 1e6 if dtype is np.float64 else 1e3):
        x0, lmo = {"w": np.zeros(12), "b": 0.0}, Product({"w": ball, "b": FREE})
        solution = solve(dtype, with_intercept, lmo, x0, X, y + level)
        residuals = X @ solution.x["w"] + (np.float64(solution.x["b"]) - level) - y
        assert solution.status == Status.CONVERGED, level
        assert residuals @ residuals / 2 <= best * (1 + PROMISE[dtype]), level


WITHOUT_MINIMUM = [
    lambda t, y: -t,
    lambda t, y: -t * t - t,
    lambda t, y: -jnp.log1p(t),
    lambda t, y: jnp.exp(-t),
    lambda t, y: 1 + jnp.exp(-t * t - t),
    lambda t, y: jnp.exp(-t) + (y - 1) ** 2,
    lambda t, y: (y - 1) ** 2 - 1e-9 * t,
    lambda t, y: 1 / (1 + t),
]
WITH_MINIMUM = [
    (lambda t, y: (t - 3) ** 4, 0),
    (lambda t, y: t**4 + y**4, 0),
    (lambda t, y: jnp.maximum(3 - t, 0) ** 2 + (y - 1) ** 2, 0),
    (lambda t, y: jnp.exp(-t) + 1e-3 * t, 1e-3 * (1 + np.log(1e3))),
    (lambda t, y: (t / 1e6 - 1) ** 2, 0),
]


def numbered(x, number):
    """One program for them all."""
    functions = WITHOUT_MINIMUM + [fun for fun, _ in WITH_MINIMUM]
    return jax.lax.switch(number.astype(jnp.int32), functions, *x)


@slow
@pytest.mark.defaults
@pytest.mark.parametrize(("tol", "dtype"), [(None, np.float32), (1e-4, np.float64)])
def test_only_an_objective_with_a_minimum_converges(tol, dtype):
    solutions = [
        solve(dtype, numbered, ORTHANT, np.array([0, 0.5]), number, tol=tol)
        for number in range(len(WITHOUT_MINIMUM + WITH_MINIMUM))
    ]
    *endless, reciprocal = solutions[: len(WITHOUT_MINIMUM)]
    assert {int(solution.status) for solution in endless} == {Status.UNBOUNDED}
    assert reciprocal.status in (Status.UNBOUNDED, Status.STALLED)
    for solution, (_, least) in zip(solutions[len(WITHOUT_MINIMUM) :], WITH_MINIMUM, strict=True):
        assert solution.status == Status.CONVERGED
        assert solution.value - least <= (tol or 1e-5)


def logistic(params, X, y):
    return jnp.mean(jax.nn.softplus(-y * (X @ params["w"] + params["b"])))


@slow
def test_separable_classes_have_a_minimum_only_within_a_ball():
    X, noise, rng = regression(2)
    labels, x0 = np.sign(X @ rng.normal(size=12)), {"w": np.zeros(12), "b": 0.0}
    one_telling_feature = np.c_[np.sign(noise) * (np.arange(40) < 4), X[:, :2], np.zeros((40, 9))]
    for data in [(X, labels), (one_telling_feature, np.sign(noise))]:
        with pytest.raises(RuntimeError, match=r"UNBOUNDED.*no minimum"):
            fw.minimize(logistic, FREE, x0, data, tol=1e-4).check()
        fw.minimize(logistic, Product({"w": L1Ball(300.0), "b": FREE}), x0, data, tol=1e-4).check()


@slow
def test_traced_bounds_may_be_infinite_and_the_solution_has_derivatives():
    def nearest(upper, target):
        return fw.minimize(lambda x: jnp.sum((x - target) ** 2), Box(0.0, upper), jnp.zeros(3))

    target = jnp.array([-1.0, 0.5, 1e6])
    batch = jax.jit(jax.vmap(nearest, (0, None)))(jnp.array([1.0, inf]), target).check()
    np.testing.assert_allclose(batch.x, [[0, 0.5, 1], [0, 0.5, 1e6]], atol=1e-6)
    slopes = jax.jit(jax.grad(lambda *both: nearest(*both).x.sum(), (0, 1)))
    for upper, expected in [(1.0, (1, [0, 1, 0])), (inf, (0, [0, 1, 1]))]:
        for found, right in zip(slopes(upper, target), expected, strict=True):
            np.testing.assert_allclose(found, right, atol=1e-8)


@slow
def test_data_frames_a_barrier_and_a_warm_start():
    X, _, rng = regression(3)
    X, counts = pd.DataFrame(np.abs(X)), pd.Series(rng.poisson(1e4, 40))

    def poisson(w, X, counts):
        return jnp.sum(X @ w - counts * jnp.log(X @ w))

    solution = fw.minimize(poisson, ORTHANT, np.zeros(12), (X, counts)).check()
    gradient = X.values.T @ (1 - counts.values / (X.values @ np.asarray(solution.x)))
    assert np.abs(np.minimum(gradient, solution.x)).max() < 1e-6
    assert fw.minimize(poisson, ORTHANT, solution, (X, counts)).check().steps == 0


def cone(rng, rows):
    """Inequalities that the positive diagonal never meets, with many tight at one point."""
    A = rng.normal(size=(rows, 12))
    A -= A.mean(1, keepdims=True) + 0.1
    return A, A @ rng.normal(size=12) + rng.choice([0, 1], rows)


@slow
@pytest.mark.parametrize("dtype", PROMISE)
def test_an_unbounded_polytope_with_too_many_rows_for_a_projection(dtype):
    for seed, size in enumerate([1, 1e6, 1e-6]):
        M, y, rng = regression(seed)
        A, b = cone(rng, 300)
        best = scipy.optimize.minimize(
            lambda x, M=M, y=y: np.sum((M @ x - y) ** 2) / 2,
            np.full(12, 100.0),
            constraints=scipy.optimize.LinearConstraint(A, ub=b),
            tol=1e-13,
        ).fun
        lmo = Polytope(A, size * b, bounds=(None, None))
        solution = solve(dtype, least_squares, lmo, np.zeros(12), M / size, y)
        assert solution.status == Status.CONVERGED, size
        assert solution.value == pytest.approx(best, rel=PROMISE[dtype])
    downhill = solve(dtype, lambda x: -x.sum(), Polytope(A, b, bounds=(None, None)), np.zeros(12))
    assert downhill.status == Status.UNBOUNDED


@slow
def test_tiny_limits_do_not_make_a_minimum_look_far():
    rising = Polytope(-np.diff(np.eye(70), axis=0), np.zeros(69), bounds=(1e-12, None))
    target = np.linspace(1e3, 1e4, 70) + 300 * np.cos(np.arange(70))
    solution = fw.minimize(lambda x: jnp.sum((x - target) ** 2), rising, np.sort(target)).check()
    np.testing.assert_allclose(solution.x, scipy.optimize.isotonic_regression(target).x, rtol=1e-6)


@slow
def test_a_point_of_an_open_region_decomposes_into_points_of_it():
    solution = fw.minimize(lambda x: jnp.sum((x - 2) ** 2), Polytope([[-1, -1]], [-1]), np.ones(2))
    weights, points = solution.decomposition()
    np.testing.assert_allclose(weights @ points, [2, 2])
    assert points.min() >= 0 and points.sum(1).min() >= 1 - 1e-12


def test_many_rows_stay_in_jax_where_most_variables_are_free():
    A, b = np.ones((100, 300)), np.ones(100)
    assert callable(Polytope(A, b, bounds=(None, None)).project)
    assert Polytope(A, b).project is None


def test_a_bounded_polytope_is_never_truncated():
    budget = Polytope(np.ones((300, 3)), np.full(300, 1e3)).truncated(jnp.array(1.0))
    np.testing.assert_array_equal(budget.argmin([1.0, -1.0, 0.5]), [0, 1e3, 0])


@pytest.mark.parametrize(
    "call",
    [
        lambda lmo: fw.minimize(jnp.sum, lmo, [1.0], method=fw.methods.BlendedPairwise()),
        lambda lmo: fw.minimize(jnp.sum, Product([lmo]), [[1.0]], method=fw.methods.FrankWolfe()),
        lambda lmo: jax.jit(lambda o: fw.Solver(jnp.sum, o, method=fw.methods.Away()))(lmo),
        lambda lmo: fw.intersection.minimize(jnp.sum, [lmo, lmo], [1.0]),
        lambda lmo: fw.integer.minimize(jnp.sum, lmo, [1.0], integer=True),
    ],
)
def test_what_needs_a_bounded_region_says_so(call):
    with pytest.raises(ValueError, match=r"needs a bounded region.*Give finite bounds"):
        call(ORTHANT)


@slow
@pytest.mark.parametrize("method", [fw.methods.FrankWolfe(), fw.methods.FullyCorrective(4)])
def test_or_ends_with_a_status_if_the_infinite_bound_was_traced(method):
    def run(upper):
        return fw.minimize(lambda x: (x - 9) ** 2, Box(0.0, upper), 1.0, method=method)

    with pytest.raises(RuntimeError, match=r"ORACLE_FAILED.*needs a bounded region"):
        jax.jit(run)(inf).check()


@pytest.mark.parametrize("target", [-3.0, 0.0, 1e6])
def test_an_optimiser_takes_a_free_parameter_across_zero_and_far_out(target):
    optimizer = fw.optim.frank_wolfe({"w": ORTHANT, "b": FREE}, lambda t: 2 / (t + 4))
    params = {"w": jnp.ones(2), "b": jnp.array(5.0)}
    wanted = {"w": jnp.array([-1.0, 7.0]), "b": target}

    def step(_, carry):
        params, state = carry
        updates, state = optimizer.update(jax.tree.map(jnp.subtract, params, wanted), state, params)
        return optax.apply_updates(params, updates), state

    params, _ = jax.lax.fori_loop(0, 5000, step, (params, optimizer.init(params)))
    np.testing.assert_allclose(params["w"], [0, 7], atol=0.02)
    assert params["b"] == pytest.approx(target, rel=0.01, abs=0.01)
