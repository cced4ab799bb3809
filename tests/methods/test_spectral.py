"""`Spectral` at sizes where its steps are narrower than the matrix."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxfw as fw
from tests.lmo.catalogue.spectral import eigenvalues, singular_values

N = 72
SHAPES = {fw.lmo.NuclearBall: (N + 8, N), fw.lmo.Spectraplex: (N, N)}
both = pytest.mark.parametrize("kind", SHAPES, ids=lambda kind: kind.__name__)


def loss(x, target, weights, tilt):
    return jnp.sum(weights * jnp.abs(x - target) ** 2) / 2 + jnp.real(jnp.vdot(tilt, x))


def instance(shape, rank, seen=1.0, dtype=float, seed=0):
    """A target of this rank and of nuclear norm one, semidefinite if it is square."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        real, imaginary = rng.normal(size=(2, *shape))
        return real + 1j * imaginary if np.dtype(dtype).kind == "c" else real

    left = normal(shape[0], rank)
    target = left @ (left if shape[0] == shape[1] else normal(shape[1], rank)).conj().T
    target = (target / singular_values(target).sum()).astype(dtype)
    return target, (rng.random(shape) < seen).astype(target.real.dtype), np.zeros(shape, dtype)


def solve(region, args, x0=None, **options):
    x0 = 0 * args[0] if x0 is None else x0
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return fw.minimize(loss, region, x0, args, **options)


def gap_at(region, x, gradient, slack=1e-12):
    """The gap by LAPACK, once x has proved feasible."""
    x = np.asarray(x).astype(complex)
    if isinstance(region, fw.lmo.NuclearBall):
        assert singular_values(x).sum() <= region.radius * (1 + slack)
        return np.vdot(gradient, x).real + region.radius * singular_values(gradient)[0]
    excess, least = np.trace(x).real - region.radius, eigenvalues(gradient)[0]
    if isinstance(region, fw.lmo.UnitSpectraplex):
        excess, least = max(excess, 0), min(least, 0)
    assert max(abs(excess), -eigenvalues(x)[0], np.abs(x - x.conj().T).max()) <= slack
    return np.vdot(gradient, x).real - region.radius * least


def judged_gap(region, x, target, weights, tilt, **options):
    return gap_at(region, x, weights * (np.asarray(x) - target) + tilt, **options)


def assert_certified(region, args, solution, tol):
    solution.check()
    gap = judged_gap(region, solution.x, *args)
    assert gap <= tol and solution.gap == pytest.approx(gap, abs=1e-13)


def rank_of(x):
    return np.linalg.matrix_rank(x, tol=1e-10)


@both
def test_completes_a_matrix_in_narrow_steps(kind):
    args = instance(SHAPES[kind], 3, seen=0.6)
    solution = solve(kind(0.8), args, tol=1e-10)
    assert_certified(kind(0.8), args, solution, 1e-10)
    assert solution.method == "Spectral" and rank_of(solution.x) == 3
    assert solution.steps <= 50 and solution.state.oracle_calls <= 8
    assert solution.state.method_state.level.number == 0


@both
@pytest.mark.parametrize("rank", [1, 12, 13, 40, N])
def test_finds_a_projection_of_any_rank(kind, rank):
    args = instance(SHAPES[kind], rank)
    left, values, right = np.linalg.svd(args[0], full_matrices=False)
    shift = brentq(lambda t: np.maximum(values - t, 0).sum() - 0.99, 0, 1, xtol=1e-16)
    solution = solve(kind(0.99), args, tol=1e-12).check()
    np.testing.assert_allclose(solution.x, left * np.maximum(values - shift, 0) @ right, atol=1e-9)
    assert solution.steps <= 40


@both
def test_an_optimum_of_high_rank(kind):
    args = instance(SHAPES[kind], 60, seen=0.7)
    solution = solve(kind(0.6), args, tol=1e-10)
    assert_certified(kind(0.6), args, solution, 1e-10)
    assert rank_of(solution.x) > 24 and solution.steps <= 200


