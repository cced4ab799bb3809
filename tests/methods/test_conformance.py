"""The one suite that every method passes.

All tests of a method share one objective and one shape, so that they share compiled programs.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize as scipy_minimize

import jaxfw as fw
from tests.compilations import compilations
from tests.methods.catalogue import METHODS, SUBLINEAR, VARIANTS

N = 8
START = np.eye(N)[0]
traces = []


def loss(x, A, b, scale=1.0, offset=0.0):
    traces.append(x.dtype)
    return scale * jnp.sum(jnp.cosh(A @ x - b) - 1) + offset


def data(seed, interior=False, dtype=np.float64):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3 * N, N)) / 2
    b = A @ rng.dirichlet(np.full(N, 20)) if interior else rng.normal(size=3 * N) / 3
    return A.astype(dtype), b.astype(dtype), 1.0, 0.0


def judged_gap(x, A, b, scale=1.0, offset=0.0):
    x = np.asarray(x, float)
    g = scale * A.T @ np.sinh(A @ x - b)
    return g @ x - g.min()


def scipy_optimum(A, b, *_):
    return scipy_minimize(
        lambda x: np.sum(np.cosh(A @ x - b) - 1),
        np.full(N, 1 / N),
        jac=lambda x: A.T @ np.sinh(A @ x - b),
        bounds=[(0, 1)] * N,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        method="SLSQP",
        tol=1e-14,
    )


def simplex(name, radius=1.0):
    """With an axis, the same region is a product of one block."""
    has_blocks = isinstance(METHODS[name], fw.methods.BlockCoordinate)
    return fw.lmo.Simplex(radius, axis=0 if has_blocks else None)


def solve(name, args, x0=START, radius=1.0, **options):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return fw.minimize(loss, simplex(name, radius), x0, args, method=METHODS[name], **options)


def assert_feasible(x, slack=1e-13):
    assert np.min(x) >= -slack
    assert abs(np.sum(np.asarray(x, float)) - 1) <= slack


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in VARIANTS)) for name in METHODS]
)
class TestEveryMethod:
    def test_reaches_the_optimum_of_scipy(self, name):
        args = data(0, interior=name in SUBLINEAR)
        solution = solve(name, args, tol=1e-9).check()
        assert judged_gap(solution.x, *args) <= 1e-9
        assert_feasible(solution.x)
        np.testing.assert_allclose(solution.x, scipy_optimum(*args).x, atol=1e-6)

    @pytest.mark.parametrize("max_steps", [0, 1, 2])
    def test_reports_the_true_gap_when_cut_short(self, name, max_steps):
        solution = solve(name, data(1), tol=1e-12, max_steps=max_steps)
        assert (solution.status, solution.steps) == (fw.Status.MAX_STEPS, max_steps)
        np.testing.assert_allclose(solution.gap, judged_gap(solution.x, *data(1)), atol=1e-13)
        np.testing.assert_allclose(solution.value, loss(solution.x, *data(1)), rtol=1e-13)

    def test_new_numbers_compile_nothing(self, name):
        solve(name, data(0), tol=1e-3)
        with compilations() as compiled:
            solve(name, data(2), x0=np.full(N, 0.25), radius=2, tol=1, max_steps=7)
        assert compiled == []

    def test_a_start_at_the_optimum_takes_no_step(self, name):
        args = data(0, interior=True)
        x = np.asarray(solve(name, args, tol=1e-10).x)
        again = solve(name, args, x0=x, tol=1e-9)
        assert (again.status, again.steps) == (fw.Status.CONVERGED, 0)
        np.testing.assert_array_equal(again.x, x)

    def test_nan_data_gives_a_status(self, name):
        A, b, *rest = data(0)
        solution = solve(name, (A, b * np.nan, *rest), tol=1e-9)
        assert solution.status == fw.Status.NON_FINITE
        np.testing.assert_array_equal(solution.x, START)

    @pytest.mark.slow
    def test_a_plain_loop_stays_feasible_and_agrees(self, name):
        solver = fw.Solver(loss, simplex(name), data(3), method=METHODS[name], tol=1e-9)
        first = state = solver.init(np.full(N, 1 / N))
        for _ in range(40):
            state = solver.step(state)
            assert_feasible(state.x)
            if isinstance(state.active_set, fw.ActiveSet):
                weights = np.asarray(state.active_set.weights)
                assert_feasible(weights)
                combined = state.active_set.combine(fw.lmo.Simplex(), weights)
                np.testing.assert_allclose(combined, state.x, atol=1e-13)
        chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
        assert all(leaf.size > 0 and not leaf.weak_type for leaf in jax.tree.leaves(state))
        whole = solve(name, data(3), x0=np.full(N, 1 / N), tol=1e-9, max_steps=40)
        np.testing.assert_allclose(whole.x, state.x, atol=1e-8)

    @pytest.mark.slow
    def test_vmap_agrees_and_isolates_a_bad_problem(self, name):
        batch = [data(seed, interior=name in SUBLINEAR) for seed in range(3)]
        A, b = (np.stack([args[i] for args in batch]) for i in range(2))
        b[1] = np.nan
        solutions = jax.jit(jax.vmap(lambda A, b: solve(name, (A, b), tol=1e-9)))(A, b)
        assert solutions.status[1] == fw.Status.NON_FINITE
        for i in (0, 2):
            assert solutions.status[i] == fw.Status.CONVERGED
            np.testing.assert_allclose(solutions.x[i], solve(name, batch[i], tol=1e-9).x, atol=1e-7)

    @pytest.mark.slow
    def test_default_tolerance_ignores_scale_and_offset(self, name):
        A, b, *_ = args = data(4, interior=name in SUBLINEAR)
        for scale, offset in [(1.0, 0.0), (1e-9, 0.0), (1e9, 0.0), (1.0, 1e6), (1e-30, 0.0)]:
            solution = solve(name, (A, b, scale, offset)).check()
            np.testing.assert_allclose(solution.x, scipy_optimum(*args).x, atol=1e-5)
        assert solve(name, args, x0=np.asarray(solution.x)).steps == 0

    @pytest.mark.slow
    def test_float32_converges_and_stalls_below_its_reach(self, name):
        args = data(5, interior=name in SUBLINEAR, dtype=np.float32)
        traces.clear()
        solution = solve(name, args, x0=START.astype(np.float32)).check()
        assert set(traces) == {np.dtype("float32")}
        assert judged_gap(solution.x, *args) < 1e-3
        assert_feasible(solution.x, 1e-6)
        stalled = solve(name, args, x0=START.astype(np.float32), tol=1e-13)
        assert stalled.status == fw.Status.STALLED
        assert stalled.steps <= 2048
        with pytest.raises(RuntimeError, match="jax_enable_x64"):
            stalled.check()

    @pytest.mark.slow
    @pytest.mark.parametrize("domain", [None, lambda x: jnp.all(x > 0)], ids=["nan", "domain"])
    def test_stays_in_the_domain(self, name, domain):
        solution = fw.minimize(
            lambda x: -jnp.log(x).sum(),
            simplex(name),
            [0.9, 0.1],
            method=METHODS[name],
            domain=domain,
        )
        np.testing.assert_allclose(solution.check().x, [0.5, 0.5], atol=1e-8)
