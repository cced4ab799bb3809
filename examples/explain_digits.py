"""Which pixels make a network recognise a digit? Rate-distortion masks and orderings.

With the most relevant pixels kept and the others replaced by noise, the prediction barely changes.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.neural_network import MLPClassifier

from jaxfw.applications import explain

K, SHOWN = 8, 3
X, y = load_digits(return_X_y=True)
X = (X / 16).astype(np.float32)
network = MLPClassifier([32], learning_rate_init=0.02, tol=1e-3, random_state=0)
network.fit(X[SHOWN:], y[SHOWN:])
(W1, W2), (b1, b2) = network.coefs_, network.intercepts_


def model(x):
    return jax.nn.softmax(jax.nn.relu(x @ W1 + b1) @ W2 + b2)


noise = {"mean": X.mean(0), "std": X.std(0)}
fit_key, test_key = jax.random.split(jax.random.key(0))


@jax.jit
def curve(x, order):
    return explain.distortion_curve(model, x, order, key=test_key, samples=256, **noise)


rng = np.random.default_rng(0)
figure, panels = plt.subplots(3, SHOWN, figsize=(8.5, 7), layout="constrained")
for x, label, (top, middle, bottom) in zip(X[:SHOWN], y[:SHOWN], panels.T, strict=True):
    mask = explain.relevance(model, x, k=K, key=fit_key, **noise)
    order = explain.ordering(model, x, key=fit_key, **noise)
    ranked = np.asarray(curve(x, order))
    random = np.mean([curve(x, rng.permutation(64)) for _ in range(10)], axis=0)
    masked = explain.distortion(model, x, mask, key=test_key, **noise)
    print(
        f"digit {label}, distortion with {K} pixels: mask {masked:.4f}, "
        f"ordering {ranked[K]:.4f}, random order {random[K]:.4f}"
    )
    assert masked < random[K] / 4
    assert np.all(ranked[1:33] < random[1:33]) and ranked.mean() < random.mean() / 3

    top.imshow(x.reshape(8, 8), "Greys")
    top.set(xticks=[], yticks=[], title=f"digit {label}")
    middle.imshow(mask.reshape(8, 8), "Reds", vmin=0, vmax=1)
    middle.set(xticks=[], yticks=[], title=f"mask, k = {K}")
    bottom.plot(ranked, label="ordering")
    bottom.plot(random, "k:", label="random order")
    bottom.plot(K, masked, "r*", markersize=10, label="mask")
    bottom.set(xlabel="pixels kept")
panels[2, 0].set(ylabel="distortion")
panels[2, 0].legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/explain_digits.png")
