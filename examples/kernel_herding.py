"""Kernel herding: the 1/t² rate of open-loop steps, and a coreset of the digits."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import rbf_kernel

import jaxfw as fw
from jaxfw.applications import herding

jax.config.update("jax_enable_x64", True)
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")


def periodic(y, z):
    """½B₂(frac(y − z)). The uniform distribution on [0, 1] has mean embedding 0."""
    u = (y - z) % 1
    return (u**2 - u + 1 / 6) / 2


grid, t, values = np.arange(2**14) / 2**14, np.arange(1, 1025), {}
for ell in (1, 2):
    run = herding.herd(
        grid,
        periodic,
        size=len(t),
        target=jnp.zeros_like,
        squared_norm=0.0,
        step_size=fw.steps.OpenLoop(ell),
        history=True,
    )
    values[ell] = np.asarray(run.solution.history.value)
    slope = np.polyfit(np.log(t[31:]), np.log(values[ell][t[31:]]), 1)[0]
    print(f"steps {ell}/(t + {ell}): over all t, the squared discrepancy falls like t^{slope:.2f}")
    left.loglog(t, values[ell][t], label=f"steps {ell}/(t + {ell})")
powers = 2 ** np.arange(1, 11)
assert np.allclose(24 * powers**2 * values[1][powers], 1)
print("steps 1/(t + 1): at t = 2, 4, ..., 1024, half the squared discrepancy is exactly 1/(24t²)")
left.loglog(t, 1 / (24 * t**2), "k--", label="1/(24t²): evenly spaced")
left.loglog(t, 1 / (24 * t), "k:", label="1/(24t): random points")
left.set(xlabel="steps t", ylabel="½ MMD²", title="periodic kernel")
left.legend()

SIZE, GAMMA = 50, 0.05
digits = load_digits().data / 16
coreset = herding.herd(
    digits, lambda a, b: jnp.exp(-GAMMA * jnp.sum((a - b) ** 2)), size=SIZE, history=True
)

# Only this comparison forms the kernel matrix.
K, rng = rbf_kernel(digits, gamma=GAMMA), np.random.default_rng(0)
embedding = K.mean(1)


def random_mmd(size):
    subsets = [rng.choice(len(K), size, replace=False) for _ in range(50)]
    squares = [K[np.ix_(s, s)].mean() - 2 * embedding[s].mean() + embedding.mean() for s in subsets]
    return np.sqrt(np.median(squares))


print(f"{SIZE} digits: MMD {coreset.mmd:.4f} by herding, {random_mmd(SIZE):.4f} at random")
print(f"{5 * SIZE} digits: MMD {random_mmd(5 * SIZE):.4f} at random")
assert coreset.mmd < random_mmd(5 * SIZE)

history, sizes = coreset.solution.history, [1, 2, 5, 10, 20, 50, 100, 250]
middle.loglog(history.steps + 1, np.sqrt(2 * history.value), label="herding")
middle.loglog(sizes, [random_mmd(size) for size in sizes], "k:", label="random subsets")
middle.set(xlabel="points", ylabel="MMD", title="1,797 digits")
middle.legend()
framed = np.pad(digits[coreset.indices].reshape(5, 10, 8, 8), [(0, 0), (0, 0), (1, 1), (1, 1)])
right.imshow(np.block([list(row) for row in framed]), "Greys")
right.set(xticks=[], yticks=[], title="the coreset, heaviest first")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/kernel_herding.png")
