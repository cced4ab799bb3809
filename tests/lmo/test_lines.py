"""A region for each line along an axis, against the same problem solved line by line."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq

import jaxfw as fw
from jaxfw import lmo

TARGET = np.random.default_rng(0).normal(size=(4, 3)) * [1, 2, 30]
RADII = np.array([9.0, 0.5, 20.0])
KINDS = [lmo.Simplex, lmo.UnitSimplex, lmo.L1Ball, lmo.L2Ball]


def distance(x, target=TARGET):
    return jnp.sum(jnp.abs(x - target) ** 2) / 2


def nearest(kind, radii, target=TARGET):
    def of_line(y, radius):
        if kind is lmo.L2Ball:
            return y * min(1, radius / np.linalg.norm(y))
        signs = y / np.abs(y) if kind is lmo.L1Ball else 1
        sizes = np.real(y / signs)
        shift = brentq(lambda t: np.maximum(sizes - t, 0).sum() - radius, -1e3, 1e3, xtol=1e-14)
        return signs * np.maximum(sizes - (shift if kind is lmo.Simplex else max(shift, 0)), 0)

    return np.column_stack(list(map(of_line, target.T, radii)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "target"),
    [*((kind, TARGET) for kind in KINDS), (lmo.L2Ball, TARGET + 1j * TARGET[::-1])],
)
def test_the_solution_and_its_derivatives_by_the_radii(kind, target):
    def solve(radii):
        solution = fw.minimize(distance, kind(radii, axis=0), 0 * target, (target,), tol=1e-11)
        return solution.x, solution.value

    change, step = np.array([1.0, -2.0, 3.0]), 1e-5
    (x, _), (dx, dvalue) = jax.jvp(solve, (RADII,), (change,))
    above, below = (nearest(kind, RADII + h * change, target) for h in (step, -step))
    np.testing.assert_allclose(x, nearest(kind, RADII, target), atol=1e-5)
    np.testing.assert_allclose(dx, (above - below) / (2 * step), atol=1e-5)
    slope = (distance(above, target) - distance(below, target)) / (2 * step)
    assert dvalue == pytest.approx(float(slope), rel=1e-5)


@pytest.mark.slow
def test_the_gradient_of_the_value_is_the_price_of_each_sum():
    def solve(radii):
        return fw.minimize(distance, lmo.Simplex(radii, axis=0), 0 * TARGET, tol=1e-11)

    radii = np.array([9.0, 0.0, 20.0])
    prices = solve(radii).dual_prices()["sum"]
    assert prices[1] == pytest.approx(-TARGET[:, 1].max())
    np.testing.assert_allclose(jax.grad(lambda r: solve(r).value)(radii), prices, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (lmo.Simplex, fw.methods.BlockCoordinate()),
        (lmo.L2Ball, fw.methods.BlockCoordinate()),
        (lmo.L1Ball, fw.methods.DecompositionInvariant()),
        (lmo.UnitSimplex, fw.methods.BlendedPairwise()),
    ],
)
def test_methods_that_use_blocks_faces_and_atoms(kind, method):
    solution = fw.minimize(distance, kind(RADII, axis=0), 0 * TARGET, method=method, tol=1e-8)
    np.testing.assert_allclose(solution.check().x, nearest(kind, RADII), atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [lmo.Simplex, lmo.UnitSimplex])
def test_branching_agrees_with_enumeration(kind):
    radii, target = [3, 0, 5], np.abs(TARGET) / [1, 1, 10]
    points = np.array(list(itertools.product(range(6), repeat=4)))
    fits = np.equal if kind is lmo.Simplex else np.less_equal
    least = sum(
        ((points[fits(points.sum(1), radius)] - line) ** 2).sum(1).min() / 2
        for line, radius in zip(target.T, radii, strict=True)
    )
    result = fw.integer.minimize(distance, kind(radii, axis=0), 0 * target, (target,)).check()
    assert result.value == pytest.approx(least)


@pytest.mark.defaults
def test_training_keeps_a_max_norm_constraint():
    region, target = lmo.L2Ball(RADII, axis=0), TARGET.astype(np.float32)
    optimizer = fw.optim.frank_wolfe(region, 0.25)
    params = fw.optim.into_region(region, target)
    np.testing.assert_allclose(params, nearest(lmo.L2Ball, RADII), rtol=1e-5)
    updates, _ = optimizer.update(target, optimizer.init(params), params)
    vertex = -TARGET * RADII / np.linalg.norm(TARGET, axis=0)
    expected = 0.75 * np.asarray(params) + 0.25 * vertex
    np.testing.assert_allclose(optax.apply_updates(params, updates), expected, rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_radii_that_do_not_fit_are_refused(kind):
    for call in ("argmin", "project", "contains"):
        with pytest.raises(ValueError, match=r"one for each line: shape \(4,\)"):
            getattr(kind(RADII, axis=1), call)(TARGET)
    with pytest.raises(ValueError, match="needs one array with that axis"):
        kind(axis=2).argmin(TARGET)
    with pytest.raises(ValueError, match="radius must be one number"):
        kind(RADII)
    with pytest.raises(ValueError, match="radius is negative"):
        kind([1, -1], axis=0)
    with pytest.raises(TypeError, match="axis must be an integer"):
        kind(axis=(0, 1))
