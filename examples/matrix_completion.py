"""Recover a 600 × 400 matrix of rank 3 from a tenth of its entries, without forming it.

The variable is the vector of observed entries. All radii share one compiled solve.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfw as fw

jax.config.update("jax_enable_x64", True)

shape, rng = (600, 400), np.random.default_rng(0)
left, right = (rng.normal(size=(size, 3)) for size in shape)
rows, columns = np.unravel_index(rng.choice(np.prod(shape), 26_000, replace=False), shape)
truth = np.sum(left[rows] * right[columns], axis=1)
train, test = slice(0, 24_000), slice(24_000, None)
seen = truth[train] + 0.1 * rng.normal(size=24_000)


def loss(x, seen):
    return jnp.mean((x - seen) ** 2)


radii, errors = [600.0, 900.0, 1200.0, 1350.0], []
print("radius  steps      gap  rank  held-out error")
for radius in radii:
    ball = fw.lmo.SampledNuclearBall(rows[train], columns[train], shape, radius)
    solution = fw.minimize(loss, ball, jnp.zeros(len(seen)), args=(seen,), tol=1e-5).check()
    predicted = ball.predict(solution, rows[test], columns[test])
    errors.append(np.linalg.norm(predicted - truth[test]) / np.linalg.norm(truth[test]))
    rank = len(ball.factors(solution).values)
    print(f"{radius:6.0f}  {solution.steps:5d}  {solution.gap:.1e}  {rank:4d}  {errors[-1]:14.1%}")
assert errors[-1] < 0.1

figure, (path, scatter) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
path.plot(radii, errors, "o-")
path.set(xlabel="radius", ylabel="relative error on held-out entries", ylim=(0, None))
scatter.plot(truth[test], predicted, ".", markersize=3)
scatter.axline((0, 0), slope=1, color="black", linewidth=0.8)
scatter.set(xlabel="held-out entry", ylabel=f"prediction at radius {radii[-1]:.0f}")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/matrix_completion.png", dpi=120)
