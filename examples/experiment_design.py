"""Where to measure, to fit a quadratic surface to two factors that cannot both be high.

The approximate design gives shares of the effort; the exact one places twelve runs.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfw as fw
from jaxfw.applications import design

jax.config.update("jax_enable_x64", True)

RUNS = 12
u, v = np.mgrid[-1:1:7j, -1:1:7j].reshape(2, -1)
u, v = u[u + v < 1.1], v[u + v < 1.1]
experiments = np.column_stack([u**0, u, v, u * u, u * v, v * v])

shares = design.approximate(experiments)
counts = design.exact(experiments, RUNS, upper=2)
uniform = -np.linalg.slogdet(experiments.T @ experiments / len(u))[1]

print(f"{len(u)} candidate points; D-efficiency against the best approximate design:")
print(f"  equal shares   {np.exp((shares.value - uniform) / 6):.3f}")
print(f"  {RUNS} best runs   {np.exp((shares.value - counts.value) / 6) / RUNS:.3f}")
print(f"Among designs of {RUNS} runs, the proven efficiency is {counts.efficiency:.6f}.")
assert shares.status == counts.status == fw.Status.CONVERGED
assert min(shares.efficiency, counts.efficiency) > 0.99999

figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
panels = [("shares", shares.x, 3000, "{:.0%}"), (f"{RUNS} runs", counts.x, 3000 / RUNS, "{}")]
for axis, (title, amounts, size, label) in zip(axes, panels, strict=True):
    axis.plot(u, v, ".", color="grey", zorder=0)
    axis.scatter(u, v, size * amounts, color="lightskyblue")
    for i in np.flatnonzero(amounts > 1e-3):
        axis.text(u[i], v[i], label.format(amounts[i]), ha="center", va="center", fontsize=8)
    axis.set(title=title, xlabel="first factor", ylabel="second factor", aspect=1)
    axis.margins(0.1)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/experiment_design.png")
