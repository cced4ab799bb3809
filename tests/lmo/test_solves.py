"""Whole solves, each certified by the independent judge of its oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw import lmo
from tests.lmo.catalogue import ORACLES
from tests.lmo.judges import flat

QUICK = ["SpanningTree", "Polytope-mixed"]
OTHERS = [
    "GroupBall-complex",
    "NuclearBall",
    "PerfectMatching",
    "Simplex-axis",
    "LpBall-1.5",
    "Diamond",
    "OrderedWeightBall",
    "Ellipsoid",
    "ConvexHull-tree",
    "Permutahedron",
    "ShortestPath",
    "Polytope",
]
NAMES = QUICK + [pytest.param(name, marks=pytest.mark.slow) for name in OTHERS]


def distance(x, target):
    squares = jax.tree.map(lambda a, b: jnp.sum(jnp.real(jnp.conj(a - b) * (a - b))), x, target)
    return sum(jax.tree.leaves(squares)) / 2


@pytest.mark.parametrize("name", NAMES)
def test_nearest_point(name):
    case, rng = ORACLES[name], np.random.default_rng(0)

    def noise(leaf):
        real, imaginary = rng.normal(size=(2, *leaf.shape))
        return real + 1j * imaginary if np.iscomplexobj(leaf) else real

    target = jax.tree.map(noise, case.like)
    solution = fw.minimize(distance, case.oracle, case.like, (target,), tol=1e-7).check()
    grad = jax.tree.map(lambda a, b: np.asarray(a - b), solution.x, target)
    gap = np.vdot(flat(grad), flat(solution.x)).real - case.minimum(grad)
    assert gap == pytest.approx(float(solution.gap), abs=1e-8)


@pytest.mark.slow
def test_a_warm_start_with_other_groups_stays_in_the_ball():
    def solve(groups, start, target):
        oracle, method = lmo.GroupBall(groups), fw.methods.Pairwise()
        return fw.minimize(distance, oracle, start, (np.array(target),), method=method).check()

    first = solve([0, 0, 1, 1], np.array([-0.6, 0.8, 0, 0]), [0.2, 0.2, 0, 0])
    second = solve([0, 1, 0, 1], first, [2.0, 2.0, 0, 0])
    np.testing.assert_allclose(second.x, [0.5, 0.5, 0, 0], atol=1e-5)
