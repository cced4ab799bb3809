"""Rate-distortion explanations, judged by planted features and by a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfw.applications import explain

KEY = jax.random.key(0)
WEIGHTS = np.array([2.0, -16.0, 0.5, 8.0, 0.0, -4.0])


def planted(image):
    """Four pixels decide; the others have a faint effect."""
    return (
        jnp.tanh(image[0, 1] * image[3, 2] - image[4, 4] ** 2 / 2) + image[2, 0] + image.mean() / 9
    )


def linear(x):
    return jnp.asarray(WEIGHTS, x.dtype) @ x


@pytest.mark.slow
def test_planted_features_are_found_under_vmap():
    images = 1 + 0.2 * jax.random.normal(KEY, (3, 5, 6))
    masks = jax.vmap(lambda image: explain.relevance(planted, image, k=4, key=KEY))(images)
    for mask in np.asarray(masks):
        assert np.argwhere(mask > 0.5).tolist() == [[0, 1], [2, 0], [3, 2], [4, 4]]
        assert 0 <= mask.min() <= mask.max() <= 1
        assert mask.sum() <= 4 + 1e-9


def test_mask_of_a_linear_model_against_the_closed_form():
    # At x = mean, D(s) = Σ wᵢ²(1 − sᵢ)², so 1 − sᵢ = min(1, λ/wᵢ²).
    squares = WEIGHTS[[1, 3, 5]] ** 2
    expected = np.zeros(6)
    expected[[1, 3, 5]] = 1 - 1 / squares / np.sum(1 / squares)
    mask = explain.relevance(linear, np.zeros(6), k=2, key=KEY, samples=4096, max_steps=1000)
    np.testing.assert_allclose(mask, expected, atol=0.05)


def test_ordering_and_its_curve_in_float32():
    x = np.zeros(6, np.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        order = explain.ordering(linear, x, key=KEY)
        curve = explain.distortion_curve(linear, x, order, key=KEY, std=2.0, samples=20_000)
    assert order.tolist() == [1, 3, 5, 0, 2, 4]
    assert curve.dtype == np.float32
    left_out = np.r_[np.cumsum(np.sort(WEIGHTS**2))[::-1], 0]
    np.testing.assert_allclose(curve, 4 * left_out, rtol=0.04)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: explain.relevance(linear, np.ones(6), k=7, key=KEY), "only 6 features"),
        (
            lambda: explain.relevance(linear, np.ones(6), k=2, key=KEY, std=np.ones(3)),
            "fit the shape",
        ),
        (lambda: explain.relevance(jnp.argmax, np.ones(6), k=2, key=KEY), "in place of a label"),
        (lambda: explain.relevance(jnp.log, np.ones(6), k=2, key=KEY), "NaN or infinite"),
        (lambda: explain.distortion(linear, np.ones(6), np.ones(5), key=KEY), "shape"),
        (lambda: explain.distortion_curve(linear, np.ones(6), [0] * 6, key=KEY), "once"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
