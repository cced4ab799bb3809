"""Block-coordinate Frank-Wolfe."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.io import loadmat

import jaxfw as fw
from jaxfw import lmo, methods, steps
from jaxfw.methods import BlockCoordinate

slow = pytest.mark.slow
ROWS = lmo.Simplex(axis=1)
START = np.tile(np.eye(4)[0], (3, 1))


def planted():
    """A quadratic that couples three simplices, and its minimum, which lies on a face."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(24, 12))
    A, optimum = root.T @ root / 24, np.c_[np.zeros(3), rng.dirichlet(np.full(3, 5), 3)]
    return fw.Quadratic(A, 0.1 * (optimum == 0) - (A @ optimum.ravel()).reshape(3, 4)), optimum


def greedy(count, gaps, key):
    return jnp.array([jnp.argmax(gaps).astype(jnp.int32), -1, count % 3])


@pytest.mark.parametrize(
    "order", ["gap", *(pytest.param(o, marks=slow) for o in (greedy, "all", "random", "progress"))]
)
def test_every_order_converges(order):
    f, optimum = planted()
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        solution = fw.minimize(f, ROWS, START, method=BlockCoordinate(order), tol=1e-10).check()
    np.testing.assert_allclose(solution.x, optimum, atol=1e-8)


@pytest.mark.parametrize("order", ["all", pytest.param("cyclic", marks=slow)])
def test_follows_the_textbook_iteration(order):
    f, _ = planted()
    x = START.copy()
    for t in range(6):
        seen = x.copy() if order == "all" else x
        for i in range(3):
            grad = (f.A @ seen.ravel()).reshape(3, 4) + f.b
            x[i] += 2 / (t + 3) * (np.eye(4)[np.argmin(grad[i])] - x[i])
    method = BlockCoordinate(order, methods.FrankWolfe(), step_size=lambda t: 2 / (t + 3))
    solution = fw.minimize(f, ROWS, START, method=method, tol=0, max_steps=6)
    np.testing.assert_allclose(solution.x, x, atol=1e-14)


@slow
def test_each_block_has_its_own_numbers_method_and_rule():
    region = lmo.Product(
        {"a": lmo.Simplex(1.0), "b": lmo.Box(0.0, 1.0), "c": lmo.Simplex(2.0), "d": lmo.L2Ball(1.0)}
    )
    method = BlockCoordinate(
        method={
            "a": None,
            "b": methods.DecompositionInvariant(),
            "c": None,
            "d": methods.FrankWolfe(),
        },
        step_size={"a": None, "b": None, "c": None, "d": steps.ShortStep(2.0)},
    )
    target = dict(
        zip("abcd", np.array([[0.6, 0.3, -1], [2, 0.5, -1], [1, 1, 1], [3, 0, 4]]), strict=True)
    )
    f = fw.Quadratic(2.0, jax.tree.map(lambda t: -2 * t, target))
    x = (
        fw.minimize(f, region, dict.fromkeys("abcd", np.zeros(3)), method=method, tol=1e-12)
        .check()
        .x
    )
    expected = [[0.65, 0.35, 0], [1, 0.5, 0], [2 / 3] * 3, [0.6, 0, 0.8]]
    np.testing.assert_allclose(list(x.values()), expected, atol=1e-6)


@slow
def test_a_block_that_is_not_chosen_costs_no_oracle_call():
    calls = []

    def vertex(direction, block):
        calls.append(int(block))
        return np.eye(4)[np.argmin(direction)]

    region = lmo.Product([lmo.Host(vertex, (block,)) for block in range(3)])
    f, _ = planted()
    method = BlockCoordinate(lambda *_: jnp.array([True, True, False]), every=[1, 4, 1])
    solver = fw.Solver(lambda x: f(jnp.stack(x)), region, method=method, tol=1e-12)
    first = state = jax.block_until_ready(solver.init(list(START)))
    calls.clear()
    for _ in range(8):
        state = jax.block_until_ready(solver.step(state))
    assert calls == [0, 1, 0, 0, 0] * 2
    assert state.oracle_calls - first.oracle_calls == len(calls)
    np.testing.assert_array_equal(state.x[2], first.x[2])


@slow
def test_equal_blocks_are_traced_as_one():
    def traces(count):
        seen = []

        class Halve(steps.StepRule):
            def update(self, step, state, line):
                seen.append(step)
                return step.at_most(0.5), state

        region = lmo.Product([lmo.Simplex(1.0 + i) for i in range(count)])
        method = BlockCoordinate(step_size=Halve())
        jax.eval_shape(
            lambda x: fw.minimize(fw.Quadratic(1.0), region, x, method=method).x,
            [jnp.ones(3)] * count,
        )
        return len(seen)

    assert traces(6) == traces(1)


@slow
def test_waiting_for_a_rare_block_is_no_stall():
    f, optimum = planted()
    region, method = lmo.Product([lmo.Simplex()] * 3), BlockCoordinate(every=[1, 1, 150])
    solution = fw.minimize(
        lambda x: f(jnp.stack(x)), region, list(START), method=method, tol=1e-9, max_steps=50_000
    )
    np.testing.assert_allclose(solution.check().x, optimum, atol=1e-7)


@slow
def test_lazy_blocks_save_oracle_calls():
    f, optimum = planted()
    method = BlockCoordinate(method=methods.BlendedPairwise(lazy=True))
    solution = fw.minimize(f, ROWS, START, method=method, tol=1e-10).check()
    np.testing.assert_allclose(solution.x, optimum, atol=1e-8)
    assert solution.state.oracle_calls < 3 * solution.steps


@slow
def test_video_colocalisation(data_dir):
    data = loadmat(data_dir / "qp" / "aeroplane_data_small.mat")
    f = fw.Quadratic(data["A"], data["b"].reshape(33, 20))
    solution = fw.minimize(f, ROWS, np.zeros((33, 20)), method=BlockCoordinate(), tol=1e-9).check()
    assert abs(solution.value - 0.098418577) < 1e-9


@pytest.mark.parametrize(
    ("region", "options", "message"),
    [
        (lmo.Simplex(), {}, "needs an oracle with blocks.*DecompositionInvariant"),
        (ROWS, {"order": "sorted"}, "order must be one of"),
        (ROWS, {"order": lambda *_: 0.5}, "order must return block numbers"),
        (ROWS, {"every": 0}, "every must be at least 1"),
        (ROWS, {"step_size": [0.1, 0.2]}, "step_size does not match the blocks"),
        (ROWS, {"method": methods.FrankWolfe(momentum=0.5)}, "no momentum"),
    ],
)
def test_bad_input_is_named(region, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fw.minimize(fw.Quadratic(1.0), region, START, method=BlockCoordinate(**options))
