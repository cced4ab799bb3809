"""Gromov-Wasserstein: carry the colours of a flat spiral to one in space, by distances alone."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist

from jaxfw.applications import transport

rng = np.random.default_rng(0)


def spiral(count):
    """Noisy points, and how far along the curve each lies."""
    along = np.sqrt(rng.permutation(count) / count)
    points = along[:, None] * np.c_[np.cos(9 * along), np.sin(9 * along), np.full(count, 0.5)]
    return points + 0.02 * rng.normal(size=points.shape), along


(flat, along_flat), (solid, along_solid) = spiral(150), spiral(200)
flat, solid = flat[:, :2], solid @ np.linalg.qr(rng.normal(size=(3, 3)))[0]

solution = transport.gromov_wasserstein(cdist(flat, flat), cdist(solid, solid)).check()
plan = np.asarray(solution.x)
carried = along_flat @ plan / plan.sum(0)
error = np.abs(carried - along_solid).mean()
print(solution, f"\nmean error of the position along the curve: {error:.3f}")
assert error < 0.05

figure = plt.figure(figsize=(11, 3.6), layout="constrained")
left, right = figure.add_subplot(131, aspect="equal"), figure.add_subplot(133)
middle = figure.add_subplot(132, projection="3d")
left.scatter(*flat.T, c=along_flat, s=12)
left.set(xticks=[], yticks=[], title="150 coloured points")
middle.scatter(*solid.T, c=carried, s=12, depthshade=False)
middle.set(xticks=[], yticks=[], zticks=[], title="200 points, coloured by the plan")
rows, columns = plan.nonzero()
right.scatter(along_flat[rows], along_solid[columns], s=2000 * plan[rows, columns])
right.set(xlabel="position on the flat spiral", ylabel="position in space", title="the plan")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/align_shapes.png")
