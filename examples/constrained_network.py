"""Train a digit classifier whose weights never leave a K-sparse polytope or a spectral ball.

The K-sparse network has few large weights, so it survives pruning. The spectral network has a
known Lipschitz constant. Both come within two points of the test accuracy of unconstrained Adam.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxfw as fw

STEPS, BATCH, HIDDEN = 1500, 128, 64
K, K_RADIUS, SPECTRAL_RADIUS = 100, 2.0, 6.0

images, digits = load_digits(return_X_y=True)
X, X_test, y, y_test = map(
    jnp.asarray, train_test_split(images / 16, digits, random_state=0, stratify=digits)
)


def logits(params, images):
    (first, second), (first_bias, second_bias) = params["weights"], params["biases"]
    return jax.nn.relu(images @ first + first_bias) @ second + second_bias


def loss(params, rows):
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, X[rows]), y[rows]).mean()


@jax.jit
def accuracy(params):
    return 100 * jnp.mean(logits(params, X_test).argmax(1) == y_test)


def train(optimizer, params, gauge=lambda weights: 0.0):
    """The trained parameters; the test accuracy and the largest gauge of a layer at every step."""

    def step(carry, rows):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, rows), state, params)
        params = optax.apply_updates(params, updates)
        used = jnp.array([gauge(weights) for weights in params["weights"]]).max()
        return (params, state), (accuracy(params), used)

    batches = np.random.default_rng(1).integers(len(X), size=(STEPS, BATCH))
    (params, _), (curve, used) = jax.lax.scan(step, (params, optimizer.init(params)), batches)
    return params, np.asarray(curve), np.asarray(used)


def train_within(lmo, gauge, params):
    """Frank-Wolfe for the weights, each layer in a region of its own; Adam for the biases."""
    params = params | {"weights": fw.optim.into_region(lmo, params["weights"], per_leaf=True)}
    schedule = optax.cosine_decay_schedule(0.03, STEPS)
    bounded = fw.optim.frank_wolfe(lmo, schedule, momentum=0.9, per_leaf=True)
    labels = {"weights": "bounded", "biases": "free"}
    optimizer = optax.partition({"bounded": bounded, "free": adam}, labels)
    return train(optimizer, params, gauge)


# A gauge is at most 1 exactly in its region. These share no code with the oracles.


def sparse_gauge(weights):
    sizes = jnp.abs(weights) / K_RADIUS
    return jnp.maximum(sizes.max(), sizes.sum() / K)


def spectral_gauge(weights):
    return jnp.linalg.norm(weights, 2) / SPECTRAL_RADIUS


def pruned(params, share):
    """Without this share of each layer's weights, the smallest ones."""
    layers = map(np.asarray, params["weights"])
    return params | {"weights": [w * (abs(w) >= np.quantile(abs(w), share)) for w in layers]}


rng = np.random.default_rng(0)
start = {
    "weights": [jnp.asarray(rng.normal(size=shape) / 8) for shape in [(64, HIDDEN), (HIDDEN, 10)]],
    "biases": [jnp.zeros(HIDDEN), jnp.zeros(10)],
}
adam = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))
runs = {
    "Adam": train(adam, start),
    "K-sparse": train_within(fw.lmo.KSparse(K, K_RADIUS), sparse_gauge, start),
    "spectral": train_within(fw.lmo.SpectralBall(SPECTRAL_RADIUS), spectral_gauge, start),
}

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
shares = np.linspace(0, 0.95, 20)
print("network    test accuracy   largest gauge   weights under 1% of the largest   80% pruned")
for colour, (name, (params, curve, used)) in zip(["C0", "C1", "C2"], runs.items(), strict=True):
    layers = [np.abs(weights).ravel() for weights in params["weights"]]
    sparsity = np.concatenate([sizes < 0.01 * sizes.max() for sizes in layers]).mean()
    gauge = f"{used.max():.4f}" if used.any() else "-"
    cut = accuracy(pruned(params, 0.8))
    print(f"{name:10} {curve[-1]:12.1f}% {gauge:>15} {sparsity:33.0%} {cut:11.1f}%")
    left.plot(curve, colour, label=name, linewidth=0.7, alpha=0.8)
    right.plot(100 * shares, [accuracy(pruned(params, share)) for share in shares], colour)
    if used.any():
        middle.plot(used, colour)

left.set(xlabel="step", ylabel="test accuracy (%)", ylim=(80, 100), title="Training")
left.legend()
middle.axhline(1, color="black", linestyle=":")
middle.set(xlabel="step", ylabel="gauge (1 is the boundary)", title="Feasible at every step")
right.set(xlabel="weights removed (%)", ylabel="test accuracy (%)", title="Pruning")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/constrained_network.png", dpi=120)

for name in ("K-sparse", "spectral"):
    _, curve, used = runs[name]
    assert used.max() <= 1 + 1e-5, f"the {name} network left its region"
    assert curve[-1] >= runs["Adam"][1][-1] - 2, f"the {name} network trails Adam"
