"""Find the best 6 of 30 correlated features for ridge regression, and prove that they are.

With zᵢ = 1 for a chosen feature, the least loss is convex in z, so branch and bound applies.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfw as fw

jax.config.update("jax_enable_x64", True)

FEATURES, CHOSEN, SAMPLES, RIDGE = 30, 6, 60, 3.0
rng = np.random.default_rng(0)
correlation = 0.8 ** np.abs(np.subtract.outer(np.arange(FEATURES), np.arange(FEATURES)))
X = rng.multivariate_normal(np.zeros(FEATURES), correlation, SAMPLES)
truth = np.zeros(FEATURES)
truth[[3, 5, 12, 14, 21, 23]] = [1, -1, 1, -1, 1, -1]
y = X @ truth + 0.5 * rng.normal(size=SAMPLES)


@jax.jit
def coefficients(z):
    """They minimise ‖y − Xβ‖² + RIDGE · Σβᵢ²/zᵢ."""
    return jnp.linalg.solve(RIDGE * jnp.eye(FEATURES) + z[:, None] * (X.T @ X), z * (X.T @ y))


@jax.jit
def loss(z):
    return y @ (y - X @ coefficients(z))


def search(max_nodes=None):
    lmo = fw.lmo.UnitHyperSimplex(CHOSEN)
    return fw.integer.minimize(loss, lmo, jnp.zeros(FEATURES), max_nodes=max_nodes)


best = search().check()
greedy = np.zeros(FEATURES)
for _ in range(CHOSEN):
    greedy = min(np.maximum(greedy, np.eye(FEATURES)), key=loss)

print(best)
print(f"best subset:       {np.flatnonzero(best.x)}, loss {best.value:.3f}")
print(f"forward selection: {np.flatnonzero(greedy)}, loss {loss(greedy):.3f}")
assert best.bound <= best.value <= loss(greedy) + 1e-9

limits = np.unique(np.geomspace(1, best.nodes, 15).round().astype(int))
stages = [search(limit) for limit in limits]
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(limits, [stage.value for stage in stages], "o-", label="incumbent")
left.plot(limits, [stage.bound for stage in stages], "o-", label="proven bound")
left.set(xscale="log", xlabel="nodes", ylabel="loss")
right.bar(np.arange(FEATURES), truth, color="lightgrey", label="truth")
for z, marker, label in [(best.x, "o", "best subset"), (greedy, "x", "forward selection")]:
    right.plot(np.flatnonzero(z), coefficients(z)[z > 0], marker, label=label)
right.set(xlabel="feature", ylabel="coefficient")
left.legend()
right.legend(loc="upper center", bbox_to_anchor=(0.5, 1.12), ncols=3, frameon=False)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/best_subset.png")
