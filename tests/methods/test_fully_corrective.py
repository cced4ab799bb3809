"""What the default method does beyond the conformance suite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.special import softmax

import jaxfw as fw
from benchmarks import baseline, problems
from jaxfw._kernels.cholesky import inverse_factor

N = 24
slow = pytest.mark.slow


def ill_conditioned(seed=0, dtype=np.float64, decades=4):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(N, N)))[0] for _ in range(2))
    A = left * np.logspace(0, -decades, N) @ right
    return A.astype(dtype), (A @ rng.uniform(-1.3, 1.3, N)).astype(dtype)


def residual(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def box_gap(x, A, b):
    x = np.asarray(x, float)
    g = A.T @ (A @ x - b)
    return g @ x + np.abs(g).sum()


@jax.custom_vjp
def once_differentiable(r):
    return jnp.sum(r**2) / 2


once_differentiable.defvjp(lambda r: (once_differentiable(r), r), lambda r, bar: (bar * r,))

CUBE = fw.lmo.Custom(lambda g: jnp.where(g > 0, -1.0, 1.0))
HOST = fw.HostObjective(
    lambda x, A, b: np.sum((A @ x - b) ** 2) / 2, lambda x, A, b: A.T @ (A @ x - b)
)


@pytest.mark.parametrize(
    ("fun", "lmo", "decades"),
    [
        (residual, fw.lmo.Box(-1, 1), 4),
        (residual, CUBE, 4),
        pytest.param(HOST, fw.lmo.Box(-1, 1), 2, marks=slow),
        (lambda x, A, b: once_differentiable(A @ x - b), fw.lmo.Box(-1, 1), 2),
    ],
    ids=["region", "hull", "host", "custom_vjp"],
)
def test_solves_what_gradient_steps_would_take_millions_for(fun, lmo, decades):
    A, b = ill_conditioned(decades=decades)
    solution = fw.minimize(fun, lmo, np.zeros(N), (A, b), tol=1e-11, max_steps=1000).check()
    assert solution.method == "FullyCorrective"
    assert box_gap(solution.x, A, b) <= 1e-11
    assert np.abs(solution.x).max() <= 1 + 1e-14
    assert abs(solution.value - lsq_linear(A, b, (-1, 1), "bvls", tol=1e-15).cost) <= 1e-11


@slow
def test_gradient_steps_in_one_face_are_conjugate():
    # With four distinct curvatures, conjugate gradients end after four steps.
    rng = np.random.default_rng(0)
    A = (
        np.diag(np.sqrt(np.resize([1.0, 2.0, 3.0, 5.0], N)))
        @ np.linalg.qr(rng.normal(size=(N, N)))[0]
    )
    best = rng.uniform(-0.2, 0.2, N)
    solution = fw.minimize(residual, fw.lmo.Box(-1, 1), np.zeros(N), (A, A @ best), tol=1e-11)
    np.testing.assert_allclose(solution.check().x, best, atol=1e-12)
    assert solution.steps <= 5


def test_newton_steps_work_in_float32():
    A, b = ill_conditioned(dtype=np.float32)
    x0 = np.zeros(N, np.float32)
    solution = fw.minimize(residual, fw.lmo.Box(-1, 1), x0, (A, b), tol=5e-6, max_steps=200).check()
    assert box_gap(solution.x, A.astype(float), b.astype(float)) <= 1e-5


@slow
def test_a_curved_region_of_complex_numbers():
    A, b = ill_conditioned(decades=2)
    b = b * np.exp(1j * np.arange(N) / 100)

    def fun(x):
        return jnp.sum(jnp.abs(A @ x - b) ** 2) / 2

    x = fw.minimize(fun, fw.lmo.L2Ball(3.0), np.zeros(N, complex), tol=1e-10).check().x
    g = A.T @ (A @ np.asarray(x) - b)
    assert np.vdot(g, x).real + 3 * np.linalg.norm(g) <= 1e-10
    assert np.linalg.norm(x) <= 3 + 1e-12


@slow
def entropic(x, costs):
    return jnp.sum(costs * x + x * jnp.log(x))


@pytest.mark.parametrize("spread", [8.0, 20.0])
def test_an_optimum_close_to_the_edge_of_the_domain(spread):
    costs = np.linspace(0, spread, N)
    solution = fw.minimize(entropic, fw.lmo.Simplex(), np.full(N, 1 / N), (costs,)).check()
    np.testing.assert_allclose(solution.x, softmax(-costs), atol=1e-7)
    assert solution.state.gradient_calls <= 1000


@pytest.mark.slow
def test_entropy_without_newton_steps_agrees_with_sinkhorn():
    costs = np.random.default_rng(0).uniform(0, 4, (40, 40))
    plan = np.exp(-costs)
    for _ in range(500):
        plan = (plan / plan.sum(0)).T
    x0 = np.full(costs.shape, 1 / 40)
    solution = fw.minimize(entropic, fw.lmo.Birkhoff(), x0, (costs,), tol=1e-6).check()
    np.testing.assert_allclose(solution.x, plan, atol=1e-6)


@pytest.mark.slow
def test_few_gradients_are_spent_on_moves_that_rounding_hides():
    A, b = ill_conditioned(decades=2)
    points = 100 + np.random.default_rng(0).normal(size=(60, N))
    args = A, b + A @ np.full(N, 100)
    solution = fw.minimize(
        residual, fw.lmo.ConvexHull(points), points[0], args, tol=0, max_steps=99
    )
    assert solution.gap <= 1e-9 and solution.state.gradient_calls <= 100 * solution.steps


def test_a_nonconvex_objective_ends_at_a_stationary_point_below_its_start():
    def valley(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    x0 = np.full(6, -1.0)
    solution = fw.minimize(valley, fw.lmo.Box(-2, 2), x0, tol=1e-8).check()
    assert np.abs(jax.grad(valley)(solution.x)).max() <= 1e-8
    assert solution.value < valley(x0)


@pytest.mark.parametrize(
    ("lmo", "shape"),
    [
        pytest.param(fw.lmo.Simplex(2.0), (9,), marks=slow),
        pytest.param(fw.lmo.Box(-0.1, 0.3), (9,), marks=slow),
        (fw.lmo.KSparse(3, 0.3), (9,)),
        pytest.param(fw.lmo.L1Ball(9.0), (9,), marks=slow),
        pytest.param(fw.lmo.Birkhoff(), (6, 6), marks=slow),
    ],
)
def test_decomposes_x_into_vertices_without_an_active_set(lmo, shape):
    target = np.random.default_rng(0).normal(size=shape) / 4
    solution = fw.minimize(fw.Quadratic(1.0, -target), lmo, np.zeros(shape)).check()
    weights, vertices = map(np.asarray, solution.decomposition())
    assert weights.min() > 0
    assert len(weights) <= target.size + 1
    np.testing.assert_allclose(weights.sum(), 1, atol=1e-14)
    np.testing.assert_allclose(np.tensordot(weights, vertices, 1), solution.x, atol=1e-12)
    for vertex in vertices:
        np.testing.assert_array_equal(lmo.expand(lmo.compress(vertex), vertex), vertex)


def test_takes_several_vertices_a_step_where_the_oracle_gives_them():
    solution = fw.minimize(lambda x: x @ x, fw.lmo.ConvexHull(np.eye(64)), np.zeros(64)).check()
    np.testing.assert_allclose(solution.x, np.full(64, 1 / 64), atol=1e-9)
    assert solution.steps < 16


@pytest.mark.parametrize("size", [1, 16, 37])
def test_inverse_factor_agrees_with_numpy(size):
    rows = np.random.default_rng(size).normal(size=(size, 2 * size))
    expected = np.linalg.inv(np.linalg.cholesky(rows @ rows.T))
    np.testing.assert_allclose(jax.jit(inverse_factor)(rows @ rows.T), expected, atol=1e-13)


@slow
@pytest.mark.parametrize("name", problems.CLASSES)
def test_solves_each_class_of_the_benchmark_at_a_tenth_of_its_size(name):
    for hard in (False, True):
        for seed in range(3):
            instance = problems.make(name, problems.SIZES[name] // 10, seed, hard)
            fun, args, x0 = baseline.problem(name, instance)
            solution = fw.minimize(fun, baseline.oracle(name, instance), x0, args, tol=1e-7).check()
            assert instance.gap(solution.x) <= 1.001e-7
            assert instance.violation(np.asarray(solution.x)) <= 1e-11
