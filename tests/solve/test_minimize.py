"""`minimize` and `Solver`: starts, stops, statuses and errors, whatever the method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw import Status
from jaxfw.lmo import Box, L1Ball, Product, Simplex

TARGET = np.array([0.6, 0.3, -1.0])
NEAREST = np.array([0.65, 0.35, 0.0])
PAIRWISE = fw.methods.BlendedPairwise()
BOTH = pytest.mark.parametrize("method", [None, PAIRWISE], ids=["default", "pairwise"])


def distance(x, target, scale=1.0, offset=0.0):
    return scale * jnp.sum((x - target) ** 2) + offset


def residual(x, A, b):
    return jnp.mean((A @ x - b) ** 2)


def project(target=TARGET, x0=(0, 0, 1), scale=1.0, offset=0.0, radius=1.0, **options):
    if isinstance(x0, tuple):
        x0 = np.array(x0, float)
    args = (np.array(target, float), scale, offset)
    return fw.minimize(distance, Simplex(radius), x0, args, **options)


class TestStarts:
    def test_a_feasible_point_is_the_start(self):
        np.testing.assert_array_equal(project(x0=(0.2, 0.3, 0.5), max_steps=0).x, [0.2, 0.3, 0.5])

    @pytest.mark.parametrize("x0", [(0, 0, 0), (0.5, 0.5, 0.5), (np.nan, 0, 0)])
    def test_any_other_point_gives_way_to_the_vertex_for_its_gradient(self, x0):
        np.testing.assert_array_equal(project(x0=x0, max_steps=0).x, [1, 0, 0])

    def test_a_list_of_integers_is_an_array_of_floats(self):
        np.testing.assert_allclose(project(x0=[0, 1, 0]).check().x, NEAREST, atol=1e-9)

    @BOTH
    def test_a_warm_start_follows_new_args(self, method):
        first = project([1, 0, 0], method=method).check()
        second = project([0, 0.4, 0.6], x0=first, method=method).check()
        np.testing.assert_allclose(second.x, [0, 0.4, 0.6], atol=1e-9)
        assert project([0, 0.4, 0.6], x0=second, method=method).steps == 0

    @BOTH
    def test_a_warm_start_follows_a_smaller_region(self, method):
        smaller = project(x0=project(method=method), radius=0.5, method=method).check()
        np.testing.assert_allclose(smaller.x, [0.4, 0.1, 0], atol=1e-9)

    def test_a_decomposition_is_a_warm_start(self):
        start = fw.ActiveSet.from_vertices(*project().decomposition())
        again = project(x0=start, method=PAIRWISE)
        assert (again.status, again.steps, again.state.active_set.size) == (Status.CONVERGED, 0, 2)


class TestStops:
    @pytest.mark.parametrize(
        ("scale", "offset"), [(1e-30, 0.0), (1e-9, 0.0), (1e9, 0.0), (1e30, 0.0), (1.0, 1e6)]
    )
    def test_the_default_tolerance_ignores_scale_and_offset(self, scale, offset):
        solution = project(scale=scale, offset=offset).check()
        np.testing.assert_allclose(solution.x, NEAREST, atol=1e-9)

    @BOTH
    def test_an_optimal_value_of_zero_converges(self, method):
        solution = project([0.2, 0.8, 0], method=method).check()
        np.testing.assert_allclose(solution.x, [0.2, 0.8, 0], atol=1e-9)

    @pytest.mark.slow
    def test_the_default_tolerance_in_float32_follows_x_and_not_a_huge_region(self):
        rng = np.random.default_rng(0)
        A, b = rng.normal(size=(30, 8)).astype(np.float32), rng.normal(size=30).astype(np.float32)
        best = np.linalg.lstsq(A, b)[0]

        def fit(x0, b):
            return fw.minimize(residual, fw.lmo.L2Ball(1e6), x0, (A, b)).check()

        np.testing.assert_allclose(fit(0 * best, b).x, best, atol=2e-4)
        assert fit(0 * best, b - A @ best).steps == 0

    @pytest.mark.slow
    def test_a_kink_does_not_pass_for_rounding(self):
        target = np.array([0.1, 0.3, 2.0], np.float32)
        solution = fw.minimize(
            lambda x: distance(x, target) + jnp.abs(x).sum(), fw.lmo.L2Ball(5.0), 0 * target
        )
        assert solution.status != Status.CONVERGED or solution.gap < 1e-2

    def test_one_tolerance_alone_leaves_the_other_zero(self):
        assert project(tol=1e-3).tolerance == 1e-3
        relative = project(offset=1e3, rtol=1e-2)
        assert (relative.status, relative.steps) == (Status.CONVERGED, 0)
        np.testing.assert_allclose(relative.tolerance, 1e-2 * relative.value)

    @pytest.mark.parametrize("loose", [{"tol": 0.1, "max_steps": 1}, {"tol": 0.1}, {"rtol": 0.1}])
    @pytest.mark.parametrize(("name", "tolerance"), [("tol", 1e-3), ("rtol", 1e-3 * 0.25)])
    def test_a_run_goes_on_to_the_tolerance_of_the_solver_that_resumes_it(
        self, loose, name, tolerance
    ):
        target, method = np.array([0.5**0.5, 0.3, -0.5]), fw.methods.FrankWolfe(fw.steps.OpenLoop())
        first, second = (
            fw.Solver(distance, Simplex(), (target,), method=method, **options)
            for options in (loose, {name: 1e-3})
        )
        solution = second.run(first.run(first.init([0, 0, 1]))).check()
        grad = 2 * (solution.x - target)
        assert solution.tolerance == pytest.approx(tolerance, rel=1e-2)
        assert grad @ solution.x - grad.min() <= solution.tolerance

    @BOTH
    def test_the_step_limit(self, method):
        solution = project([0.3, 0.3, 0.4], max_steps=1, method=method)
        assert (solution.status, solution.steps) == (Status.MAX_STEPS, 1)
        with pytest.raises(RuntimeError, match="Raise max_steps"):
            solution.check()

    def test_a_callback_stops_the_run_and_the_history_records_it(self):
        solution = project(callback=lambda state: state.steps < 2, history=True)
        assert (solution.status, solution.steps) == (Status.STOPPED, 2)
        history = solution.history
        np.testing.assert_array_equal(history.steps[:4], [0, 1, 2, 2])
        np.testing.assert_allclose(history.value[:3], np.sum((history.x[:3] - TARGET) ** 2, axis=1))
        assert history.gap[2] == solution.gap

    def test_a_long_history_is_thinned_and_keeps_both_ends(self):
        method = fw.methods.FrankWolfe(step_size=fw.steps.OpenLoop())
        solution = project([0.5**0.5, 0.3, -1], method=method, tol=0, max_steps=500, history=16)
        steps = np.asarray(solution.history.steps[: solution.history.size])
        assert steps[:8].tolist() == list(range(8))
        assert np.all(np.diff(steps) > 0)
        assert steps[-1] == solution.steps == 500

    def test_float32_stays_float32_and_stalls_soon_below_its_reach(self):
        seen = set()
        A = np.random.default_rng(0).normal(size=(9, 5))

        def fun(x):
            seen.add(x.dtype)
            return jnp.sum(jnp.exp(A @ x))

        solution = fw.minimize(fun, Simplex(), np.zeros(5, np.float32), tol=1e-12)
        assert seen == {np.dtype("float32")}
        assert solution.status == Status.STALLED
        assert solution.steps <= 256
        with pytest.raises(RuntimeError, match="jax_enable_x64"):
            solution.check()


class TestFailures:
    @BOTH
    def test_a_nan_on_the_way_leaves_the_last_good_point(self, method):
        def fun(x):
            return distance(x, TARGET) * jnp.where(x[2] < 0.5, jnp.nan, 1)

        solution = fw.minimize(fun, Simplex(), [0.0, 0.0, 1.0], method=method)
        assert solution.status == Status.NON_FINITE
        assert solution.x[2] >= 0.5
        np.testing.assert_allclose(solution.value, distance(solution.x, TARGET))

    def test_a_traced_negative_radius_fails_alone_in_its_batch(self):
        solutions = jax.vmap(lambda radius: project(radius=radius))(jnp.array([1.0, -1.0, np.inf]))
        expected = [Status.CONVERGED, Status.INFEASIBLE, Status.ORACLE_FAILED]
        assert solutions.status.tolist() == expected
        np.testing.assert_allclose(solutions.x[0], NEAREST, atol=1e-9)
        with pytest.raises(RuntimeError, match=r"2 of 3 problems.*index 1.*radius"):
            solutions.check()

    @pytest.mark.parametrize(
        ("changes", "error", "message"),
        [
            ({"fun": lambda x: x}, TypeError, "one real scalar.*jnp.sum"),
            ({"fun": lambda x: np.sum(np.sin(x))}, TypeError, "HostObjective"),
            ({"fun": 3.0}, TypeError, "fun must be a function"),
            ({"fun": fw.Quadratic(np.eye(2))}, ValueError, r"shape \(2, 2\).*3 entries"),
            ({"fun": fw.Quadratic(1.0, np.ones(2))}, ValueError, r"b has shape \(2,\)"),
            ({"grad": lambda x: x[:2]}, ValueError, r"grad has shape \(2,\)"),
            ({"lmo": Simplex}, TypeError, "Create the oracle"),
            ({"lmo": lambda g: g}, TypeError, "fw.lmo.Custom"),
            ({"lmo": Box(np.zeros(2), 1)}, ValueError, "broadcast"),
            ({"x0": np.zeros(0)}, ValueError, "at least one entry"),
            ({"x0": "zeros"}, TypeError, "x0 must be an array"),
            ({"args": np.zeros(3)}, TypeError, r"args=\(data,\)"),
            ({"method": "away"}, TypeError, "fw.methods"),
            ({"tol": -1}, ValueError, "tol must lie in"),
            ({"max_steps": -1}, ValueError, "max_steps must lie in"),
            ({"timeout": -1}, ValueError, "timeout must lie in"),
            ({"callback": lambda state: state.x > 0}, TypeError, "one boolean"),
            ({"callback": lambda state: state.gap}, TypeError, "one boolean, got float"),
            ({"callback": lambda state: print(float(state.gap))}, TypeError, "jax.debug.print"),
        ],
    )
    def test_a_mistake_names_its_cause(self, changes, error, message):
        arguments = {"fun": lambda x: x @ x, "lmo": Simplex(), "x0": np.zeros(3)} | changes
        with pytest.raises(error, match=message):
            fw.minimize(**arguments)


class TestObjectives:
    def test_a_pytree_variable(self):
        def fun(x):
            return distance(x["p"], TARGET) + distance(x["q"], jnp.array([[3.0, -2.5]]))

        lmo = Product({"p": Simplex(), "q": L1Ball(1.5)})
        x = fw.minimize(fun, lmo, {"p": np.zeros(3), "q": np.zeros((1, 2))}).check().x
        np.testing.assert_allclose(x["p"], NEAREST, atol=1e-9)
        np.testing.assert_allclose(x["q"], [[1.0, -0.5]], atol=1e-9)

    def test_the_users_gradient_replaces_autodiff(self):
        def fun(x):
            return jax.lax.stop_gradient(distance(x, TARGET))

        solution = fw.minimize(fun, Simplex(), np.zeros(3), grad=lambda x: 2 * (x - TARGET))
        np.testing.assert_allclose(solution.check().x, NEAREST, atol=1e-9)

    def test_numpy_code_under_vmap_and_its_exception(self):
        def value(x, target):
            if target[0] < 0:
                raise KeyError("no such target")
            return np.sum((x - target) ** 2)

        fun = fw.HostObjective(value, lambda x, target: 2 * (x - target))
        solve = jax.vmap(lambda target: fw.minimize(fun, Simplex(), np.zeros(3), (target,)))
        solutions = solve(np.stack([TARGET, -TARGET]))
        np.testing.assert_allclose(solutions.x[0], NEAREST, atol=1e-9)
        assert solutions.status.tolist() == [Status.CONVERGED, Status.NON_FINITE]
        with pytest.raises(RuntimeError, match="no such target"):
            solutions.check()


@pytest.mark.slow
def test_a_batch_too_large_for_the_cache_agrees_with_single_solves():
    rng = np.random.default_rng(0)
    A, targets = rng.normal(size=(71, 2000, 3)), rng.dirichlet(np.ones(3), 71)

    def recovered(A, target):
        return fw.minimize(lambda x: jnp.mean((A @ (x - target)) ** 2), Simplex(), np.zeros(3)).x

    np.testing.assert_allclose(jax.vmap(recovered)(A, targets), targets, atol=1e-8)


@pytest.mark.parametrize("dtype", [bool, np.uint8])
def test_vertices_without_a_sign_start_a_solve(dtype):
    vertex = np.eye(3)[1]
    start = fw.ActiveSet.from_vertices([1.0], vertex[None].astype(dtype))
    solution = project(vertex, x0=start, method=PAIRWISE)
    assert solution.check().steps == 0
    np.testing.assert_array_equal(solution.decomposition()[1], [vertex])
