"""Models whose answer turns on less than the rounding of a row."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from tests.lmo import big_m

pytestmark = pytest.mark.defaults


def linear(x, costs):
    return costs @ x


@pytest.mark.parametrize("hull", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", big_m.KINDS)
def test_big_m_models_agree_with_enumeration(kind, hull):
    for big, seed in itertools.product([1e6, 1e8 + 1, 1e9], range(2)):
        program, costs = big_m.model(kind, big, seed)
        lmo = fw.lmo.Polytope(**program, integrality=big_m.SWITCHES * hull)
        result = fw.integer.minimize(linear, lmo, 0 * costs, (costs,), integer=big_m.SWITCHES)
        assert result.check().value == pytest.approx(big_m.minimum(program, costs), rel=1e-4)
        assert np.all(program["A_ub"] @ np.float64(result.x) - program["b_ub"] <= 1e-3)


def test_a_knapsack_holds_exactly_though_float32_rounds_its_weights():
    points = np.array(list(itertools.product((0, 1), repeat=6)))
    for seed in range(3):
        rng = np.random.default_rng(seed)
        extra = rng.permutation(6)
        weights, costs = 10**8 + extra, -np.float32(10 + extra + rng.random(6))
        lmo = fw.lmo.Polytope([weights], [3 * 10**8 + 7], bounds=(0, 1))
        x = fw.integer.minimize(linear, lmo, 0 * costs, (costs,)).check().x
        fitting = points[points @ weights <= 3 * 10**8 + 7]
        np.testing.assert_array_equal(x, fitting[np.argmin(fitting @ costs)])


@pytest.mark.slow
def test_a_large_simplex_keeps_its_sum():
    target = np.float32([333333.4, 333333.3, 333333.3])
    result = fw.integer.minimize(lambda x: jnp.sum((x - target) ** 2), fw.lmo.Simplex(1e6), target)
    np.testing.assert_array_equal(result.check().x, [333334, 333333, 333333])
