"""Recover a circle's equation from noisy points, and separate two moons with a linear classifier.

The generators of one class are near 0 on that class and large elsewhere, so they are good features.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_moons
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from jaxfw.applications import vanishing

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
angles = rng.uniform(0, 2 * np.pi, 200)
circle = np.c_[0.3 + 0.6 * np.cos(angles), 0.6 * np.sin(angles)] + rng.normal(0, 0.01, (200, 2))
ideal = vanishing.fit(circle, psi=1e-3, max_degree=2)
(equation,) = ideal.generators
print(f"true:  y^2 + x^2 - 0.6*x - 0.27\nfound: {equation.format(['x', 'y'], digits=2)}")
truth = {(1, 1): 1, (0, 0): 1, (0,): -0.6, (): -0.27}
assert equation.coefficients.keys() == truth.keys()
assert all(abs(equation.coefficients[term] - truth[term]) < 0.02 for term in truth)

X, y = make_moons(1000, noise=0.1, random_state=0)
X = (X - [0.5, 0.25]) / 1.5
train, test = slice(400), slice(400, None)
ideals = [vanishing.fit(X[train][y[train] == c], psi=0.001, max_degree=4) for c in (0, 1)]
for label, moon in enumerate(ideals):
    print(f"moon {label}:", *(g.format(["x", "y"], digits=2) for g in moon.generators), sep="\n  ")


def features(points):
    return np.hstack([moon.transform(points) for moon in ideals])


raw = make_pipeline(StandardScaler(), LinearSVC()).fit(X[train], y[train]).score(X[test], y[test])
classifier = make_pipeline(StandardScaler(), LinearSVC()).fit(features(X[train]), y[train])
transformed = classifier.score(features(X[test]), y[test])
print(f"test accuracy of a linear classifier: {raw:.1%} raw, {transformed:.1%} transformed")
assert 1 - transformed < (1 - raw) / 3

u, v = np.meshgrid(*[np.linspace(-1.2, 1.2, 200)] * 2)
plane = np.c_[u.ravel(), v.ravel()]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.plot(*circle.T, ".", markersize=4)
left.contour(u, v, ideal.evaluate(plane).reshape(u.shape), [0], colors="k", linewidths=1)
left.set(title=f"{equation.format(['x', 'y'], digits=2)} = 0", aspect=1)
right.contourf(u, v, classifier.predict(features(plane)).reshape(u.shape), cmap="bwr", alpha=0.15)
right.scatter(*X[test].T, c=y[test], s=6, cmap="bwr")
right.set(title=f"linear in the features: {transformed:.1%} (raw: {raw:.1%})", aspect=1)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/vanishing_ideal.png")
