"""Differences of convex functions, judged by closed forms and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw


def quartic(x, depth):
    return (x**4).sum()


def bowl(x, depth):
    return 2 * depth * (x**2).sum()


def wells(depth, dtype=float):
    """x⁴ − 2·depth·x² has its minima at ±√depth."""
    x0 = np.array([0.1, -0.2], dtype)
    return fw.dc.minimize(quartic, bowl, fw.lmo.Box(-2.0, 2.0), x0, (depth,))


@pytest.mark.parametrize("seed", range(3))
def test_an_indefinite_quadratic_descends_to_a_stationary_point(seed):
    A, B = np.random.default_rng(seed).normal(size=(2, 30, 8))
    H, x0 = A.T @ A - 0.3 * B.T @ B, np.full(8, 1 / 8)
    f, g = fw.Quadratic(A.T @ A), fw.Quadratic(0.3 * B.T @ B)
    method = fw.methods.BlendedPairwise()
    solution = fw.dc.minimize(f, g, fw.lmo.Simplex(), x0, method=method, history=True).check()
    x = np.asarray(solution.x)
    assert solution.value == pytest.approx(x @ H @ x / 2)
    assert solution.gap == pytest.approx(x @ H @ x - (H @ x).min(), abs=1e-12)
    assert solution.gap < 1e-7 and np.diff(solution.history.value).max() <= 1e-13
    weights, vertices = solution.decomposition()
    np.testing.assert_allclose(weights @ vertices, x, atol=1e-12)


@pytest.mark.slow
def test_vmap_in_float32():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        batch = jax.jit(jax.vmap(lambda d: wells(d, np.float32)))(np.float32([1, 9, np.nan]))
    assert batch.status.tolist() == [fw.Status.CONVERGED] * 2 + [fw.Status.NON_FINITE]
    np.testing.assert_allclose(batch.x[:2], [[1, -1], [2, -2]], atol=1e-3)


@pytest.mark.slow
def test_the_derivative_of_a_local_minimum():
    assert jax.grad(lambda depth: wells(depth).x[0])(2.25) == pytest.approx(1 / 3, rel=1e-6)


@pytest.mark.slow
def test_a_host_objective_less_a_function_with_kinks():
    target = np.array([0.3, -0.2, 1.8])
    f = fw.HostObjective(lambda x: np.sum((x - target) ** 2), lambda x: 2 * (x - target))
    solution = fw.dc.minimize(f, lambda x: jnp.abs(x).sum(), fw.lmo.Box(-2.0, 2.0), target)
    np.testing.assert_allclose(solution.check().x, [0.8, -0.7, 2], atol=1e-6)


@pytest.mark.slow
def test_the_default_method_for_matrices_gives_a_decomposition():
    f, g = fw.Quadratic(3.0, -np.diag([6.0, 4.0])), fw.Quadratic(1.0)
    solution = fw.dc.minimize(f, g, fw.lmo.NuclearBall(3.0), np.zeros((2, 2))).check()
    weights, vertices = solution.decomposition()
    np.testing.assert_allclose(weights, [2 / 3, 1 / 3], atol=1e-6)
    np.testing.assert_allclose(np.tensordot(weights, vertices, 1), np.diag([2, 1]), atol=1e-6)


def test_bad_input():
    box = fw.lmo.Box(-1.0, 1.0)
    with pytest.raises(TypeError, match="f and g must be functions"):
        fw.dc.minimize(quartic, box, 0.0, ())
    with pytest.raises(TypeError, match="takes no grad"):
        fw.dc.minimize(quartic, bowl, box, 0.0, grad=jnp.sin)
    with pytest.raises(TypeError, match="inner method"):
        fw.dc.minimize(quartic, bowl, box, 0.0, method="fast")