@both
@pytest.mark.parametrize("curvature", [0.0, -1.0], ids=["linear", "concave"])
def test_linear_and_concave_objectives_end_at_a_vertex(kind, curvature):
    target, weights, _ = instance(SHAPES[kind], 30)
    args = (target, curvature * weights, np.random.default_rng(1).normal(size=target.shape))
    solution = solve(kind(1.0), args, tol=1e-9)
    assert_certified(kind(1.0), args, solution, 1e-9)
    assert rank_of(solution.x) == 1 and solution.steps <= 100


def test_an_optimum_inside_the_ball():
    args = instance(SHAPES[fw.lmo.NuclearBall], N)
    solution = solve(fw.lmo.NuclearBall(2.0), args, tol=1e-12).check()
    np.testing.assert_allclose(solution.x, args[0], atol=1e-12)
    weights, vertices = solution.decomposition()
    assert len(weights) == N + 1 and weights[-1] == pytest.approx(0.5) and not vertices[-1].any()


@both
def test_decomposition_is_made_of_vertices(kind):
    solution = solve(kind(0.8), instance(SHAPES[kind], 3, seen=0.6), tol=1e-10)
    weights, vertices = solution.decomposition()
    assert len(weights) == 3 and weights.min() > 0 and weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(np.tensordot(weights, vertices, 1), solution.x, atol=1e-14)
    for vertex in np.asarray(vertices):
        np.testing.assert_allclose(singular_values(vertex)[:2], [0.8, 0], atol=1e-14)


@both
@pytest.mark.parametrize("max_steps", [0, 1, 5])
def test_reports_the_true_gap_when_cut_short(kind, max_steps):
    args = instance(SHAPES[kind], 3, seen=0.6)
    solution = solve(kind(0.8), args, tol=1e-12, max_steps=max_steps)
    assert (solution.status, solution.steps) == (fw.Status.MAX_STEPS, max_steps)
    assert solution.gap == pytest.approx(judged_gap(kind(0.8), solution.x, *args), abs=1e-14)


@both
@pytest.mark.parametrize("rank", [3, 60])
def test_a_start_near_the_optimum_saves_steps(kind, rank):
    args = instance(SHAPES[kind], rank, seen=0.7)
    cold = solve(kind(0.6), args, tol=1e-10)
    near = np.asarray(solve(kind(0.6), args, tol=1e-8).x)
    warm = solve(kind(0.6), args, near, tol=1e-10)
    assert_certified(kind(0.6), args, warm, 1e-10)
    assert warm.steps <= cold.steps * 0.6
    assert solve(kind(0.6), args, np.asarray(warm.x), tol=1e-9).steps == 0


@both
def test_nan_data_gives_a_status(kind):
    target, weights, tilt = instance(SHAPES[kind], 3)
    solution = solve(kind(1.0), (target, weights, tilt * np.nan), tol=1e-9)
    assert solution.status == fw.Status.NON_FINITE and np.isfinite(solution.x).all()


def test_other_regions_and_bad_ranks_are_refused():
    with pytest.raises(TypeError, match="steps of low rank"):
        fw.minimize(jnp.sum, fw.lmo.Simplex(), jnp.zeros(3), method=fw.methods.Spectral())
    with pytest.raises(ValueError, match="at least 2"):
        fw.methods.Spectral(rank=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "shape", "dtype"),
    [
        (fw.lmo.NuclearBall, (N, N + 8), complex),
        (fw.lmo.UnitSpectraplex, (N, N), complex),
        (fw.lmo.NuclearBall, (1, 3), float),
        (fw.lmo.Spectraplex, (1, 1), float),
    ],
)
def test_complex_and_tiny_matrices(kind, shape, dtype):
    args = instance(shape, 2, seen=0.7, dtype=dtype)
    for radius in (0.0, 0.7, 1.5):
        assert_certified(kind(radius), args, solve(kind(radius), args, tol=1e-9), 1e-9)


