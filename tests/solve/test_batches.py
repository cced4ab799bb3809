"""Under `vmap`, every member gets its own answer, and pays for little more than its own steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfw as fw
from jaxfw._kernels import batching

SIZE = 12


def test_members_are_not_stepped_while_they_wait_for_a_slow_one():
    """Plain Frank-Wolfe ends at once if the answer is a vertex, and crawls if it is on a face."""
    targets = np.tile([2.0, 0, 0, 0], (SIZE, 1))
    targets[5] = [0.5, 0.3, 0.2, -1]
    calls = []

    def solve(target):
        def distance(x):
            jax.debug.callback(calls.append, jax.lax.stop_gradient(x))
            return jnp.sum((x - target) ** 2)

        options = {"method": fw.methods.FrankWolfe(), "tol": 1e-9, "max_steps": 300}
        return fw.minimize(distance, fw.lmo.Simplex(), jnp.full(4, 0.25), **options)

    solutions = jax.block_until_ready(jax.jit(jax.vmap(solve))(targets))
    jax.effects_barrier()
    assert solutions.steps[5] == 300 and solutions.status[5] == fw.Status.MAX_STEPS
    assert np.sum(solutions.status == fw.Status.CONVERGED) == SIZE - 1
    assert_allclose(solutions.x, np.clip(targets, 0, 1), atol=0.02)
    assert len(calls) <= 2 * solutions.state.gradient_calls.sum()


@pytest.mark.defaults
def test_groups_of_easy_hard_and_failing_members(monkeypatch):
    monkeypatch.setattr(batching, "_GROUP_BYTES", 2**13)
    rng, count = np.random.default_rng(0), 61
    E = (3000 + np.cumsum(rng.normal(0, 400, (count, 7, 4)), 1)).astype(np.float32)
    E[::2] = 1000 * np.eye(7, 4)
    shares = rng.dirichlet(np.ones(4), count).astype(np.float32)
    y = np.einsum("bij,bj->bi", E, shares)
    y[9] = np.nan

    def unmix(E, y):
        x0 = jnp.full(4, 0.25, jnp.float32)
        return fw.minimize(lambda w, E, y: jnp.sum((E @ w - y) ** 2), fw.lmo.Simplex(), x0, (E, y))

    solutions, sound = jax.vmap(unmix)(E, y), np.arange(count) != 9
    expected = np.where(sound, fw.Status.CONVERGED, fw.Status.NON_FINITE)
    np.testing.assert_array_equal(solutions.status, expected)
    assert_allclose(solutions.x[sound], shares[sound], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2, SIZE), (2, 0)])
def test_a_batch_of_batches(shape):
    def nearest(target):
        f = fw.Quadratic(1.0, -target)
        return fw.minimize(f, fw.lmo.Box(0, 1), jnp.zeros(3), method=fw.methods.FrankWolfe()).x

    targets = np.random.default_rng(0).choice([-1.0, 2.0], (*shape, 3))
    assert_allclose(jax.vmap(jax.vmap(nearest))(targets), np.clip(targets, 0, 1), atol=1e-12)
