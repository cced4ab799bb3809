"""A plain call compiles each part when it is first due, and ends where a jitted one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfw as fw
from tests.compilations import compilations

PARTS = ["jit(begin_lightly)", "jit(common_steps)", "jit(rare_steps)", "jit(thorough_audit)"]


def least_squares(correlation):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 37))
    for j in range(1, 37):
        A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    b = A @ rng.dirichlet(np.ones(37)) if correlation else 3 * rng.normal(size=60)
    return fw.minimize(lambda x: jnp.sum((A @ x - b) ** 2), fw.lmo.Simplex(), 0 * A[0], tol=1e-9)


def low_rank(rank):
    rng = np.random.default_rng(0)
    target = rng.normal(size=(70, rank)) @ rng.normal(size=(rank, 71))
    ball = fw.lmo.NuclearBall(0.9 * np.linalg.norm(target, "nuc"))
    return fw.minimize(lambda X: jnp.sum((X - target) ** 2), ball, 0 * target, tol=1e-6)


@pytest.mark.parametrize(
    ("solve", "easy", "hard"),
    [(least_squares, 0, 0.99), pytest.param(low_rank, 2, 30, marks=pytest.mark.slow)],
)
def test_rare_steps_are_compiled_once_a_run_needs_them(solve, easy, hard):
    with compilations() as compiled:
        solve(easy).check()
    assert sorted(name for name in compiled if name in PARTS) == PARTS[:2]
    with compilations() as compiled:
        plain = solve(hard).check()
    assert set(compiled) == {"jit(rare_steps)"}

    jitted = jax.jit(lambda: solve(hard))().check()
    assert_allclose(plain.x, jitted.x, atol=1e-7)
    assert abs(int(plain.steps) - int(jitted.steps)) <= 0.1 * int(jitted.steps)
