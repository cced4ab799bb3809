"""Small inputs whose answers expose the usual faults of an oracle."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfw import lmo
from jaxfw._kernels import tree

SKEW = [[0, 4], [0, 0]]  # its symmetric part has the eigenvalue −2 along (1, −1)
PATH, TRIANGLE = [[0, 1], [1, 2]], [[0, 1], [1, 2], [0, 2]]

# The zero direction is part of the contract, in test_conformance.py.
VERTICES = {
    "sign": (lmo.L1Ball(1), [1, -3], [0, 1]),
    "least cost": (lmo.Simplex(), [3, 1, 2], [0, 1, 0]),
    "radius": (lmo.NuclearBall(2), [[3, 0], [0, 1]], [[-2, 0], [0, 0]]),
    "axis widths": (lmo.Diamond([-4, -1], [4, 1]), [1, 2], [-4, 0]),
    "wide nuclear": (lmo.NuclearBall(1), [[0, 0, 3], [1, 0, 0]], [[0, 0, -1], [0, 0, 0]]),
    "wide spectral": (lmo.SpectralBall(1), [[0, 0, 3], [1, 0, 0]], [[0, 0, -1], [-1, 0, 0]]),
    "skew spectraplex": (lmo.Spectraplex(2), SKEW, [[1, -1], [-1, 1]]),
    "skew unit spectraplex": (lmo.UnitSpectraplex(2), SKEW, [[1, -1], [-1, 1]]),
    "skew Fantope": (lmo.Fantope(1), SKEW, [[0.5, -0.5], [-0.5, 0.5]]),
    "conjugate": (lmo.L2Ball(1), [1j, 0], [-1j, 0]),
    "negative tree costs": (lmo.SpanningTree(TRIANGLE), [-1, -5, -3], [0, 1, 1]),
    "matching minimises": (lmo.Matching(PATH), [-2, 1], [1, 0]),
    "empty matching": (lmo.Matching(PATH), [1, 1], [0, 0]),
}


@pytest.mark.parametrize(("oracle", "direction", "vertex"), VERTICES.values(), ids=VERTICES)
def test_vertex(oracle, direction, vertex):
    found = jax.jit(oracle.argmin)(np.array(direction))
    assert found.shape == np.shape(vertex)
    np.testing.assert_allclose(found, vertex, atol=1e-12)


def test_a_copy_of_a_host_oracle_takes_new_args():
    cube = dataclasses.replace(lmo.Host(lambda g, side: side * (g < 0), (1.0,)), args=(2.0,))
    np.testing.assert_array_equal(cube.argmin([1.0, -1.0]), [0, 2])


def test_the_inner_product_conjugates():
    assert tree.vdot(jnp.array([1j, 0]), jnp.array([1j, 0])) == 1


def test_birkhoff_face_keeps_its_indices():
    x = np.array([[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]])
    swap = np.eye(3)[[0, 2, 1]]
    costs = np.diag([1.0, 0, 0]) - swap
    found = jax.jit(lmo.Birkhoff().argmin_in_face)(costs, x)
    np.testing.assert_array_equal(found, swap)
    assert np.vdot(costs, found) == -2


@pytest.mark.parametrize("oracle", [lmo.UnitSimplex(), lmo.Polytope([[1, 1]], [1])])
def test_longest_step_respects_the_sum(oracle):
    step = jax.jit(oracle.max_step)(np.array([0.4, 0.4]), np.array([-1.0, 0.0]))
    assert step == pytest.approx(0.2)
