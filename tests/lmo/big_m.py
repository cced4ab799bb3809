"""Models in which three switches y govern three amounts x, and their minimum by enumeration."""

import itertools

import numpy as np
from scipy.optimize import linprog

SWITCHES = np.arange(6) >= 3
KINDS = ["opens", "closes", "orders"]


def model(kind, big, seed):
    """The arguments of `linprog`, and costs."""
    rng, eye = np.random.default_rng(seed), np.eye(3)
    rows, sides, sign = {
        "opens": (np.c_[eye, -big * eye], np.zeros(3), 1),
        "closes": (np.c_[eye, big * eye], big + np.array([0, 1, 0]), -1),
        "orders": (np.c_[eye - np.roll(eye, 1, 1), big * eye], np.full(3, big - 1), -1),
    }[kind]
    program = {
        "A_ub": np.r_[rows, [SWITCHES]],
        "b_ub": np.r_[sides, 2],
        "A_eq": np.array([~SWITCHES], float),
        "b_eq": np.array([float(rng.integers(4, 9))]),
        "bounds": [(0, None if seed % 2 else 6)] * 3 + [(0, 1)] * 3,
    }
    return program, np.float32(np.r_[rng.uniform(1, 3, 3), sign * rng.uniform(5, 30, 3)])


def minimum(program, costs):
    def given(y):
        A, bounds = program["A_ub"], program["bounds"][:3]
        rest = A[:, :3], program["b_ub"] - A[:, 3:] @ y, np.ones((1, 3)), program["b_eq"], bounds
        found = linprog(costs[:3], *rest)
        return found.fun + costs[3:] @ y if found.success else np.inf

    return min(map(given, itertools.product((0, 1), repeat=3)))
