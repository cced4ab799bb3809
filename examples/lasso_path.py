"""A whole lasso path on the diabetes data of Efron et al. (2004), in one compiled call.

The check is scikit-learn's LARS, which follows the same path exactly by another method.
"""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lars_path

import jaxfw as fw

jax.config.update("jax_enable_x64", True)

diabetes = load_diabetes()
X, y, names = diabetes.data, diabetes.target - diabetes.target.mean(), diabetes.feature_names


def loss(w, X, y):
    return jnp.mean((X @ w - y) ** 2)


@jax.jit
@jax.vmap
def fit(radius):
    return fw.minimize(loss, fw.lmo.L1Ball(radius), jnp.zeros(10), args=(X, y), tol=1e-8)


radii = np.linspace(0, 3500, 101)[1:]
path = fit(radii).check()
start = time.perf_counter()
jax.block_until_ready(fit(radii))
seconds = time.perf_counter() - start

# Between its knots, the exact path is linear in the radius.
knots = lars_path(X, y, method="lasso")[2]
exact = np.stack([np.interp(radii, np.abs(knots).sum(0), row) for row in knots], axis=1)
weights = np.asarray(path.x)
error = np.abs(weights - exact).max()

print(f"{len(radii)} lasso problems on {len(X)} patients in {1000 * seconds:.0f} ms, once compiled")
print(path)
print("\nradius   mean squared error   features in the model")
for i in (4, 19, 39, 59, 99):
    chosen = ", ".join(names[j] for j in np.argsort(-abs(weights[i])) if abs(weights[i, j]) > 1e-6)
    print(f"{radii[i]:6.0f} {float(path.value[i]):20.1f}   {chosen}")
print(f"\nlargest difference from LARS: {error:.1e}, in weights of up to {abs(exact).max():.0f}")

figure, axes = plt.subplots(figsize=(8, 4.8), layout="constrained")
axes.plot(radii, weights, label=names)
axes.plot(radii[4::5], exact[4::5], "k.", markersize=3)
axes.set(xlabel="radius of the ℓ1 ball", ylabel="weight")
axes.set_title("Lasso path on the diabetes data: jaxfw (lines) and LARS (dots)")
figure.legend(loc="outside right center")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/lasso_path.png", dpi=120)
print("saved output/lasso_path.png")

assert error < 1e-3, "the path differs from that of LARS"
