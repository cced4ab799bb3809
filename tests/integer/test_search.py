"""Branch and bound against enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import jaxfw as fw
from jaxfw._base.pytree import pytree

N = 5
STRATEGIES = [
    {},
    {"branching": "most_infeasible"},
    {"branching": "strong"},
    {"search": "depth_first"},
    {"rivals": 1},
]


def squares(x, A, b):
    return jnp.sum((A @ x.ravel() - b) ** 2)


def draw(seed, n=N, top=3.0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n + 2, n)) + rng.normal(size=(n + 2, 1))
    return A, A @ rng.uniform(0, top, n) + 0.3 * rng.normal(size=n + 2)


def grid(low, high, n=N):
    return np.array(list(itertools.product(range(low, high + 1), repeat=n)), float)


def least(points, A, b):
    return np.min(np.sum((points @ A.T - b) ** 2, 1))


def assert_optimal(result, optimum, rel=1e-7):
    assert result.check().value == pytest.approx(optimum, rel=rel)
    assert result.bound <= optimum + 1e-12 * abs(optimum)
    assert 0 <= result.gap <= 10 * rel * abs(optimum)


@pytest.mark.parametrize("seed", range(20))
def test_binary_and_general_integers_in_a_box(seed):
    low, high = [(0, 1), (-1, 3)][seed % 2]
    data = draw(seed, top=high)
    box = fw.lmo.Box(low - 0.5, high + 0.25)
    result = fw.integer.minimize(squares, box, np.zeros(N), data, **STRATEGIES[seed % 5])
    assert_optimal(result, least(grid(low, high), *data))
    assert squares(result.x, *data) == pytest.approx(result.value)
    assert np.all(result.x % 1 == 0)


@pytest.mark.parametrize("seed", range(10))
def test_mixed(seed):
    A, b = draw(seed)
    mask = np.arange(N) < 3
    optimum = min(
        2 * lsq_linear(A[:, 3:], b - A[:, :3] @ z, (0, 2), "bvls").cost for z in grid(0, 2, 3)
    )
    result = fw.integer.minimize(
        squares, fw.lmo.Box(0, 2), np.zeros(N), (A, b), integer=mask, **STRATEGIES[seed % 5]
    )
    assert_optimal(result, optimum)


@pytest.mark.parametrize("seed", range(12))
def test_simplices_and_knapsacks(seed):
    data, points = draw(seed), grid(0, 3)
    sizes = np.random.default_rng(seed).uniform(0.5, 2, N)
    whole = np.ceil(2 * sizes)
    lmo, feasible = [
        (fw.lmo.Simplex(7), points.sum(1) == 7),
        (fw.lmo.Polytope([sizes], [6.5]), points @ sizes <= 6.5),
        (fw.lmo.Polytope(A_eq=[whole], b_eq=[2 * whole.sum()]), points @ whole == 2 * whole.sum()),
    ][seed % 3]
    result = fw.integer.minimize(squares, lmo, np.zeros(N), data, bounds=(0, 3))
    assert_optimal(result, least(points[feasible], *data))


def barrier(x, A, b, normal):
    return squares(x, A, b) - jnp.log(normal @ x - 1.3)


@pytest.mark.parametrize("seed", range(10))
def test_restricted_domain(seed):
    (A, b), points = draw(seed), grid(0, 2)
    normal = np.random.default_rng(seed).permutation([1.0, 0.7, -0.9, -0.4, 0.25]) + 0.003
    points = points[points @ normal > 1.3]
    optimum = np.min(np.sum((points @ A.T - b) ** 2, 1) - np.log(points @ normal - 1.3))
    result = fw.integer.minimize(barrier, fw.lmo.Box(0, 2), np.zeros(N), (A, b, normal))
    assert_optimal(result, optimum)


def test_a_domain_without_integer_points_is_infeasible():
    data = (*draw(0), np.full(N, 0.1))
    result = fw.integer.minimize(barrier, fw.lmo.Box(0, 1), np.zeros(N), data)
    assert (result.status, result.x, result.bound) == (fw.Status.INFEASIBLE, None, np.inf)


def test_a_continuous_part_that_cannot_be_searched_proves_nothing():
    data, mask = (*draw(0), np.full(N, 0.1)), np.arange(N) < 1
    result = fw.integer.minimize(barrier, fw.lmo.Box(0, 1), np.zeros(N), data, integer=mask)
    assert (result.status, result.bound) == (fw.Status.NON_FINITE, -np.inf)
    with pytest.raises(RuntimeError, match="domain"):
        result.check()


@pytest.mark.parametrize("integrality", [None, pytest.param(1, marks=pytest.mark.slow)])
def test_polytopes(integrality):
    points = grid(0, 3)
    for seed in range(3):
        rows, data = np.random.default_rng(seed).uniform(-0.5, 2, (3, N)), draw(seed)
        lmo = fw.lmo.Polytope(rows, [5, 5, 5], bounds=(0, 3), integrality=integrality)
        result = fw.integer.minimize(squares, lmo, np.zeros(N), data)
        assert_optimal(result, least(points[np.all(points @ rows.T <= 5, 1)], *data))


@pytest.mark.slow
@pytest.mark.parametrize("hull", [False, True])
def test_nodes_can_run_lazy_blended_pairwise(hull):
    points, kinds = grid(0, 3), []
    rows = np.random.default_rng(0).uniform(-0.5, 2, (3, N)) * hull

    @pytree
    class Watched(fw.methods.BlendedPairwise):
        def step(self, problem, state):
            kinds.append(self.lazy)
            return super().step(problem, state)

    lmo = (
        fw.lmo.Polytope(rows, [5, 5, 5], bounds=(0, 3), integrality=1) if hull else fw.lmo.Box(0, 3)
    )
    for data in map(draw, range(3)):
        result = fw.integer.minimize(squares, lmo, np.zeros(N), data, method=Watched(lazy=True))
        assert_optimal(result, least(points[np.all(points @ rows.T <= 5, 1)], *data))
    assert kinds and all(kinds)


@pytest.mark.slow
def test_nodes_can_run_a_method_without_an_active_set():
    data, method = draw(0), fw.methods.DecompositionInvariant()
    result = fw.integer.minimize(squares, fw.lmo.Box(0, 3), np.zeros(N), data, method=method)
    assert_optimal(result, least(grid(0, 3), *data))


@pytest.mark.slow
def test_permutations():
    points = np.array([np.eye(4)[list(p)].ravel() for p in itertools.permutations(range(4))])
    for seed in range(4):
        data = draw(seed, 16, top=0.5)
        result = fw.integer.minimize(squares, fw.lmo.Birkhoff(), np.zeros((4, 4)), data)
        assert_optimal(result, least(points, *data))


@pytest.mark.slow
def test_a_product_in_float32_under_strict_promotion():
    def distance(x, target):
        return sum(jnp.sum((x[name] - target[name]) ** 2) for name in x)

    target = {"pick": [0.6, 0.7, 0.4], "rows": [[1.6, 0.7], [0.2, 1.1]], "free": [3.0, 4.0]}
    target = {name: np.float32(value) for name, value in target.items()}
    lmo = fw.lmo.Product(
        {
            "pick": fw.lmo.UnitHyperSimplex(1),
            "rows": fw.lmo.Simplex(2, axis=0),
            "free": fw.lmo.L2Ball(),
        }
    )
    mask = {"pick": True, "rows": True, "free": False}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = fw.integer.minimize(distance, lmo, target, (target,), integer=mask).check()
    assert result.x["free"].dtype == np.float32
    np.testing.assert_allclose(result.x["free"], [0.6, 0.8], atol=1e-3)
    np.testing.assert_array_equal(result.x["pick"], [0, 1, 0])
    np.testing.assert_array_equal(result.x["rows"], [[2, 1], [0, 1]])


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_nodes": 3}, fw.Status.MAX_STEPS), ({"timeout": 0}, fw.Status.TIMEOUT)],
)
def test_a_limit_returns_the_incumbent_and_a_valid_bound(limit, status, capsys):
    data = draw(1)
    result = fw.integer.minimize(
        squares, fw.lmo.Box(-1, 3), np.zeros(N), data, progress=True, **limit
    )
    assert result.status == status and result.nodes <= 3
    assert -np.inf < result.bound <= least(grid(-1, 3), *data) <= result.value + 1e-12
    assert squares(result.x, *data) == pytest.approx(result.value)
    assert "bound=" in capsys.readouterr().err


@pytest.mark.slow
def test_a_list_of_flags_mirrors_a_list_of_arrays():
    def distance(x):
        return sum(jnp.sum((block - 0.7) ** 2) for block in x)

    x0 = [np.zeros(2), np.zeros(2)]
    x = fw.integer.minimize(distance, fw.lmo.Box(0, 2), x0, integer=[True, False]).check().x
    np.testing.assert_allclose(x, [[1, 1], [0.7, 0.7]], atol=1e-4)


def test_a_whole_start_is_an_incumbent():
    box, improved = fw.lmo.Box(-1, 3), 0
    for data in map(draw, range(6)):
        best = fw.integer.minimize(squares, box, np.zeros(N), data)
        cold = fw.integer.minimize(squares, box, np.full(N, 0.5), data, max_nodes=1)
        warm = fw.integer.minimize(squares, box, best, data, max_nodes=1)
        assert warm.value == pytest.approx(least(grid(-1, 3), *data))
        improved += warm.value < cold.value
    assert improved


@pytest.mark.slow
def test_it_stops_once_the_gap_is_met():
    result = fw.integer.minimize(
        lambda x: 100 + jnp.sum((x - 0.4) ** 2), fw.lmo.Box(0, 1), np.zeros(10), rtol=0.02
    )
    assert result.check().value == pytest.approx(101.6)
    assert result.nodes == 1 and result.bound <= 100


def test_it_ends_with_a_bound():
    result = fw.integer.minimize(lambda x: (x - 1) ** 2, fw.lmo.Box(0, 2), 0.0).check()
    assert (result.x, result.value, result.bound) == (1, 0, 0)


@pytest.mark.parametrize(
    ("lmo", "n"),
    [
        (fw.lmo.Polytope(A_eq=[[1, 1]], b_eq=[3], bounds=(0, 1)), 2),
        (fw.lmo.Polytope(A_eq=[[1, 1], [1, -1]], b_eq=[3, 0], bounds=(0, 1)), 2),
        (fw.lmo.Simplex(20.5), 40),
        (fw.lmo.Box(0.2, 0.8), 2),
    ],
)
def test_an_empty_region_is_infeasible_at_once(lmo, n):
    result = fw.integer.minimize(jnp.sum, lmo, np.zeros(n))
    assert (result.status, result.nodes, result.x) == (fw.Status.INFEASIBLE, 0, None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lmo": fw.lmo.L2Ball()}, "cannot take bounds"),
        ({"lmo": fw.lmo.Box(0, 1e17)}, "tighter bounds"),
        ({"lmo": fw.lmo.Polytope(bounds=(0, 1), integrality=1), "integer": False}, "in both"),
        ({"integer": [True, False, True]}, "does not fit"),
        ({"integer": [0, 2]}, "booleans"),
        ({"bounds": (1, 0)}, "lower > upper"),
        ({"branching": "random"}, "pseudocost"),
        ({"search": "wide"}, "depth_first"),
        ({"method": "lazy"}, "BlendedPairwise"),
        ({"tol": -1}, "tol"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fw.integer.minimize(jnp.sum, **{"lmo": fw.lmo.Box(0, 1), "x0": np.zeros(2), **change})


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="on the host"):
        jax.jit(lambda x: fw.integer.minimize(jnp.sum, fw.lmo.Box(0, 1), x))(np.zeros(2))
