"""Kernel herding, judged with the full kernel matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxfw as fw
from jaxfw.applications import herding

POINTS = np.random.default_rng(0).normal(size=(600, 2))


def gaussian(a, b):
    return jnp.exp(-jnp.sum((a - b) ** 2) / 2)


def periodic(y, z):
    u = (y - z) % 1
    return (u**2 - u + 1 / 6) / 2


def gram(a, b):
    return np.exp(-cdist(a, b, "sqeuclidean") / 2)


def mmd(chosen, weights, samples):
    cross = weights @ gram(chosen, samples).mean(1)
    return np.sqrt(
        weights @ gram(chosen, chosen) @ weights - 2 * cross + gram(samples, samples).mean()
    )


@pytest.mark.parametrize("target", [None, POINTS[:300] / 2 + 0.3])
def test_weights_are_optimal_and_beat_random_subsets(target, monkeypatch):
    monkeypatch.setattr(herding, "_TILE", 95)  # several tiles, the last one padded
    coreset = herding.herd(POINTS, gaussian, size=20, target=target)
    samples = POINTS if target is None else target
    chosen, weights = POINTS[coreset.indices], coreset.weights
    assert len(set(coreset.indices)) == 20
    assert weights.min() > 0
    assert weights.sum() == pytest.approx(1)
    assert coreset.mmd == pytest.approx(mmd(chosen, weights, samples))
    witness = gram(chosen, chosen) @ weights - gram(chosen, samples).mean(1)
    assert witness @ weights - witness.min() < coreset.mmd**2 / 100
    subsets = samples.reshape(-1, 20, 2)
    assert coreset.mmd < np.median([mmd(s, np.full(20, 0.05), samples) for s in subsets]) / 4


def test_classic_herding_matches_its_recursion():
    K, chosen = gram(POINTS, POINTS), []
    chosen.append((K[K.mean(1).argmax()] - K.mean(1)).argmin())
    for _ in range(14):
        chosen.append((K[chosen].mean(0) - K.mean(1)).argmin())
    coreset = herding.herd(POINTS, gaussian, size=15, step_size=fw.steps.OpenLoop(1))
    weights = np.bincount(coreset.indices, coreset.weights, len(POINTS))
    np.testing.assert_allclose(weights, np.bincount(chosen, minlength=len(POINTS)) / 15)


@pytest.mark.slow
def test_more_steps_do_not_add_a_second_point():
    coreset = herding.herd(POINTS, gaussian, size=1, step_size=0.5, max_steps=9)
    assert coreset.indices.tolist() == [gram(POINTS, POINTS).mean(1).argmax()]


def test_open_loop_rate_with_the_periodic_kernel():
    coreset = herding.herd(
        np.arange(4096) / 4096,
        periodic,
        size=512,
        target=jnp.zeros_like,
        squared_norm=0.0,
        step_size=fw.steps.OpenLoop(1),
        history=True,
    )
    # After 2ᵏ steps the points are evenly spaced, which leaves ½ mmd² = 1/(24t²).
    t = 2 ** np.arange(10)[1:]
    np.testing.assert_allclose(np.asarray(coreset.solution.history.value)[t], 1 / (24 * t**2))


@pytest.mark.slow
def test_many_points_towards_a_mean_embedding():
    """The kernel matrix would take 80 GB."""
    points = np.random.default_rng(1).uniform(-4, 4, size=(100_000, 2))

    def standard_normal(a):
        return jnp.exp(-(a @ a) / 4) / 2

    coreset = herding.herd(points, gaussian, size=30, target=standard_normal, squared_norm=1 / 3)
    assert coreset.mmd < np.sqrt((1 - 1 / 3) / 30) / 5  # a fifth of what 30 samples give
    np.testing.assert_allclose(coreset.weights @ points[coreset.indices] ** 2, 1, atol=0.15)


@pytest.mark.slow
def test_extreme_sizes_in_float32():
    points = np.array([[0], [0], [0], [9]], np.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        one, all_of_them = (herding.herd(points, gaussian, size) for size in (1, 10))
    assert (one.indices.tolist(), one.weights.tolist()) == ([0], [1])
    assert all_of_them.weights.dtype == np.float32
    np.testing.assert_allclose(all_of_them.weights, [0.75, 0.25], atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"size": 0}, "at least 1"),
        ({"points": POINTS * np.nan}, "NaN"),
        ({"kernel": lambda a, b: a * b}, "one number"),
        ({"target": np.ones((5, 3))}, "shaped like the points"),
        ({"squared_norm": 1.0}, "Leave it out"),
        ({"target": lambda a: jnp.log(a[0])}, "NaN or infinity on these points"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        herding.herd(**{"points": POINTS, "kernel": gaussian, "size": 20, **changes})
