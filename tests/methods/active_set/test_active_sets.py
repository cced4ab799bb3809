"""Full active sets, the store of dropped vertices, and pivoting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw import methods

slow = pytest.mark.slow


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def assert_decomposes(solution, atol=1e-12):
    weights, vertices = solution.decomposition()
    assert weights.min() > 0
    np.testing.assert_allclose(weights.sum(), 1, atol=atol)
    np.testing.assert_allclose(np.tensordot(weights, vertices, 1), solution.x, atol=atol)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (methods.BlendedPairwise, {}),
        pytest.param(methods.Away, {"lazy": True}, marks=slow),
        pytest.param(methods.Pairwise, {"correction": "wolfe", "pivoting": True}, marks=slow),
        pytest.param(methods.FrankWolfe, {"lazy": True}, marks=slow),
        pytest.param(methods.Away, {}, marks=slow),
        pytest.param(methods.Pairwise, {}, marks=slow),
        pytest.param(methods.Pairwise, {"lazy": True}, marks=slow),
        pytest.param(methods.BlendedPairwise, {"lazy": True, "correction": "lp"}, marks=slow),
        pytest.param(methods.Blended, {}, marks=slow),
        pytest.param(methods.Pairwise, {"capacity": 1}, marks=slow),
    ],
)
def test_converges_when_the_set_is_full(method, options):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(40, 20))
    A, inside = root.T @ root / 40, rng.dirichlet(np.full(20, 20))
    on_face = np.r_[rng.dirichlet(np.full(10, 20)), np.zeros(10)]
    # On a face the anchor may hold vertices that do not belong, and then the rate is only 1/t.
    for optimum, slack, tol in [(inside, 0, 1e-9), (on_face, 0.1 * (on_face == 0), 1e-4)]:
        solution = fw.minimize(
            fw.Quadratic(A, slack - A @ optimum),
            fw.lmo.Simplex(),
            np.eye(20)[-1],
            method=method(**{"capacity": 3} | options),
            tol=tol,
            max_steps=100_000,
        ).check()
        np.testing.assert_allclose(solution.x, optimum, atol=10 * tol**0.5)
        assert_decomposes(solution)


def test_a_dropped_vertex_comes_back_without_the_oracle():
    def solver(target):
        method = methods.BlendedPairwise(lazy=True)
        return fw.Solver(distance, fw.lmo.Simplex(), (np.array(target),), method=method, tol=1e-12)

    first, second = solver([-1.0, 0.5, 0.5]), solver([1.0, 0.0, 0.0])
    state = first.step(first.init(fw.ActiveSet.from_vertices([0.2, 0.5, 0.3], np.eye(3))))
    assert state.x[0] == 0
    assert state.active_set.size == 2
    state = state.replace(grad=2 * (state.x - np.eye(3)[0]), value=distance(state.x, np.eye(3)[0]))
    after = second.step(state)
    assert after.x[0] > 0
    assert after.oracle_calls == state.oracle_calls


@slow
def test_laziness_saves_oracle_calls():
    target = np.random.default_rng(0).random((8, 8)) / 4
    plain, lazy = (
        fw.minimize(distance, fw.lmo.Birkhoff(), np.eye(8), (target,), method=method, tol=1e-8)
        for method in (methods.BlendedPairwise(), methods.BlendedPairwise(lazy=True))
    )
    np.testing.assert_allclose(lazy.check().x, plain.check().x, atol=2e-4)
    assert 3 * lazy.state.oracle_calls < plain.state.oracle_calls


@pytest.mark.parametrize(
    ("lmo", "shape", "dim", "dtype"),
    [
        (fw.lmo.Box(0.0, 1.0), (12,), 12, np.float64),
        pytest.param(fw.lmo.Birkhoff(), (5, 5), 16, np.float64, marks=slow),
        pytest.param(fw.lmo.L2Ball(2.0), (6,), 6, np.float64, marks=slow),
        pytest.param(fw.lmo.Box(0.0, 1.0), (12,), 12, np.float32, marks=slow),
    ],
)
def test_pivoting_holds_its_bound_at_every_step(lmo, shape, dim, dtype):
    # Open-loop steps never drop an atom, so each one is left to pivoting.
    target = np.random.default_rng(1).uniform(0.1, 0.4, shape).astype(dtype)
    method = methods.FrankWolfe(fw.steps.OpenLoop(), pivoting=True)
    solver = fw.Solver(distance, lmo, (target,), method=method, tol=0)

    def step(state, _):
        state = solver.step(state)
        active = state.active_set
        error = jnp.abs(active.combine(lmo, active.weights) - state.x).max()
        return state, (active.size, active.weights.min(), error)

    start = solver.init(lmo.argmin(target))
    end, (sizes, least, errors) = jax.lax.scan(step, start, length=1500)
    assert end.steps == 1500
    assert sizes.max() == dim + 1
    assert least.min() >= 0
    assert errors.max() <= np.finfo(dtype).eps ** 0.65
    # Only atoms that are dependent up to rounding, as on a sphere, may end up in the anchor.
    if dtype == np.float64 and not isinstance(lmo, fw.lmo.L2Ball):
        assert not end.active_set.mask[-1]


@slow
def test_pivoting_thins_a_warm_start():
    corners = np.array(list(np.ndindex(2, 2, 2)), float)
    start = fw.ActiveSet.from_vertices(np.arange(1, 9) / 36, corners)
    method = methods.Away(pivoting=True)
    solution = fw.minimize(distance, fw.lmo.Box(0, 1), start, (0.3,), method=method, max_steps=0)
    np.testing.assert_allclose(solution.x, np.arange(1, 9) @ corners / 36)
    assert solution.state.active_set.size <= 4
    assert_decomposes(solution)


def test_the_state_on_a_large_simplex_is_a_few_vectors():
    n, method = 100_000, methods.BlendedPairwise(capacity=1000)
    solver = fw.Solver(distance, fw.lmo.Simplex(), (0.0,), method=method)
    state = jax.eval_shape(solver.init, jnp.zeros(n))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) <= 12 * n
