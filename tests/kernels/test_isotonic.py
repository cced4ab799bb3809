"""Pooling adjacent violators, against SciPy."""

import jax
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from jaxfw._kernels import isotonic

N = 10_000
FALLING = np.sort(np.random.default_rng(0).normal(size=N))[::-1]


INDEX = np.arange(N)
CASES = {
    "step": (FALLING, 3.0 * (INDEX < N // 10)),
    "first": (FALLING, 1e3 * (INDEX == 0)),
    "last": (FALLING, -1e3 * (INDEX == N - 1)),
    "even": (FALLING, np.linspace(2, -2, N)),
    "nearly tied": (1 + 1e-6 * FALLING, 3e-6 * (INDEX < N // 10)),
    "tied": (np.ones(N), 1.0 * (INDEX < N // 10)),
}


@pytest.mark.defaults
@pytest.mark.parametrize("name", CASES)
def test_a_pool_of_thousands_takes_few_rounds(name, monkeypatch):
    y, weights = map(np.float32, CASES[name])
    rounds, largest_rise = [], isotonic._largest_rise

    def counted(*args):
        jax.debug.callback(lambda: rounds.append(None))
        return largest_rise(*args)

    monkeypatch.setattr(isotonic, "_largest_rise", counted)
    nearest = jax.jit(lambda *args: isotonic.onto_permutahedron(*args))(y, weights)
    expected = y - isotonic_regression(np.float64(y) - weights, increasing=False).x
    np.testing.assert_allclose(nearest, expected, rtol=0, atol=1e-6 * np.abs(weights).max())
    jax.effects_barrier()
    assert len(rounds) <= 2 * np.log2(N)
