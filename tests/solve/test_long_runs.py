"""A million steps, ten thousand solves, and buffers that would not fit."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw import methods
from tests.compilations import compilations

N = 8
slow = pytest.mark.slow
TARGET = np.random.default_rng(0).dirichlet(np.ones(N))


def distance(x, target):
    return jnp.sum((x - target) ** 2)


@slow
@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        (methods.FrankWolfe(fw.steps.OpenLoop()), np.float64),
        (methods.FrankWolfe(fw.steps.InverseSqrt()), np.float32),
        (methods.Away(fw.steps.InverseSqrt()), np.float64),
        (methods.Pairwise(fw.steps.InverseSqrt()), np.float32),
        (methods.BlendedPairwise(fw.steps.InverseSqrt(), capacity=4), np.float64),
    ],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
def test_a_million_steps_do_not_drift(method, dtype):
    """These step sizes never settle, so every step adds rounding error."""
    target = TARGET.astype(dtype)
    x0 = np.eye(N, dtype=dtype)[0]
    solution = fw.minimize(
        distance, fw.lmo.Simplex(), x0, (target,), method=method, tol=0, max_steps=10**6
    )
    assert (solution.status, solution.steps) == (fw.Status.MAX_STEPS, 10**6)
    x, slack = np.asarray(solution.x, float), np.finfo(dtype).eps ** (2 / 3)
    assert x.min() >= 0
    assert abs(x.sum() - 1) <= slack
    g = 2 * (x - target)
    np.testing.assert_allclose(solution.gap, g @ x - g.min(), atol=slack * np.abs(g).max())
    if solution.state.active_set is not None:
        weights, vertices = (np.asarray(part, float) for part in solution.decomposition())
        assert abs(weights.sum() - 1) <= slack
        np.testing.assert_allclose(weights @ vertices, x, atol=slack, rtol=0)


@slow
def test_ten_thousand_solves_neither_compile_nor_keep_memory():
    process, rng = pytest.importorskip("psutil").Process(), np.random.default_rng(0)

    def solves(count):
        for steps in range(100, 100 + count):
            lmo, tol = fw.lmo.Simplex(rng.uniform(1, 2)), rng.uniform(1e-9, 1e-8)
            solution = fw.minimize(
                distance, lmo, np.zeros(N), (rng.normal(size=N),), tol=tol, max_steps=steps
            )
            assert int(solution.status) == fw.Status.CONVERGED
        gc.collect()
        return len(jax.live_arrays()), len(gc.get_objects()), process.memory_info().rss

    before = solves(500)
    with compilations() as compiled:
        arrays, objects, memory = np.subtract(solves(10_000), before)
    assert compiled == []
    assert arrays <= 0
    assert objects < 1000
    assert memory < 4 * 2**20  # one solution's buffers take several kilobytes


BOX, SIMPLEX = fw.lmo.Box(0, 1), fw.lmo.Simplex()


@pytest.mark.parametrize(
    ("lmo", "options", "message"),
    [
        (
            BOX,
            {"method": methods.BlendedPairwise(capacity=2**22)},
            r"active set.*4\.0 GiB.*capacity",
        ),
        (
            BOX,
            {"method": methods.FullyCorrective(capacity=2**22)},
            r"active set.*4\.0 GiB.*capacity",
        ),
        (SIMPLEX, {"method": methods.Away(capacity=2**15, correction="lp")}, r"8\.0 GiB.*capacity"),
        (SIMPLEX, {"method": methods.Away(capacity=2**15, pivoting=True)}, r"8\.0 GiB.*capacity"),
        (SIMPLEX, {"history": 2**27}, r"history of 134,217,728 entries.*GiB.*`history`"),
    ],
    ids=["atoms", "hull", "correction", "pivoting", "history"],
)
def test_a_buffer_past_the_limit_is_refused_before_it_exists(lmo, options, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: fw.minimize(fw.Quadratic(1.0), lmo, jnp.zeros(1024), **options))
