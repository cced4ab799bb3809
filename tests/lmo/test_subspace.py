"""A symmetric problem solved in one coordinate for each orbit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxfw as fw
from jaxfw import lmo
from jaxfw.testing import check_oracle


@pytest.mark.slow
def test_the_reduced_solve_certifies_the_full_problem():
    rows, columns = np.indices((5, 5))
    orbits = 5 * np.minimum(rows, columns) + np.maximum(rows, columns)  # of sizes 1 and 2
    target = np.random.default_rng(0).normal(size=25)[orbits] / 2
    oracle = lmo.Subspace.from_orbits(lmo.Birkhoff(), orbits)

    def distance(y):
        return jnp.sum((oracle.inflate(y) - target) ** 2) / 2

    solution = fw.minimize(distance, oracle, np.zeros(15), tol=1e-7).check()
    x = np.asarray(oracle.inflate(solution.x))
    np.testing.assert_allclose([x.sum(0), x.sum(1)], 1)
    assert x.min() >= 0
    grad = x - target
    full_gap = np.vdot(grad, x) - grad[linear_sum_assignment(grad)].sum()
    assert full_gap == pytest.approx(float(solution.gap), abs=1e-12)


def test_signs_and_vanishing_entries():
    """Antisymmetric 2 × 2 matrices in the ℓ1 ball: |y| ≤ 1/2, whatever labels the zeros have."""
    oracle = lmo.Subspace.from_orbits(lmo.L1Ball(1), [[0, 0], [0, 7]], [[0, 1], [-1, 0]])
    vertex = jax.jit(oracle.argmin)(np.array([-1.0, 3.0]))
    np.testing.assert_array_equal(vertex, [0.5, 0])
    np.testing.assert_array_equal(oracle.inflate(vertex), [[0, 0.5], [-0.5, 0]])


@pytest.mark.slow
def test_own_maps_on_complex_pytrees():
    """Pairs (z, conj z) in the ℓ2 ball: ‖z‖ ≤ 1/√2."""
    oracle = lmo.Subspace(
        lmo.L2Ball(1), lambda x: (x["a"] + x["b"].conj()) / 2, lambda z: {"a": z, "b": z.conj()}
    )
    check_oracle(oracle, np.zeros(3, complex), minimum=lambda g: -np.linalg.norm(g) / np.sqrt(2))
