"""The layers and their losses, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from jaxfw import lmo
from jaxfw.layers import PerturbedArgmax, RegularizedArgmax, fenchel_young_loss, spo_plus_loss

THETA = np.array([0.6, 0.3, -1.0])
SPARSEMAX = np.array([0.65, 0.35, 0.0])
JACOBIAN = np.array([[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])
FIRST = np.array([1.0, 0.0, 0.0])
KEY = jax.random.key(0)


def negative_entropy(y):
    return jnp.sum(y * jnp.log(y))


SOFTMAX = RegularizedArgmax(lmo.Simplex(), 2.0, negative_entropy, x0=np.full(3, 1 / 3))


def test_sparsemax_and_its_failures_in_one_batch():
    def sparsemax(scores, strength):
        y = RegularizedArgmax(lmo.Simplex(), strength)(scores)
        return y, y

    batch = jax.jit(jax.vmap(jax.jacrev(sparsemax, has_aux=True)))
    jacobians, y = batch(np.stack([2 * THETA, THETA, np.nan * THETA]), np.array([2.0, -1.0, 1.0]))
    assert_allclose(y[0], SPARSEMAX, atol=1e-9)
    assert_allclose(jacobians[0], JACOBIAN / 2, atol=1e-9)
    assert np.isnan(y[1:]).all()


def test_entropy_gives_the_cross_entropy_loss():
    target = np.array([0.5, 0.3, 0.2])
    loss, gradient = jax.jit(jax.value_and_grad(fenchel_young_loss, 1))(SOFTMAX, THETA, target)
    assert_allclose(loss, 2 * (logsumexp(THETA / 2) + target @ np.log(target)) - THETA @ target)
    assert_allclose(gradient, softmax(THETA / 2) - target, atol=1e-8)


@pytest.mark.parametrize(
    ("layer", "y", "jacobian"),
    [
        (RegularizedArgmax(lmo.Simplex()), SPARSEMAX, JACOBIAN),
        pytest.param(
            SOFTMAX,
            p := softmax(THETA / 2),
            (np.diag(p) - np.outer(p, p)) / 2,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_on_the_simplex_the_probabilities_are_y(layer, y, jacobian):
    def by_class(scores):
        weights, vertices = layer.distribution(scores)
        return weights @ jax.lax.stop_gradient(vertices), (weights, vertices)

    found, (weights, vertices) = jax.jit(jax.jacrev(by_class, has_aux=True))(THETA)
    used = np.asarray(weights > 0)
    assert used.sum() == np.count_nonzero(y)
    assert np.isin(vertices[used], (0, 1)).all()
    assert_allclose(weights @ vertices, y, atol=1e-8)
    assert_allclose(found, jacobian, atol=1e-8)


@pytest.mark.slow
def test_on_a_ball_the_vertex_moves():
    def mean(scores):
        return jnp.dot(*RegularizedArgmax(lmo.L2Ball()).distribution(scores))

    unit = THETA / np.linalg.norm(THETA)
    expected = (np.eye(3) - np.outer(unit, unit)) / 2
    assert_allclose(jax.jit(jax.jacfwd(mean))(2 * unit), expected, atol=1e-8)


def test_gumbel_noise_gives_softmax():
    layer = PerturbedArgmax(lmo.Simplex(), 0.5, 40_000, optax.perturbations.Gumbel())
    assert_allclose(jax.jit(layer)(THETA, KEY), softmax(2 * THETA), atol=0.01)


def test_normal_noise_on_a_cube_gives_the_normal_distribution():
    @jax.jit
    def results(scores, sigma):
        def layer(sigma):
            return PerturbedArgmax(lmo.Box(0, 1), sigma, samples=100_000)

        def loss(scores, sigma):
            return fenchel_young_loss(layer(sigma), scores, FIRST, KEY)

        slopes = jax.jacfwd(lambda t, s: layer(s)(t, KEY), (0, 1))(scores, sigma)
        return layer(sigma)(scores, KEY), slopes, jax.value_and_grad(loss, (0, 1))(scores, sigma)

    y, (by_scores, by_sigma), (loss, gradients) = results(THETA, 2.0)
    cdf, pdf = norm.cdf(THETA / 2), norm.pdf(THETA / 2)
    assert_allclose(y, cdf, atol=0.01)
    assert_allclose(by_scores, np.diag(pdf / 2), atol=0.01)
    assert_allclose(by_sigma, -THETA * pdf / 4, atol=0.01)
    assert_allclose(loss, THETA @ (cdf - FIRST) + 2 * pdf.sum(), atol=0.03)
    assert_allclose(gradients[0], y - FIRST, atol=1e-12)
    assert_allclose(gradients[1], pdf.sum(), atol=0.02)


def test_spo_plus_by_enumeration():
    rng = np.random.default_rng(0)
    points, (scores, truths) = rng.normal(size=(9, 4)), rng.normal(size=(2, 50, 4))
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(spo_plus_loss, 1), (None, 0, 0)))
    losses, gradients = evaluate(lmo.ConvexHull(points), scores, truths)

    def best(scores):
        return points[np.argmax(scores @ points.T, 1)]

    miss = best(2 * scores - truths) - best(truths)
    assert_allclose(losses, np.sum((2 * scores - truths) * miss, 1), atol=1e-12)
    assert_allclose(gradients, 2 * miss, atol=1e-12)
    assert np.all(losses >= np.sum(truths * (best(truths) - best(scores)), 1) - 1e-12)
    assert_allclose(evaluate(lmo.ConvexHull(points), truths, truths)[0], 0, atol=1e-12)


def test_pytrees_in_float32_under_strict_rules():
    scores = {"a": np.float32([0.6, 0.3]), "b": np.float32(-1)}
    regularized, perturbed = RegularizedArgmax(lmo.Simplex()), PerturbedArgmax(lmo.Simplex())

    def total(scores):
        weights, _ = regularized.distribution(scores)
        target = perturbed(scores, KEY)
        losses = (fenchel_young_loss(f, scores, target, KEY) for f in (regularized, perturbed))
        return weights[0] + sum(losses) + spo_plus_loss(lmo.Simplex(), scores, target)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        results = jax.eval_shape(jax.value_and_grad(total), scores)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(results)} == {"float32"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RegularizedArgmax(lmo.Simplex(), 0), "strength must lie in"),
        (lambda: RegularizedArgmax(lmo.Simplex(), regularizer=1), "regularizer must be a function"),
        (lambda: SOFTMAX(np.zeros(2)), "x0 has shape"),
        (lambda: PerturbedArgmax(lmo.Simplex(), 0), "sigma must lie in"),
        (lambda: fenchel_young_loss(PerturbedArgmax(lmo.Simplex()), THETA, FIRST), "Pass key"),
        (lambda: fenchel_young_loss(lmo.Simplex(), THETA, FIRST), "Wrap an oracle"),
        (lambda: spo_plus_loss(lmo.Simplex(), THETA, FIRST[:2]), "true_scores has shape"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.defaults
def test_a_score_of_minus_infinity_is_a_mask():
    """With Gumbel noise the layer is the softmax, and its loss the cross-entropy."""
    gumbel, key = optax.perturbations.Gumbel(), jax.random.key(0)
    layer = PerturbedArgmax(lmo.Simplex(), samples=20_000, noise=gumbel)
    scores, targets = np.float32([-50.5, -np.inf, -50]), np.eye(3, dtype=np.float32)
    p = np.array([1, 0, np.exp(0.5)]) / (1 + np.exp(0.5))
    y = layer(scores, key)
    assert y[1] == 0
    np.testing.assert_allclose(y, p, atol=0.02)
    np.testing.assert_allclose(
        jax.jacobian(layer)(scores, key), np.diag(p) - np.outer(p, p), atol=0.03
    )

    loss = jax.jit(jax.value_and_grad(fenchel_young_loss, (0, 1)))
    value, (by_layer, by_scores) = loss(layer, scores, targets[0], key)
    np.testing.assert_allclose(value, -np.log(p[0]), atol=0.04)
    np.testing.assert_allclose(by_scores, p - targets[0], atol=0.02)
    assert np.isfinite(by_layer.sigma)
    assert loss(layer, scores, targets[1], key)[0] == np.inf

    truth = np.float32([1, -np.inf, 0])
    value, slope = jax.value_and_grad(spo_plus_loss, 1)(lmo.Simplex(), scores, truth)
    assert (value, slope.tolist()) == (2, [-2, 0, 2])


@pytest.mark.defaults
def test_masks_leave_an_assignment_its_other_choices():
    scores = np.float32([[0, 0, -np.inf], [0, 0, -np.inf], [9, 9, -9]])
    y = PerturbedArgmax(lmo.Birkhoff(), samples=2000)(scores, jax.random.key(0))
    np.testing.assert_allclose(y, [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]], atol=0.05)
    assert y[:2, 2].tolist() == [0, 0]
