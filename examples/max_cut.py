"""Split a graph so that most edges run between the halves (Goemans and Williamson, 1995).

A semidefinite relaxation bounds every cut from above. Its solution is a unit vector for each node,
and a random hyperplane through them cuts, on average, at least 87.8% of that bound.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfw as fw

jax.config.update("jax_enable_x64", True)

NODES, TRIES = 60, 2000
rng = np.random.default_rng(0)
edges = np.argwhere(np.triu(rng.random((NODES, NODES)) < 0.08, 1))
tails, heads = edges.T


def cut(X):
    """For X = ssᵀ with a sign s for each node, the number of edges whose ends differ."""
    return jnp.sum(1 - X[tails, heads]) / 2


relaxed = fw.constrained.minimize(
    lambda X: -cut(X),
    fw.lmo.Spectraplex(NODES),
    jnp.eye(NODES),
    constraints=[fw.constrained.Constraint(jnp.diag, 1, 1)],
    rtol=1e-5,
).check()
bound = float(relaxed.gap - relaxed.value)

values, vectors = np.linalg.eigh(relaxed.x)
kept = values > 1e-4 * values[-1]
points = (vectors[:, kept] * np.sqrt(values[kept]))[:, ::-1]
sides = np.sign(points @ rng.normal(size=(points.shape[1], TRIES)))
sizes = np.sum(sides[tails] != sides[heads], axis=0)
best = sides[:, sizes.argmax()]

print(relaxed)
print(f"{NODES} nodes and {len(edges)} edges; the relaxation has rank {points.shape[1]}")
print(f"no cut has more than {bound:.2f} edges")
print(f"{TRIES} hyperplanes cut {sizes.mean():.1f} on average, and the best cuts {sizes.max()}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for edge in edges:
    is_cut = best[edge[0]] != best[edge[1]]
    left.plot(*points[edge, :2].T, color="0.8" if is_cut else "C3", linewidth=0.8, zorder=1)
left.scatter(*points[:, :2].T, c=np.where(best > 0, "C0", "C1"), s=25, zorder=2)
left.set(aspect="equal", xticks=[], yticks=[], title="The nodes' vectors; uncut edges in red")
right.hist(sizes, bins=np.arange(sizes.min(), sizes.max() + 2) - 0.5)
right.axvline(bound, color="k", label="bound on every cut")
right.axvline(0.878 * bound, color="k", linestyle=":", label="87.8% of it")
right.set(xlabel="edges cut", ylabel="hyperplanes", title="Rounding by random hyperplanes")
right.legend(loc="upper left", framealpha=1)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/max_cut.png", dpi=120)
print("saved output/max_cut.png")

assert 0.878 * bound <= sizes.mean() <= sizes.max() <= bound, "the guarantee does not hold"
