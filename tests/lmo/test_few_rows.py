"""A Polytope with few rows, which runs in JAX, against SciPy, Clarabel and finite differences."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxfw as fw
from jaxfw import Status
from jaxfw.lmo import Polytope, abilities
from tests.lmo import big_m

slow = pytest.mark.slow
both_dtypes = pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=slow)])
ACCURACY = {np.float32: 1e-4, np.float64: 1e-9}
KINDS = ["generic", "degenerate", "redundant", "open", "empty"]
N, UB, EQ = 12, 8, 3

search = jax.jit(lambda lmo, g, reach: lmo.truncated(reach).search(g, None, g, jnp.inf))
step = jax.jit(lambda lmo, x, g, weights: lmo.metric_step(x, g, weights)[0])
contains = jax.jit(lambda lmo, x: lmo.contains(x))


def region(kind, rng):
    """The arguments of `linprog`. Small integers make many constraints meet at a vertex."""
    A, inside, room = rng.normal(size=(UB + EQ, N)), rng.random(N), rng.random(UB)
    bounds = np.tile([0.0, 1.0], (N, 1))
    if kind != "generic":
        A, inside, room = np.round(A), np.round(inside), np.round(room)
    if kind == "redundant":
        A[1], A[3], A[-1], room[:2] = -A[0], A[2], A[-2] + 2 * A[-3], 0
    if kind == "open":
        bounds = np.where(rng.random((N, 2)) < [0.2, 0.7], [-np.inf, np.inf], bounds)
    b = A @ inside + np.r_[room, np.zeros(EQ)] - (kind == "empty") * rng.integers(4, size=len(A))
    return {"A_ub": A[:UB], "b_ub": b[:UB], "A_eq": A[UB:], "b_eq": b[UB:], "bounds": bounds}


def in_units(program, units, rng, dtype):
    """The polytope of x · units, with each row in a unit of its own too."""
    ub, eq = (10.0 ** rng.integers(-6, 7, rows) for rows in (UB, EQ))
    A_ub, b_ub, A_eq, b_eq, bounds = program.values()
    numbers = ub[:, None] * A_ub / units, ub * b_ub, eq[:, None] * A_eq / units, eq * b_eq
    return Polytope(*map(dtype, numbers), dtype(bounds * units[:, None]))


def violation(program, x):
    A_ub, b_ub, A_eq, b_eq, bounds = program.values()
    excess = A_ub @ x - b_ub, abs(A_eq @ x - b_eq), bounds[:, 0] - x, x - bounds[:, 1]
    return max(part.max() for part in excess)


def minimum(program, P, q):
    cp = pytest.importorskip("cvxpy")
    (A_ub, b_ub, A_eq, b_eq, bounds), x = program.values(), cp.Variable(N)
    low, high = np.isfinite(bounds).T
    rows = [
        A_ub @ x <= b_ub,
        A_eq @ x == b_eq,
        x[low] >= bounds[low, 0],
        x[high] <= bounds[high, 1],
    ]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x), rows)
    return problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


@both_dtypes
@pytest.mark.parametrize("kind", KINDS)
def test_vertices_agree_with_linprog_in_any_units(kind, dtype):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(15):
        program, units = region(kind, rng), 10.0 ** rng.integers(-4, 5, N)
        lmo = in_units(program, units, rng, dtype)
        for g in (rng.normal(size=N), np.round(rng.normal(size=N)), np.zeros(N)):
            expected, found = linprog(g, **program), search(lmo, dtype(g / units), dtype(1e5))
            outcomes.add(expected.status)
            assert found.status == (Status.INFEASIBLE if expected.status == 2 else Status.RUNNING)
            if expected.status == 3:  # unbounded, so the reach stands in
                cut = np.where(
                    np.isinf(program["bounds"]), np.outer(1e5 / units, [-1, 1]), program["bounds"]
                )
                expected = linprog(g, **program | {"bounds": cut})
            if expected.success:
                allowed = ACCURACY[dtype] * (1 + abs(g) @ abs(expected.x))
                assert g @ (np.asarray(found.atom) / units) == pytest.approx(
                    expected.fun, abs=allowed
                )
                assert contains(lmo, found.atom) and found.error <= allowed
    assert {"open": 3, "empty": 2}.get(kind, 0) in outcomes


@both_dtypes
@pytest.mark.parametrize("kind", KINDS[:-1])
def test_steps_meet_the_conditions_of_optimality(kind, dtype):
    """z is the minimum exactly when it minimises the slope of the model there."""
    rng = np.random.default_rng(1)
    for length in np.repeat([1e-3, 1, 1e4], 5):
        program, units = region(kind, rng), 10.0 ** rng.integers(-4, 5, N)
        lmo, x = in_units(program, units, rng, dtype), linprog(np.zeros(N), **program).x
        g, weights = rng.normal(size=N), length * 10 ** rng.uniform(-2, 0, N)
        found = step(lmo, *map(dtype, (x * units, g / units, weights * units**2)))
        z = np.asarray(found) / units
        slope, size = g + (z - x) / weights, 1 + abs(z).max()
        near = np.clip(program["bounds"], z[:, None] - size, z[:, None] + size)
        allowed = ACCURACY[dtype] * size
        assert contains(lmo, found) and violation(program, z) <= allowed
        gap = slope @ z - linprog(slope, **program | {"bounds": near}).fun
        assert gap <= allowed * (1 + size / weights.min() / 10)


@slow
def test_the_projection_onto_an_empty_region_is_nan():
    rng, project = np.random.default_rng(2), jax.jit(lambda lmo, y: lmo.project(y))
    programs = [region("empty", rng) for _ in range(20)]
    is_empty = [linprog(np.zeros(N), **program).status == 2 for program in programs]
    found = [project(Polytope(**program), rng.normal(size=N)) for program in programs]
    assert np.isnan(found).any(1).tolist() == is_empty and 0 < sum(is_empty) < 20


@slow
@pytest.mark.parametrize(("dtype", "promise"), [(np.float32, 1e-3), (np.float64, 1e-7)])
def test_quadratic_programs_agree_with_clarabel(dtype, promise):
    rng = np.random.default_rng(3)
    spectra = np.ones(N), np.logspace(0, -6, N), 1.0 * (np.arange(N) < 3), np.zeros(N)
    for kind in KINDS:
        for spectrum in spectra[: 2 if kind == "open" else None]:
            program, basis = region(kind, rng), np.linalg.qr(rng.normal(size=(N, N)))[0]
            P = (basis * spectrum) @ basis.T
            q = P @ rng.normal(size=N) if kind == "open" else rng.normal(size=N)
            best, lmo = minimum(program, P, q), in_units(program, np.full(N, 1e3), rng, dtype)
            f = fw.Quadratic(dtype(P / 1e6), dtype(q / 1e3))
            solution = jax.device_get(fw.minimize(f, lmo, np.zeros(N, dtype)))
            assert solution.status == (Status.CONVERGED if best < np.inf else Status.INFEASIBLE)
            if best < np.inf:
                x = np.float64(solution.x) / 1e3
                assert x @ P @ x / 2 + q @ x == pytest.approx(best, rel=promise, abs=1e-9)
                assert violation(program, x) <= ACCURACY[dtype]


@slow
def test_a_projection_has_the_derivatives_of_finite_differences():
    rng = np.random.default_rng(4)
    numbers = (rng.normal(size=N), *region("generic", rng).values())
    change, weights = [rng.normal(size=np.shape(a)) for a in numbers], rng.normal(size=N)

    def measure(t):
        y, *region = (a + t * d for a, d in zip(numbers, change, strict=True))
        return weights @ Polytope(*region).project(y)

    derivatives = jax.jit(lambda t: jax.jvp(jax.value_and_grad(measure), (t,), (1.0,)))
    (_, slope), (_, bend) = derivatives(0.0)
    before, after = (np.array(derivatives(t)[0]) for t in (-1e-6, 1e-6))
    assert_allclose([slope, bend], (after - before) / 2e-6, rtol=1e-5)


@slow
@pytest.mark.defaults
def test_a_batch_of_solves_lowers_for_accelerators_without_highs(monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)

    def value(A, b):
        return fw.minimize(lambda x: jnp.sum((x - 1) ** 2), Polytope(A, b), jnp.zeros(3)).value

    batch = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1))))
    exported = jax.export.export(batch, platforms=["cuda", "tpu"])
    assert "callback" not in exported(jnp.ones((4, 2, 3)), jnp.ones((4, 2))).mlir_module()


def test_only_few_continuous_rows_give_a_projection():
    rows = np.ones((65, 2))
    for form in (np.asarray, pd.DataFrame, scipy.sparse.csr_array):
        assert abilities.supports(Polytope(form(rows[1:]), rows[1:, 0]), abilities.Projection)
        assert not abilities.supports(Polytope(form(rows), rows[:, 0]), abilities.Projection)
    assert not abilities.supports(Polytope(rows[:1], [1], integrality=1), abilities.Projection)


def test_a_budget_is_not_cut_by_the_reach():
    A, g = np.r_[np.ones((1, N)), np.zeros((UB - 1, N))], np.float32(np.arange(N) - 1)
    lmo = Polytope(
        *map(np.float32, (A, np.full(UB, 1e3), A[-EQ:], np.zeros(EQ), [(0, np.inf)] * N))
    )
    assert_allclose(search(lmo, g, np.float32(1)).atom, 1e3 * np.eye(N)[0])


@slow
@pytest.mark.defaults
@pytest.mark.parametrize("kind", big_m.KINDS)
def test_relaxations_of_big_m_models_agree_with_linprog(kind):
    for seed, big in enumerate([1e4, 1e4, 1e6, 1e6]):
        program, costs = big_m.model(kind, big, seed)
        solution = fw.minimize(fw.Quadratic(1.0, costs), Polytope(**program), np.zeros(6)).check()
        x, gradient = np.float64(solution.x), np.float64(solution.x) + costs
        assert gradient @ x - linprog(gradient, **program).fun <= 1e-3 * abs(solution.value)
        assert contains(Polytope(**program), solution.x)
