"""ℓ1-constrained logistic regression on the Adult census data (a9a), by passes over the data.

Growing batches, momentum and variance reduction approach the deterministic optimum, and after a
dozen passes they are far closer than Frank-Wolfe with full gradients; a constant batch alone
stops at its noise. The full gradients that certify a stochastic run count as passes too.
The data is `a9a.libsvm` from the LIBSVM collection, in the folder that JAXFW_DATA names.
"""

import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_svmlight_file

import jaxfw as fw

if not os.environ.get("JAXFW_DATA"):
    print("Set JAXFW_DATA to a folder that holds a9a.libsvm.")
    sys.exit(0)

jax.config.update("jax_enable_x64", True)
features, labels = load_svmlight_file(Path(os.environ["JAXFW_DATA"]) / "a9a.libsvm", n_features=123)
# A row has at most 14 nonzero features, so keep only their columns and values.
dense = features.toarray()
columns = np.argsort(dense == 0, axis=1, kind="stable")[:, : np.count_nonzero(dense, axis=1).max()]
data = jax.device_put((columns.astype(np.int32), np.take_along_axis(dense, columns, 1), labels))
ball, x0, key = fw.lmo.L1Ball(5.0), jnp.zeros(123), jax.random.key(0)
BUDGETS = [3, 6, 12, 24, 48]


def loss(w, batch):
    columns, values, labels = batch
    return jnp.mean(jax.nn.softplus(-labels * (values * w[columns]).sum(1)))


def stochastic(method):
    def run(budget):
        solution = fw.stochastic.minimize(
            loss, ball, x0, data, key=key, method=method, tol=0, max_passes=budget
        )
        return solution, float(solution.passes)

    return run


def deterministic(budget):
    method = fw.methods.FrankWolfe(step_size=fw.steps.OpenLoop())
    solution = fw.minimize(loss, ball, x0, (data,), method=method, tol=0, max_steps=budget - 1)
    return solution, int(solution.state.gradient_calls)


methods = {
    "full gradients": deterministic,
    "constant batch": stochastic(fw.stochastic.Minibatch()),
    "growing batch": stochastic(fw.stochastic.Minibatch(batches=lambda t: 1 + (t / 50) ** 2)),
    "momentum": stochastic(fw.stochastic.Momentum()),
    "variance-reduced": stochastic(fw.stochastic.VarianceReduced()),
}

best = fw.minimize(loss, ball, x0, (data,), tol=1e-6).check()
print(f"Deterministic optimum {best.value:.7f}, gap {best.gap:.0e}. Excess loss by passes:")
print(" " * 16, *(f"{budget:8}" for budget in BUDGETS), " last gap")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
excesses = {}
for name, run in methods.items():
    solutions, passes = zip(*map(run, BUDGETS), strict=True)
    excess, gaps = [s.value - best.value for s in solutions], [s.gap for s in solutions]
    print(f"{name:16}", *(f"{value:8.1e}" for value in excess), f"{gaps[-1]:9.1e}")
    left.loglog(passes, excess, "o-", label=name)
    right.loglog(passes, gaps, "o-")
    excesses[name] = dict(zip(BUDGETS, excess, strict=True))
    assert all(-best.gap <= value <= gap for value, gap in zip(excess, gaps, strict=True))

for axes, title in [(left, "Loss above the optimum"), (right, "Gap, from the full gradient")]:
    axes.set(xlabel="passes over the data", title=title)
    axes.set_xticks(BUDGETS, map(str, BUDGETS))
    axes.set_xticks([], minor=True)
left.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/stochastic_logistic.png", dpi=120)

for name in ("growing batch", "momentum", "variance-reduced"):
    assert excesses[name][12] < excesses["full gradients"][12] / 4, name
    assert excesses[name][48] < min(2e-3, excesses[name][3] / 4), name
