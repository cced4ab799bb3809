"""Independent values of min <g, v>, for the conformance suite."""

import jax
import numpy as np
from scipy.optimize import linprog


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def linear_program(**constraints):
    """HiGHS through SciPy, on unit-sized costs because its tolerances are absolute."""
    # At a solution many vertices nearly tie, and the default of 1e-7 cannot tell them apart.
    options = {"dual_feasibility_tolerance": 1e-10} | constraints.pop("options", {})

    def minimum(g):
        costs = flat(g).astype(float)
        scale = np.abs(costs).max() or 1.0
        return scale * linprog(costs / scale, **constraints, options=options).fun

    return minimum


def budget(n, k, radius, equal):
    side = "eq" if equal else "ub"
    rows = {f"A_{side}": np.ones((1, n)), f"b_{side}": [k * radius]}
    return linear_program(bounds=(0, radius), **rows)


def k_largest(k, radius):
    return lambda g: -radius * np.sort(np.abs(flat(g)))[-k:].sum()
