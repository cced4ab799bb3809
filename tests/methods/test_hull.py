"""The default method where a region has nothing but an oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from scipy.special import softmax

import jaxfw as fw
from benchmarks import jobs, oracle_only
from jaxfw._core import capacity
from jaxfw.methods.corrective.factor import Factor

N = 40
slow = pytest.mark.slow
CUBE = fw.lmo.Custom(lambda g: jnp.where(g > 0, -1.0, 1.0))
CORNERS = fw.lmo.Custom(lambda g: 1.0 * (jnp.arange(len(g)) == g.argmin()))
SPECTRA = {
    "ill-conditioned": np.logspace(0, -8, N),
    "singular": 1.0 * (np.arange(N) < 5),
    "indefinite": np.linspace(-0.3, 1, N),
    "huge": np.logspace(12, 9, N),
    "tiny": np.logspace(-12, -15, N),
}


def quadratic(x, H, b):
    return x @ H @ x / 2 - b @ x


def with_spectrum(name, dtype=np.float64):
    """A slight tilt makes the flat directions lead somewhere."""
    rng, spectrum = np.random.default_rng(0), SPECTRA[name]
    basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
    H = basis * spectrum @ basis.T
    b = H @ rng.uniform(-1.3, 1.3, N) + 1e-3 * spectrum.max() * rng.normal(size=N)
    return H.astype(dtype), b.astype(dtype)


def cube_gap(x, H, b):
    x = np.asarray(x, float)
    g = H.astype(float) @ x - b
    return g @ x + np.abs(g).sum()


def assert_decomposes(solution, atol=1e-12):
    weights, vertices = map(np.asarray, solution.decomposition())
    assert weights.min() > 0 and abs(weights.sum() - 1) <= atol
    assert len(np.unique(vertices, axis=0)) == len(vertices)
    np.testing.assert_allclose(weights @ vertices, solution.x, atol=atol)


@pytest.mark.parametrize(
    ("dtype", "precision"), [(np.float64, 1e-10), pytest.param(np.float32, 1e-4, marks=slow)]
)
@pytest.mark.parametrize("name", SPECTRA)
def test_a_quadratic_takes_a_gradient_and_a_hessian_product_a_step(name, dtype, precision):
    H, b = with_spectrum(name, dtype)
    tol = precision * SPECTRA[name].max()
    solution = fw.minimize(quadratic, CUBE, np.zeros(N, dtype), (H, b), tol=tol).check()
    assert cube_gap(solution.x, H, b) <= 1.2 * tol
    assert solution.steps <= 4 * N and solution.state.gradient_calls <= 3 * solution.steps + 10
    assert_decomposes(solution, atol=100 * np.finfo(dtype).eps)


@jax.custom_vjp
def times(H, x):
    return H @ x


times.defvjp(lambda H, x: (times(H, x), H), lambda H, bar: (None, H.T @ bar))


@slow
@pytest.mark.parametrize(
    "fun",
    [
        fw.HostObjective(quadratic, lambda x, H, b: H @ x - b),
        lambda x, H, b: x @ times(H, x) / 2 - b @ x,
    ],
    ids=["host", "custom_vjp"],
)
def test_without_a_second_derivative(fun):
    H, b = with_spectrum("ill-conditioned")
    solution = fw.minimize(fun, CUBE, np.zeros(N), (H, b), tol=1e-10).check()
    assert cube_gap(solution.x, H, b) <= 1.1e-10
    assert solution.state.gradient_calls <= 4 * solution.steps


@slow
def test_each_member_of_a_batch_is_solved():
    H, b = map(np.stack, zip(*map(with_spectrum, ["singular", "indefinite"]), strict=True))
    solve = jax.vmap(lambda *args: fw.minimize(quadratic, CUBE, np.zeros(N), args, tol=1e-9).x)
    assert max(map(cube_gap, solve(H, b), H, b)) <= 1.1e-9


@slow
@pytest.mark.parametrize("spread", [3.0, 20.0])
def test_an_optimum_close_to_the_edge_of_the_domain(spread):
    costs = np.linspace(0, spread, N)
    start = fw.ActiveSet.from_vertices([1.0], np.full((1, N), 1 / N))
    solution = fw.minimize(
        lambda x, costs: jnp.sum(costs * x + x * jnp.log(x)), CORNERS, start, (costs,), tol=1e-9
    )
    np.testing.assert_allclose(solution.check().x, softmax(-costs), rtol=1e-6)
    assert solution.state.gradient_calls <= 1000


@slow
def test_a_full_set_of_given_capacity_still_converges():
    H, b = np.eye(N), np.random.default_rng(0).uniform(-0.5, 0.5, N)
    method = fw.methods.FullyCorrective(capacity=8)
    solution = fw.minimize(quadratic, CUBE, np.zeros(N), (H, b), method=method, tol=1e-9).check()
    assert solution.state.active_set.capacity == 8
    np.testing.assert_allclose(solution.x, b, atol=1e-8)
    assert_decomposes(solution)


def test_isotonic_regression_in_float32_and_raw_units():
    target = 1e4 * jobs.make("monotone", n=300).data["target"]
    lmo = fw.lmo.Custom(lambda g: 1e4 * oracle_only.rising_step(g))
    x0, args = np.zeros(300, np.float32), (target.astype(np.float32),)
    solution = fw.minimize(oracle_only.distance, lmo, x0, args).check()
    best = np.sum((isotonic_regression(target).x.clip(0, 1e4) - target) ** 2) / 2
    assert solution.x.dtype == np.float32 and abs(solution.value / best - 1) <= 1e-3


@slow
def test_a_curvature_that_changes_on_spanning_trees():
    instance = jobs.make("trees", n=30)
    target = instance.data["target"]
    args = target, np.geomspace(0.1, 1, len(target))
    lmo = oracle_only.oracle("trees", instance)
    solution = fw.minimize(oracle_only.robust, lmo, 0 * target, args, tol=1e-9).check()
    x = np.asarray(solution.x)
    g = args[1] * (x - target) / np.sqrt(0.1 + (x - target) ** 2)
    assert g @ (x - instance.data["argmin"](g)) <= 1.1e-9
    assert solution.state.gradient_calls <= 4 * solution.steps
    assert_decomposes(solution)


@pytest.mark.parametrize("method", [None, pytest.param(fw.methods.BlendedPairwise(), marks=slow)])
def test_a_full_set_grows_in_a_plain_call(method, monkeypatch):
    monkeypatch.setattr(capacity, "_FIRST_SLOTS", (7,))
    n = 13  # of no other test, whose programs would have the usual sizes
    target = np.arange(1, n + 1) / np.arange(1, n + 1).sum()
    solution = fw.minimize(
        oracle_only.distance, CORNERS, np.zeros(n), (target,), method=method, tol=1e-10
    ).check()
    assert solution.state.active_set.capacity == 2 * n + 2
    weights, vertices = solution.decomposition()
    assert np.isin(vertices, (0, 1)).all()  # nothing has merged into the anchor
    np.testing.assert_allclose(np.sort(weights), target, atol=1e-9)


def test_under_jit_the_capacity_holds_any_optimum_and_a_warm_start_keeps_its_shape():
    lmo, x0 = fw.lmo.Custom(oracle_only.rising_step), np.zeros(1000)
    solver = fw.Solver(lambda x: x @ x, lmo)
    assert jax.eval_shape(solver.init, x0).active_set.capacity > 1001
    small = fw.Solver(lambda x: x @ x, lmo, method=fw.methods.FullyCorrective(capacity=127))
    earlier = jax.eval_shape(small.init, x0).active_set
    assert jax.eval_shape(solver.init, earlier).active_set.capacity == 127


def test_the_factor_inverts_the_gram_matrix_as_atoms_come_and_go():
    slots, rng = 200, np.random.default_rng(0)  # several tiles
    vertices, unit = rng.normal(size=(slots, 300)), np.eye(slots)
    gram, scores = vertices @ vertices.T, rng.normal(size=slots)
    factor, base = Factor.empty(jnp.zeros(slots)), slots - 1
    include, exclude = jax.jit(Factor.including), jax.jit(Factor.excluding)
    for slot in [base, *range(150)]:
        edge = unit[slot] - unit[base]
        factor = include(factor, np.int32(slot), edge, gram @ edge, 1e-300)
    for slot in (base, 3, 64, 149):
        factor, _ = exclude(factor, np.int32(slot), np.zeros(slots))
    first, *rest = np.flatnonzero(factor.known)
    edges = unit[rest] - unit[first]
    expected = edges.T @ np.linalg.solve(edges @ gram @ edges.T, edges @ scores)
    assert len(rest) == 146
    np.testing.assert_allclose(factor.shift(factor.coordinates(scores)), expected, atol=1e-13)
