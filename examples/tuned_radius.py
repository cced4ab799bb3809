"""Tune the radius of a lasso by the gradient of its validation loss.

`jax.grad` passes through the solve, so fifteen fits find the radius that a fine grid would.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfw as fw

jax.config.update("jax_enable_x64", True)

FEATURES, STEPS = 80, 15
rng = np.random.default_rng(0)
truth = np.r_[rng.normal(size=8), np.zeros(FEATURES - 8)]


def draw(count):
    X = rng.normal(size=(count, FEATURES))
    return X, X @ truth + rng.normal(size=count)


training, validation = draw(120), draw(400)


def loss(w, X, y):
    return jnp.mean((X @ w - y) ** 2)


@jax.jit
@jax.value_and_grad
def validation_loss(log_radius):
    solution = fw.minimize(loss, fw.lmo.L1Ball(jnp.exp(log_radius)), jnp.zeros(FEATURES), training)
    return loss(solution.x, *validation)


# The loss has a kink wherever a feature enters. So step by the sign of its gradient, and halve the
# stride whenever that turns round.
log_radius, stride, visited = np.log(0.5), 0.5, []
for _ in range(STEPS):
    value, slope = validation_loss(log_radius)
    visited.append((np.exp(log_radius), value))
    stride = -stride / 2 if stride * slope > 0 else stride
    log_radius += stride
radii, values = np.array(visited).T

grid = np.geomspace(0.4, 10, 100)
curve, slopes = np.array([validation_loss(np.log(radius)) for radius in grid]).T
print(f"{STEPS} gradient steps: radius {radii[-1]:.3f}, validation loss {values[-1]:.5f}")
best = curve.argmin()
print(f"{len(grid)} grid points: radius {grid[best]:.3f}, validation loss {curve[best]:.5f}")
assert values[-1] <= 1.001 * curve.min()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(grid, curve, color="grey", label="grid")
left.plot(radii, values, "o", label="gradient steps")
left.plot(radii[-1], values[-1], "*", markersize=15, label="result")
left.set(xscale="log", xlabel="radius", ylabel="validation loss")
right.plot(grid, np.gradient(curve, np.log(grid)), color="grey", label="finite differences")
right.plot(grid, slopes, ".", markersize=4, label="jax.grad")
right.set(xscale="log", xlabel="radius", ylabel="derivative by log radius")
left.legend()
right.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/tuned_radius.png")
