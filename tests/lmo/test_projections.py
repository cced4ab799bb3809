"""Derivatives of `project`, on which those of a solution rest, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfw import lmo
from tests.lmo.catalogue.balls import FORM, GROUPS
from tests.lmo.catalogue.basic import LOWER, UPPER

WEIGHTS = np.array([0.3, 2.0, 1.1, 0.1, 3.0, 0.7, 1.6])
REGIONS = {
    "L2Ball": (lmo.L2Ball, 2.0),
    "LpBall-1.5": (lmo.LpBall, 1.5, 2.0),
    "LpBall-5": (lmo.LpBall, 5.0, 2.0),
    "LpBall-1": (lambda radius: lmo.LpBall(1, radius), 2.0),
    "LpBall-inf": (lambda radius: lmo.LpBall(np.inf, radius), 2.0),
    "Diamond": (lmo.Diamond, LOWER, UPPER),
    "KNormBall": (lambda radius: lmo.KNormBall(3, radius), 2.0),
    "OrderedWeightBall": (lmo.OrderedWeightBall, WEIGHTS, 5.0),
    "GroupBall": (lambda radius: lmo.GroupBall(GROUPS, radius), 2.0),
    "Ellipsoid": (lmo.Ellipsoid, FORM, LOWER, 4.0),
    "Permutahedron": (lmo.Permutahedron, WEIGHTS),
    "Simplex": (lmo.Simplex, 2.0),
    "UnitHyperSimplex": (lambda radius: lmo.UnitHyperSimplex(3, radius), 0.5),
    "KSparse": (lambda radius: lmo.KSparse(3, radius), 0.5),
    "Box": (lmo.Box, LOWER, UPPER),
}
QUICK = {"Diamond", "KNormBall", "GroupBall", "Ellipsoid"}
every_region = pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in REGIONS],
)


def points(oracle, rng):
    """Inside, near and far; some with ties and zeros, at which sorts and norms have kinks."""
    argmin = jax.jit(oracle.argmin)
    inside = np.mean([argmin(rng.normal(size=7)) for _ in range(40)], 0)
    yield from (inside + size * rng.normal(size=7) for size in (1e-3, 0.5, 1, 2, 3, 10, 100))
    if not 1 < getattr(oracle, "p", 2) < 2:  # no second derivative there, which differences need
        yield np.array([3.3, 3.3, -3.3, 0, 0, 1.3, 1.3])


@every_region
def test_derivative_by_the_point_and_the_region(name):
    build, *numbers = REGIONS[name]
    rng = np.random.default_rng(0)

    @jax.jit
    def project(inputs, change):
        return jax.jvp(lambda y, *numbers: build(*numbers).project(y), inputs, change)

    for y in points(build(*numbers), rng):
        inputs = tuple(map(np.asarray, (y, *numbers)))
        change = tuple(rng.normal(size=a.shape) for a in inputs)
        (after, _), (before, _), (_, derivative) = (
            project(tuple(a + h * d for a, d in zip(inputs, change, strict=True)), change)
            for h in (1e-6, -1e-6, 0)
        )
        np.testing.assert_allclose(derivative, (after - before) / 2e-6, atol=1e-6, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", REGIONS)
def test_reverse_mode_gives_the_jacobian_of_a_projection(name):
    """It is symmetric, with eigenvalues in [0, 1], however far away the point is."""
    build, *numbers = REGIONS[name]
    oracle = build(*numbers)
    jacobian = jax.jit(jax.jacrev(oracle.project))
    for y in (*points(oracle, np.random.default_rng(1)), jnp.zeros(7), 1e6 * WEIGHTS):
        matrix = np.asarray(jacobian(np.asarray(y)))
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-8)
        assert np.all(abs(np.linalg.eigvalsh(matrix) - 0.5) <= 0.5 + 1e-8)
