"""`contains` judges each constraint by its own terms, and accepts what the region itself gives."""

import itertools

import jax
import numpy as np
import pytest

from jaxfw import lmo

pytestmark = pytest.mark.defaults
contains = jax.jit(lambda region, x: region.contains(x))


@pytest.mark.parametrize(
    ("region", "inside", "outside"),
    [
        (lmo.Box(0.0, 1e6), [0, 1e6], [-1e-6, 1e6]),
        (lmo.Box(-1e6, 1.0), [1, -1e6], [1.0001, -1e6]),
        (lmo.Simplex(1e6), [0, 1e6], [-1e-3, 1e6]),
        (lmo.UnitSimplex(1e6), [0, 3], [-1e-6, 3]),
        (lmo.Birkhoff(), np.eye(2), [[1, -1e-6], [0, 1]]),
    ],
)
def test_a_wide_region_excuses_nothing(region, inside, outside):
    assert contains(region, np.float32(inside))
    assert not contains(region, np.float32(outside))


@pytest.mark.parametrize("region", [lmo.Box(0.0, 1e9), lmo.UnitSimplex(1e9), lmo.L1Ball(1e9)])
def test_snap_leaves_small_entries_of_a_wide_region(region):
    x = np.float32([1e-3, 3])
    np.testing.assert_array_equal(jax.jit(region.snap)(x), x)


@pytest.mark.parametrize(
    ("region", "shape"),
    [
        (lmo.Simplex(0.3), (20_000,)),
        (lmo.L1Ball(0.3), (20_000,)),
        (lmo.HyperSimplex(7, 0.3), (20_000,)),
        (lmo.HyperSimplex(7, 0.3), (50,)),
        (lmo.KSparse(5000, 0.3), (20_000,)),
        pytest.param(lmo.Birkhoff(), (60, 60), marks=pytest.mark.slow),
    ],
)
def test_projections_from_afar_lie_in_the_region(region, shape):
    project, rng = jax.jit(lambda y: region.project(y)), np.random.default_rng(0)
    for centre, spread in itertools.product([0, 1e3, -1e6, 1e9], [0, 1e-3, 1, 1e6]):
        y = np.float32(centre + spread * rng.normal(size=shape))
        assert contains(region, project(y)), (centre, spread)


def test_the_longest_step_in_a_box_ends_on_the_bound():
    @jax.jit
    @jax.vmap
    def end(x, direction):
        box = lmo.Box(0.0, 1e6)
        return box.snap(x - box.max_step(x, direction) * direction)

    x, directions = np.float32(np.random.default_rng(0).uniform(0.1, 9, (2, 200, 1)))
    assert not np.any(end(x, directions))
