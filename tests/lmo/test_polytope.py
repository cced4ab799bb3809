"""Polytope against `linprog` and enumeration, and every way in which it can fail."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog

import jaxfw as fw
from jaxfw.lmo import Polytope, abilities
from jaxfw.lmo.linear import highs, programs
from jaxfw.lmo.linear.polytope import _Hosted
from tests.lmo import big_m

argmin = jax.jit(lambda lmo, g: lmo.argmin(g))
search = jax.jit(lambda lmo, g: lmo.search(g, None, g, jnp.inf))
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
both_solvers = pytest.mark.parametrize("polytope", [Polytope, _Hosted], ids=["JAX", "HiGHS"])
GRID = np.array(list(itertools.product(range(-1, 3), repeat=5)))


def random_program(rng, rows=6, n=5):
    """Small integers make degenerate corners; the point `inside` makes it feasible."""
    A, inside = rng.integers(-3, 4, (rows, n)).astype(float), rng.integers(-1, 3, n)
    b_ub = A[1:] @ inside + rng.integers(0, 4, rows - 1)
    return {"A_ub": A[1:], "b_ub": b_ub, "A_eq": A[:1], "b_eq": A[:1] @ inside, "bounds": (-1, 2)}


def directions(rng, n=5):
    return [rng.normal(size=n), rng.integers(-1, 2, n).astype(float), np.zeros(n)]


def meets(program, points):
    below = points @ program["A_ub"].T <= program["b_ub"] + 1e-9
    return below.all(-1) & (abs(points @ program["A_eq"].T - program["b_eq"]) <= 1e-9).all(-1)


def distance(x, target):
    return jnp.sum((x - target) ** 2)


@both_solvers
def test_linear_programs_agree_with_linprog(polytope):
    rng = np.random.default_rng(0)
    for _ in range(30):
        program = random_program(rng)
        for g in directions(rng):
            vertex = np.asarray(argmin(polytope(**program), g))
            assert meets(program, vertex)
            assert g @ vertex == pytest.approx(linprog(g, **program).fun, abs=1e-9)


def test_integer_programs_agree_with_enumeration_under_traced_bounds():
    rng = np.random.default_rng(1)
    nodes = jax.jit(jax.vmap(lambda lmo, g, *box: search(lmo.within(*box), g), (None, None, 0, 0)))
    outcomes = set()
    for _ in range(12):
        program = random_program(rng)
        lower, upper = rng.choice([-5, -1, -0.5], (4, 5)), rng.choice([1, 2, np.inf], (4, 5))
        for g in directions(rng):
            found = jax.device_get(nodes(Polytope(**program, integrality=1), g, lower, upper))
            for low, high, vertex, status in zip(
                lower, upper, found.atom, found.status, strict=True
            ):
                points = GRID[meets(program, GRID) & ((low <= GRID) & (high >= GRID)).all(1)]
                outcomes.add(status)
                assert status == (fw.Status.RUNNING if len(points) else fw.Status.INFEASIBLE)
                if len(points):
                    assert (points == vertex).all(1).any()
                    assert g @ vertex == pytest.approx((points @ g).min(), abs=1e-12)
    assert len(outcomes) == 2


@pytest.mark.parametrize("size", [1e-12, 1e12])
@both_solvers
def test_the_scale_of_rows_and_region_does_not_matter(polytope, size):
    rng = np.random.default_rng(2)
    program, g = random_program(rng), rng.normal(size=5)
    rows = 10.0 ** rng.integers(-12, 12, 5)
    scaled = polytope(
        rows[:, None] * program["A_ub"],
        rows * program["b_ub"] * size,
        program["A_eq"],
        program["b_eq"] * size,
        (-size, 2 * size),
    )
    np.testing.assert_allclose(argmin(scaled, g) / size, linprog(g, **program).x, atol=1e-9)


@pytest.mark.parametrize(
    "program",
    [
        {"bounds": [(0, 1), (-2, 3)]},
        {"A_eq": [[1, 1]], "b_eq": 1},
        {"A_ub": [[1, 0], [0, -1]], "b_ub": [1, 1], "bounds": [(0, None), (None, 4)]},
        {"A_ub": scipy.sparse.coo_matrix(([1, 1, 3], ([0, 0, 0], [0, 0, 1]))), "b_ub": [6]},
        {"A_ub": scipy.sparse.csc_array((1, 2)), "b_ub": [0], "bounds": np.array([0, 1])},
    ],
    ids=["bounds alone", "one number", "None", "repeated entries", "no entries"],
)
def test_takes_the_arguments_of_linprog(program):
    g = np.array([-1.0, 2.0])
    np.testing.assert_allclose(argmin(Polytope(**program), g), linprog(g, **program).x)


def test_keeps_its_model_and_basis():
    rng = np.random.default_rng(3)
    A, g = rng.uniform(size=(70, 40)), -rng.uniform(1, 2, size=40)

    def pivots(lmo, g):
        search(lmo, g).atom.block_until_ready()
        model = next(reversed(programs._known.values())).models[0]
        return model, model.highs.getInfo().simplex_iteration_count

    first, cold = pivots(Polytope(A, np.ones(70)), g)
    second, warm = pivots(
        Polytope(A.copy(), np.full(70, 2.0)), g * (1 + 1e-6 * rng.normal(size=40))
    )
    assert second is first
    assert warm == 0 < cold


@both_solvers
def test_a_vertex_has_the_derivatives_of_its_basis(polytope):
    rng = np.random.default_rng(4)
    numbers, g = (rng.normal(size=(4, 5)), np.ones(4), 2.0), rng.normal(size=5)
    expected = linprog(g, *numbers[:2], bounds=(-1, 2))

    def value(A, b, upper):
        return g @ polytope(A, b, bounds=(-1, upper)).argmin(g)

    by_A, by_b, by_upper = jax.jit(jax.grad(value, (0, 1, 2)))(*numbers)
    np.testing.assert_allclose(by_b, expected.ineqlin.marginals, atol=1e-12)
    np.testing.assert_allclose(by_A, -np.outer(expected.ineqlin.marginals, expected.x), atol=1e-12)
    assert by_upper == pytest.approx(expected.upper.marginals.sum())
    assert np.any(by_b)


def test_the_continuous_part_of_a_mixed_vertex_has_derivatives():
    def vertex(b):
        return Polytope([[2.0, 4.0]], b, integrality=[1, 0]).argmin(jnp.array([-1.0, -1.0]))

    point, move = jax.jit(lambda b: jax.jvp(vertex, (b,), (1.0,)))(5.0)
    np.testing.assert_allclose([point, move], [[2, 0.25], [0, 0.25]])


def test_integer_variables_withhold_the_abilities_of_a_linear_program():
    for ability in (abilities.Membership, abilities.InFace, abilities.DualPrices):
        assert abilities.supports(Polytope(bounds=(0, 1)), ability)
        assert not abilities.supports(Polytope(bounds=(0, 1), integrality=1), ability)


@pytest.mark.parametrize(
    ("A", "b", "integrality", "status", "cause"),
    [
        slow([[1, 1], [-1, -1]], [1, -2], 0, "INFEASIBLE", "infeasible: no point"),
        slow([[1, -1], [-1, 1]], [1, 1], 0, "ORACLE_FAILED", "unbounded"),
        ([[2, -2], [-2, 2]], [1, -1], 1, "INFEASIBLE", "no integer point"),
        ([[1, -1], [-1, 1]], [1, 1], 1, "ORACLE_FAILED", "unbounded"),
    ],
)
def test_a_solve_names_why_there_is_no_vertex(A, b, integrality, status, cause):
    lmo = Polytope(A, b, integrality=integrality)
    solution = fw.minimize(
        distance, lmo, np.zeros(2), (np.ones(2),), method=fw.methods.FrankWolfe()
    )
    assert solution.status == fw.Status[status]
    assert np.isfinite(solution.x).all()
    assert np.isnan(argmin(lmo, -np.ones(2))).all()
    with pytest.raises(RuntimeError, match=cause):
        solution.check()


def test_endless_branching_is_cut_short(monkeypatch):
    """An infinite prism that passes between the integer points."""
    monkeypatch.setattr(highs, "_MAX_NODES_WITHOUT_BOUNDS", 200)
    triangle = np.array([[-5, -2], [3, -7], [2, 9]])
    A, b = triangle @ [[1, 0, -1], [0, 1, -1]], triangle.mean(1) + 0.9
    lmo = Polytope(A, b, bounds=(None, None), integrality=1)
    assert search(lmo, np.zeros(3)).status == fw.Status.ORACLE_FAILED
    assert "node limit" in lmo.explain_failure()


@pytest.mark.slow
def test_one_empty_polytope_leaves_its_batch_alone():
    def solve(total):
        lmo = Polytope(A_eq=np.ones((1, 3)), b_eq=total)
        return fw.minimize(distance, lmo, np.zeros(3), (np.array([1.0, 0.5, -1.0]),))

    batch = jax.jit(jax.vmap(solve))(np.array([1.0, -1.0, 2.5]))
    assert list(batch.status) == [fw.Status.CONVERGED, fw.Status.INFEASIBLE, fw.Status.CONVERGED]
    np.testing.assert_allclose(batch.x[::2], [[0.75, 0.25, 0], [1.5, 1, 0]], atol=1e-6)
    with pytest.raises(RuntimeError, match=r"index 1.*infeasible"):
        batch.check()


@pytest.mark.defaults
@pytest.mark.parametrize("big", [1e6, 1e8 + 1, 1e9])
@pytest.mark.parametrize("kind", big_m.KINDS)
def test_big_m_models_agree_with_enumeration(kind, big):
    for seed in range(2):
        program, costs = big_m.model(kind, big, seed)
        found = search(Polytope(**program, integrality=big_m.SWITCHES), costs)
        assert costs @ found.atom == pytest.approx(big_m.minimum(program, costs), rel=1e-5)
        assert found.error < 1e-4


@pytest.mark.defaults
@both_solvers
def test_a_large_entry_does_not_hide_the_rest_of_its_row(polytope):
    lmo = polytope(np.float32([[1, -1e7]]), np.float32([0]), bounds=(0, 1))
    costs = np.float32([-1, 5])
    np.testing.assert_allclose(argmin(lmo, costs), [1, 1e-7], rtol=1e-5)
    np.testing.assert_array_equal(argmin(lmo.within(0, np.float32([1, 0])), costs), [0, 0])
    assert lmo.contains(np.float32([1, 1e-7]))
    assert not lmo.contains(np.float32([1e-3, 0]))


@pytest.mark.defaults
@both_solvers
def test_variables_of_unlike_sizes(polytope):
    rng = np.random.default_rng(5)
    for _ in range(10):
        units, A, g = 10.0 ** rng.integers(-6, 7, 5), rng.normal(size=(4, 5)), rng.normal(size=5)
        lmo = polytope(A / units, [0, 0, 1, 1], bounds=np.c_[0 * units, units])
        vertex = search(lmo, np.float32(g / units)).atom
        expected = linprog(g, A, [0, 0, 1, 1], bounds=(0, 1)).fun
        assert g / units @ vertex == pytest.approx(expected, abs=1e-5)
        assert lmo.contains(vertex)


@pytest.mark.defaults
@both_solvers
def test_equations_that_disagree_by_their_rounding_share_it(polytope):
    rng, eye, ones = np.random.default_rng(6), np.eye(20), np.ones(20)
    A, b = np.r_[np.kron(eye, ones), np.kron(ones, eye)], rng.dirichlet(ones / 2, 2).ravel()
    lmo, costs = polytope(A_eq=np.float32(A), b_eq=np.float32(b)), np.float32(rng.random((8, 400)))
    vertices = np.array([search(lmo, g).atom for g in costs])
    np.testing.assert_allclose(vertices @ A.T / b, 1, rtol=1e-5)
    assert lmo.contains(np.float32(rng.dirichlet(np.ones(8))) @ vertices)


def test_many_rows_without_an_entry():
    lmo = Polytope(np.zeros((70, 2)), np.zeros(70), bounds=(0, 1))
    np.testing.assert_array_equal(lmo.argmin([-1.0, 2.0]), [1, 0])
