"""Transport plans, against SciPy's linear programs, Sinkhorn's iteration and differences."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.special import logsumexp

import jaxfw as fw
from jaxfw.lmo import Transport

M, N = SHAPE = 12, 17
MARGINS = np.r_[np.kron(np.eye(M), np.ones(N)), np.kron(np.ones(M), np.eye(N))]
COSTS = np.random.default_rng(0).random(SHAPE)
precisions = pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)]
)
project = jax.jit(Transport.project)


def masses(kind):
    rng = np.random.default_rng(1)
    a, b = rng.random(M) + 0.2, rng.random(N) + 0.2
    if kind == "degenerate":
        a, b = np.r_[np.ones(7), np.full(5, 2.0)], np.ones(N)
    if kind == "zero":
        a[[0, 5]], b[[3, -1]] = 0, 0
    if kind == "tiny":
        a[:3], b[-3:] = (1e-5, 1e-12, 1e-25), (1e-7, 1e-14, 1e-30)
    if kind == "skewed":
        a, b = a**12, b**12
    return a / a.sum(), b / b.sum()


KINDS = "plain", "degenerate", "zero", "tiny", "skewed"
A, B = masses("plain")


def cheapest(costs, a, b):
    size, total = np.abs(costs).max() or 1, a.sum()
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    sums = np.r_[a, b] / total
    found = linprog(np.ravel(costs) / size, A_eq=MARGINS, b_eq=sums, options=tight)
    return found.fun * size * total


def assert_plan(x, a, b, rtol):
    """Each sum is right beside its own mass or the mean one, and no mass, however tiny, is lost."""
    x, sums = np.asarray(x, float).ravel(), np.r_[a, b]
    assert x.min() >= 0
    np.testing.assert_allclose(MARGINS @ x, sums, rtol=rtol, atol=rtol * sums.mean())
    np.testing.assert_array_equal(MARGINS @ x > 0, sums > 0)


def smooth(T, costs, strength):
    return jnp.vdot(costs + strength / 2 * T, T)


def solve_smooth(a, b, strength=10.0, dtype=np.float64, **options):
    x0, args = np.zeros(SHAPE, dtype), (COSTS.astype(dtype), strength)
    return fw.minimize(smooth, Transport(a, b), x0, args, **options)


@precisions
@pytest.mark.parametrize("kind", KINDS)
def test_projection_is_feasible_and_nearest_at_any_scale(kind, dtype):
    eps, rng = np.finfo(dtype).eps, np.random.default_rng(2)
    for total in (1, 1e6):
        a, b = (total * side for side in masses(kind))
        for matrix in (COSTS, np.round(3 * COSTS), rng.standard_cauchy(SHAPE)):
            for scale in (0, 1e-3, 0.1, -5, 1e4, -1e12):
                y = (scale * total * matrix).astype(dtype)
                x = np.asarray(project(Transport(a, b), y), float)
                assert_plan(x, a, b, 300 * eps)
                gap = np.vdot(x - y, x) - cheapest(x - y, a, b)
                assert gap <= max(100 * eps, 1e-9) * total * max(total, np.abs(y).max())


def test_huge_costs_forbid_pairs_without_blurring_the_rest():
    forbidden, region = np.random.default_rng(3).random(SHAPE) < 0.4, Transport(A, B)
    costs, mild = (np.where(forbidden, big, COSTS) for big in (1e30, 100))
    assert np.vdot(costs, region.argmin(costs)) == pytest.approx(cheapest(mild, A, B), abs=1e-12)
    np.testing.assert_allclose(project(region, -costs), project(region, -mild), atol=1e-13)


def test_projection_of_nan_is_nan_and_without_mass_is_zero():
    assert np.isnan(project(Transport(A, B), np.full(SHAPE, np.nan))).all()
    np.testing.assert_array_equal(project(Transport(0 * A, 0 * B), COSTS), 0)


@pytest.mark.slow
@pytest.mark.defaults
@pytest.mark.parametrize("kind", KINDS)
def test_default_method_bounds_the_true_gap_without_the_simplex(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "ot", None)
    dtype = jnp.zeros(()).dtype
    eps = np.finfo(dtype).eps
    for total, strength in [(1, 100.0), (1, 1e-2), (1e6, 1e-5)]:
        a, b = (total * side for side in masses(kind))
        solution = solve_smooth(a, b, strength, dtype)
        assert solution.status == fw.Status.CONVERGED
        assert_plan(solution.x, a, b, 300 * eps)
        x = np.asarray(solution.x, float)
        slopes = COSTS + strength * x
        gap, rounding = np.vdot(slopes, x) - cheapest(slopes, a, b), max(10 * eps, 1e-9)
        assert gap <= solution.gap + rounding * np.vdot(slopes, x)
        assert solution.gap <= eps**0.5 * solution.value


@pytest.mark.slow
def test_default_method_lowers_for_accelerators():
    solve = jax.jit(lambda a, b: solve_smooth(a, b, dtype=np.float32).x)
    with jax.enable_x64(False):
        lowered = jax.export.export(solve, platforms=["cuda", "tpu"])(A, B)
    assert "callback" not in lowered.mlir_module()


@pytest.mark.slow
def test_linear_objective_is_solved_by_one_vertex():
    a, b = masses("degenerate")
    solution = fw.minimize(lambda T: jnp.vdot(COSTS, T), Transport(a, b), np.zeros(SHAPE))
    assert solution.status == fw.Status.CONVERGED and solution.steps <= 1
    assert solution.value == pytest.approx(cheapest(COSTS, a, b), abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["BlendedPairwise", "DecompositionInvariant"])
def test_methods_with_vertices_agree_with_the_default(name):
    a, b = masses("zero")
    solution = solve_smooth(a, b, method=getattr(fw.methods, name)(), tol=1e-7)
    assert solution.status == fw.Status.CONVERGED
    assert_plan(solution.x, a, b, 1e-11)
    assert solution.value == pytest.approx(float(solve_smooth(a, b).value), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "skewed"])
@pytest.mark.parametrize("temperature", [1.0, 0.05])
def test_entropic_plan_is_that_of_sinkhorn(kind, temperature):
    (a, b), v = masses(kind), np.zeros(N)
    for _ in range(2000):
        u = np.log(a) - logsumexp(v - COSTS / temperature, 1)
        v = np.log(b) - logsumexp(u[:, None] - COSTS / temperature, 0)

    def entropic(T, temperature):
        return jnp.vdot(COSTS + temperature * jnp.log(T), T)

    solution = fw.minimize(entropic, Transport(a, b), np.zeros(SHAPE), (temperature,), tol=1e-8)
    assert solution.status == fw.Status.CONVERGED
    np.testing.assert_allclose(solution.x, np.exp(u[:, None] + v - COSTS / temperature), atol=1e-8)


@pytest.mark.slow
def test_batch_has_a_status_for_each_pair_of_masses():
    negative = A + np.r_[-1, 1, np.zeros(M - 2)]
    batch = jax.vmap(lambda a: solve_smooth(a, B))(np.stack([A, 1.01 * A, negative, np.nan * A]))
    assert batch.status.tolist() == [fw.Status.CONVERGED] + 3 * [fw.Status.INFEASIBLE]
    np.testing.assert_allclose(batch.x[0], solve_smooth(A, B).x, atol=1e-10)


@pytest.mark.slow
def test_derivatives_by_the_masses_match_differences():
    def outcome(a, b):
        solution = solve_smooth(a, b, tol=1e-13)
        return jnp.stack([solution.value, jnp.vdot(COSTS**2, solution.x)])

    jacobian, rng = jax.jit(jax.jacrev(outcome, (0, 1))), np.random.default_rng(4)
    for a, b in map(masses, ["plain", "zero"]):
        da, db = (side / side.sum() for side in (rng.random(M), rng.random(N)))
        by_a, by_b = jacobian(a, b)
        differences = (outcome(a + 1e-7 * da, b + 1e-7 * db) - outcome(a, b)) / 1e-7
        np.testing.assert_allclose(by_a @ da + by_b @ db, differences, rtol=1e-4)


def test_derivatives_and_prices_are_optimal_at_a_degenerate_vertex():
    a, b = masses("degenerate")
    cost = jax.jit(jax.grad(lambda *ab: jnp.vdot(COSTS, Transport(*ab).argmin(COSTS)), (0, 1)))
    for u, v in (cost(a, b), Transport(a, b).dual_prices(COSTS).values()):
        assert (COSTS - u[:, None] - v).min() >= -1e-10
        assert u @ a + v @ b == pytest.approx(cheapest(COSTS, a, b), abs=1e-10)


def test_masses_may_be_tables_lists_or_rounded_to_single_precision():
    expected = project(Transport(A, B), COSTS)
    for a, b in [(pd.Series(A), list(B)), (A.astype("float32").tolist(), B.astype("float32"))]:
        region = Transport(a, b)
        x = project(region, COSTS)
        assert region.contains(x)
        np.testing.assert_allclose(x, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ([0.5, 0.5], [0.5, 0.499], "a sums to 1 and b to 0.999"),
        ([10**7, 1], [10**7], "a sums to 10000001 and b to 10000000"),
        ([2, -1], [1], "a holds a negative mass or NaN"),
        ([1], [np.nan], "b holds a negative mass or NaN"),
        ([np.inf], [np.inf], "infinite mass"),
        ([[1]], [1], "one mass for each row"),
        ([1], [], "one mass for each column"),
    ],
)
def test_bad_masses_are_refused(a, b, message):
    with pytest.raises(ValueError, match=message):
        Transport(a, b)


def test_wrong_shape_and_missing_extra_are_named(monkeypatch):
    with pytest.raises(ValueError, match=r"x0 of shape \(12, 17\)"):
        Transport(A, B).argmin(COSTS.T)
    monkeypatch.setitem(sys.modules, "ot", None)
    with pytest.raises(ImportError, match=r"`transport` extra.*pip install pot"):
        Transport(A, B).argmin(COSTS)