@pytest.mark.slow
@both
def test_float32_converges_and_stalls_below_its_reach(kind):
    for rank in (3, 60):
        args = instance(SHAPES[kind], rank, seen=0.7, dtype=np.float32)
        solution = solve(kind(0.6), args, tol=1e-6).check()
        assert solution.x.dtype == np.float32
        assert judged_gap(kind(0.6), solution.x, *args, slack=1e-5) <= 1.1e-6
        stalled = solve(kind(0.6), args, tol=1e-14)
        assert stalled.status == fw.Status.STALLED and stalled.steps <= 256


@pytest.mark.slow
def test_stays_in_the_domain():
    """The optimum of ⟨C, X⟩ − log det X is (C + θI)⁻¹, and no narrow step is finite."""
    cost = 1e3 * instance((N, N), 10)[0]

    def barrier(x):
        return jnp.vdot(cost, x) - 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(x))).sum()

    solution = fw.minimize(barrier, fw.lmo.Spectraplex(), np.eye(N) / N, tol=1e-7).check()
    shift = brentq(lambda t: np.sum(1 / (eigenvalues(cost) + t)) - 1, 1, N)
    np.testing.assert_allclose(solution.x, np.linalg.inv(cost + shift * np.eye(N)), atol=1e-9)


@pytest.mark.slow
def test_a_nonconvex_objective_reaches_a_stationary_point():
    region, (target, weights, _) = fw.lmo.NuclearBall(0.7), instance((N + 8, N), 4, seen=0.6)
    target += 0.1 * (np.random.default_rng(1).random(target.shape) < 0.02)

    def cauchy(x):
        return jnp.sum(weights * jnp.log1p((1e3 * (x - target)) ** 2))

    solution = fw.minimize(cauchy, region, 0 * target, tol=1e-6).check()
    assert gap_at(region, solution.x, np.asarray(jax.grad(cauchy)(solution.x))) <= 1e-6
    assert solution.value < cauchy(0 * target)


@pytest.mark.slow
def test_vmap_agrees_and_isolates_a_bad_problem():
    region = fw.lmo.Spectraplex(0.6)
    batch = [instance((N, N), rank, seen=0.8) for rank in (3, 3, 60)]
    batch[1][2][0, 0] = np.nan
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batch)
    solutions = jax.jit(jax.vmap(lambda args: solve(region, args, tol=1e-10)))(stacked)
    assert solutions.status[1] == fw.Status.NON_FINITE
    for i in (0, 2):
        assert_certified(region, batch[i], jax.tree.map(lambda x, i=i: x[i], solutions), 1e-10)


@pytest.mark.slow
def test_the_width_grows_and_shrinks_with_the_rank():
    n, region = 200, fw.lmo.Spectraplex(1.0)
    target, weights, tilt = instance((n, n), 30, seen=0.5)
    solver = fw.Solver(loss, region, (1.5 * target, weights, tilt), tol=1e-10)
    first = state = solver.init(np.eye(n) / n)
    state = solver.run(state).check().state
    assert state.method_state.level.number == 1 and 12 < rank_of(state.x) < 48
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)

    args = (1.5 * instance((n, n), 2)[0], weights, tilt)
    value, grad = jax.value_and_grad(loss)(state.x, *args)
    state = state.replace(value=value, grad=grad, gap=first.gap, certified=~state.certified)
    solution = fw.Solver(loss, region, args, tol=1e-10).run(state.replace(status=first.status))
    assert_certified(region, args, solution, 1e-10)
    assert solution.state.method_state.level.number == 0


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(platform):
    args = instance((N, N), 3, dtype=np.float32)
    run = jax.jit(lambda args: solve(fw.lmo.Spectraplex(), args).x)
    assert "callback" not in run.trace(args).lower(lowering_platforms=(platform,)).as_text()
