"""The best return for each cap on risk, under sector limits, as one vmapped call.

The linear limits are the region, and the cap is a constraint. Its multiplier is the slope of the
frontier, and a cap below the least possible risk ends INFEASIBLE. The check is SciPy's SLSQP.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import jaxfw as fw

jax.config.update("jax_enable_x64", True)

NAMES, SECTORS, MOST_IN_A_NAME, LEAST, MOST = 60, 5, 0.1, 0.1, 0.3
rng = np.random.default_rng(0)
sectors = np.eye(SECTORS)[np.arange(NAMES) % SECTORS].T
beta = rng.uniform(0.5, 1.2, NAMES) + np.linspace(0, 0.5, SECTORS) @ sectors
covariance = 0.15**2 * np.outer(beta, beta) + 0.08**2 * sectors.T @ sectors
covariance += np.diag(rng.uniform(0.15, 0.35, NAMES) ** 2)
returns = 0.02 + 0.05 * beta + rng.normal(0, 0.01, NAMES)

A, b = np.r_[sectors, -sectors], np.repeat([MOST, -LEAST], SECTORS)
mandate = fw.lmo.Polytope(
    A_ub=A, b_ub=b, A_eq=np.ones((1, NAMES)), b_eq=[1.0], bounds=(0, MOST_IN_A_NAME)
)


def risk(w):
    return jnp.sqrt(w @ covariance @ w)


def best(cap):
    capped = fw.constrained.Constraint(risk, upper=cap)
    equal_weights = jnp.full(NAMES, 1 / NAMES)
    return fw.constrained.minimize(
        lambda w: -returns @ w, mandate, equal_weights, constraints=[capped]
    )


def by_slsqp(cap):
    limits = [
        scipy.optimize.LinearConstraint(A, ub=b),
        scipy.optimize.LinearConstraint(np.ones(NAMES), 1, 1),
        scipy.optimize.NonlinearConstraint(lambda w: w @ covariance @ w, -np.inf, cap**2),
    ]
    start, bounds = np.full(NAMES, 1 / NAMES), [(0, MOST_IN_A_NAME)] * NAMES
    return -scipy.optimize.minimize(
        lambda w: -returns @ w, start, bounds=bounds, constraints=limits, tol=1e-12
    ).fun


all_caps = np.linspace(0.11, 0.25, 29)
# Compiling takes far longer than solving, and before JAX 0.11 these options make it quicker.
quickly = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
options = quickly if jax.__version_info__ < (0, 11) else None
frontier = jax.jit(jax.vmap(best), compiler_options=options)(all_caps)
solved = np.asarray(frontier.status == fw.Status.CONVERGED)
caps, gains, slopes, weights = (
    np.asarray(a)[solved] for a in (all_caps, -frontier.value, *frontier.multipliers, frontier.x)
)
checked = np.array([by_slsqp(cap) for cap in caps[::4]])
error = np.abs(gains[::4] - checked).max()

print(frontier)
print("\nrisk cap   return   return for one more point of risk   names held")
for cap, gain, slope, w in zip(caps[::4], gains[::4], slopes[::4], weights[::4], strict=True):
    print(f"{cap:8.1%} {gain:8.2%} {slope / 100:35.3%} {np.sum(w > 1e-6):12}")
print(f"\nlargest difference from SLSQP: {error:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(100 * caps, 100 * gains, label="jaxfw")
left.plot(100 * caps[::4], 100 * checked, "k.", label="SLSQP")
left.axvspan(100 * all_caps[0], 100 * all_caps[~solved].max(), color="0.9", label="infeasible")
left.set(xlabel="cap on risk, %", ylabel="expected return, %", title="Efficient frontier")
left.legend(loc="lower right")
right.plot(100 * caps, 100 * weights @ sectors.T)
right.hlines([100 * LEAST, 100 * MOST], 100 * caps[0], 100 * caps[-1], "k", ":")
right.set(xlabel="cap on risk, %", ylabel="weight, %", title="Five sectors, and their limits")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/efficient_frontier.png", dpi=120)
print("saved output/efficient_frontier.png")

assert error < 1e-6, "the frontier differs from that of SLSQP"
assert all_caps[~solved].max() < caps[0], "only the lowest caps can be impossible"
assert np.all(frontier.status[~solved] == fw.Status.INFEASIBLE)
