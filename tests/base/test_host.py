"""Calls into NumPy code, with float64 switched on for one thread alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw._base.host import HostFunction

VALUES = {
    "real": np.array([[1 + 2.0**-50, 1e-300], [1e300, -np.inf]]),
    "complex": np.array([1 / 3 + 1e200j, 1j / 7]),
    "integer": np.array(2**53 + 1),
    "empty": np.zeros((0, 3)),
    "narrow": np.array([1 / 3], np.float32),
    "flag": np.array(True),
}


@pytest.mark.defaults
def test_every_bit_arrives_and_returns():
    seen = []
    echo = HostFunction(lambda values: seen.append(values) or values)
    with jax.enable_x64(True):
        batch = jax.tree.map(lambda value: jnp.stack([value, value]), VALUES)
        returned = jax.device_get(jax.jit(jax.vmap(lambda v: echo(v, v)))(batch))
    for name, value in VALUES.items():
        np.testing.assert_array_equal(seen[0][name], value, strict=True)
        np.testing.assert_array_equal(returned[name][1, ...], value, strict=True)


@pytest.mark.defaults
def test_a_host_objective_and_a_host_oracle_reach_float64_accuracy():
    target = np.array([0.6, 0.3, -1.0]) + 1e-10 * np.arange(3)
    fun = fw.HostObjective(lambda x: np.sum((x - target) ** 2), lambda x: 2 * (x - target))
    lmo = fw.lmo.Host(lambda g: np.eye(3)[np.argmin(g)])
    with jax.enable_x64(True):
        solution = fw.minimize(fun, lmo, np.zeros(3), method=fw.methods.FrankWolfe(), tol=1e-13)
        x = np.asarray(solution.check().x)
    np.testing.assert_allclose(x, [0.65 - 5e-11, 0.35 + 5e-11, 0], rtol=0, atol=1e-13)
