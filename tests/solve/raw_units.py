"""Convex problems in the units that data come in, each with a minimum from SciPy in float64.

The problems of a family share their shapes, so each family compiles once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxfw as fw

ROWS, COLUMNS = 48, 5


class Instance(NamedTuple):
    fun: Callable
    """`fun(x, *args, xp=np)` is the same function in NumPy."""
    lmo: Any
    x0: np.ndarray
    args: tuple
    best: np.ndarray

    def value(self, x):
        return self.fun(*(np.asarray(a, float) for a in (x, *self.args)), xp=np)

    def rounding(self):
        """What a few roundings of x and of f amount to, at the minimum."""
        least, eps = self.value(self.best), float(np.finfo(self.x0.dtype).eps)
        moves = 8 * eps * np.diag(self.best)
        changes = [abs(self.value(self.best + move) - least) for move in (*moves, *-moves)]
        return 8 * eps * abs(least) + len(moves) * sum(changes)


def least_squares(w, X, y, xp=jnp):
    return xp.sum((X @ w - y) ** 2)


def poisson(w, X, y, xp=jnp):
    return xp.mean(xp.exp(X @ w) - y * (X @ w))


def logistic(w, X, y, xp=jnp):
    return xp.mean(xp.logaddexp(0, X @ w) - y * (X @ w))


def entropy(p, costs, temperature, xp=jnp):
    return xp.sum(p * (costs + temperature * xp.log(p)))


def log_det(p, X, xp=jnp):
    return -xp.linalg.slogdet(X.T @ (p[:, None] * X))[1]


def units(rng, count=None):
    return 10 ** rng.uniform(-3, 5, count)


def features(rng):
    """An intercept, and columns that are not centred. All share a unit, or each has its own."""
    Z = rng.normal(size=(ROWS, COLUMNS)) + rng.choice([0, 1, 5]) * rng.normal(size=COLUMNS)
    scale = units(rng, rng.choice([1, COLUMNS])) * np.ones(COLUMNS)
    Z[:, 0], scale[0] = 1, 1
    return Z, scale


def box_around(rng, w):
    """Up to 1e6 wide, and half of the time with one bound that cuts w off."""
    upper = np.maximum(10 ** rng.uniform(0, 6), 2 * abs(w))
    lower = -upper * np.where((w > 0) & (rng.random() < 0.3), 0, 1)
    if rng.random() < 0.5:
        i = rng.integers(COLUMNS)
        (upper if w[i] > 0 else lower)[i] = 0.7 * w[i]
    return lower, upper


def fit_least_squares(rng, dtype):
    (Z, scale), size = features(rng), units(rng)
    w = rng.normal(size=COLUMNS)
    y = size * (Z @ w + rng.choice([0, 1e-2, 1]) * rng.normal(size=ROWS))
    X, y, lower, upper = (
        a.astype(dtype) for a in (Z * scale, y, *box_around(rng, size * w / scale))
    )
    unit = size / scale
    bounds = (lower / unit, upper / unit)
    best = optimize.lsq_linear(X / scale, y.astype(float) / size, bounds, "bvls", 1e-15).x * unit
    return Instance(least_squares, fw.lmo.Box(lower, upper), 0 * lower, (X, y), best)


def fit_likelihood(fun, mean, draw):
    def fit(rng, dtype):
        Z, scale = features(rng)
        w = rng.normal(size=COLUMNS)
        w /= (Z @ w).std()
        w[0] -= (Z @ w).mean()
        arrays = (Z * scale, draw(rng, mean(Z @ w)), *box_around(rng, w / scale))
        X, y, lower, upper = (a.astype(dtype) for a in arrays)
        Z = X / scale
        found = optimize.minimize(
            lambda u: (fun(u, Z, y, xp=np), Z.T @ (mean(Z @ u) - y) / ROWS),
            np.zeros(COLUMNS),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(lower * scale, upper * scale),
            options={"ftol": 0, "gtol": 1e-13},
        )
        return Instance(fun, fw.lmo.Box(lower, upper), 0 * lower, (X, y), found.x / scale)

    return fit


def mixture(rng, dtype):
    """Least squares on the simplex."""
    Z, scale = features(rng)
    X = Z * (scale if rng.random() < 0.5 else scale[1])
    y = X @ rng.dirichlet(np.ones(COLUMNS) / 2)
    y += rng.choice([0, 1e-2, 1]) * y.std() * rng.normal(size=ROWS)
    X, y = X.astype(dtype), y.astype(dtype)
    # The nearest point of a hull, as nonnegative least squares (Lawson and Hanson).
    offsets = X - y.astype(float)[:, None]
    lengths = np.linalg.norm(offsets, axis=0)
    matrix = np.vstack([offsets, np.full(COLUMNS, lengths.min())]) / lengths
    best = optimize.nnls(matrix, np.eye(ROWS + 1)[-1])[0] / lengths
    x0 = np.full(COLUMNS, 1 / COLUMNS, dtype)
    return Instance(least_squares, fw.lmo.Simplex(), x0, (X, y), best / best.sum())


def gibbs(rng, dtype):
    total, size = dtype(units(rng)), units(rng)
    costs = (size * rng.normal(size=ROWS)).astype(dtype)
    temperature = dtype(size * 10 ** rng.uniform(-1, 1))
    best = float(total) * special.softmax(-costs.astype(float) / float(temperature))
    x0 = np.full(ROWS, total / ROWS, dtype)
    return Instance(entropy, fw.lmo.Simplex(float(total)), x0, (costs, temperature), best)


def design(rng, dtype):
    Z, scale = features(rng)
    X, x0 = (Z * scale).astype(dtype), np.full(ROWS, 1 / ROWS)
    Q = np.linalg.qr(X / scale)[0]

    def criterion(p):
        return log_det(p, Q, xp=np), -np.sum(Q * np.linalg.solve(Q.T @ (p[:, None] * Q), Q.T).T, 1)

    total = optimize.LinearConstraint(np.ones(ROWS), 1, 1)
    found = optimize.minimize(
        criterion,
        x0,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * ROWS,
        constraints=total,
        tol=1e-14,
    )
    return Instance(log_det, fw.lmo.Simplex(), x0.astype(dtype), (X,), found.x / found.x.sum())


FAMILIES = {
    "least squares": fit_least_squares,
    "poisson": fit_likelihood(poisson, np.exp, lambda rng, mean: rng.poisson(mean)),
    "logistic": fit_likelihood(logistic, special.expit, lambda rng, p: rng.binomial(1, p)),
    "mixture": mixture,
    "entropy": gibbs,
    "log-det": design,
}


def outcome(family, seed, dtype, **options):
    """The solution, and its error as a share of what the default tolerance promises."""
    problem = FAMILIES[family](np.random.default_rng(seed), dtype)
    solution = fw.minimize(problem.fun, problem.lmo, problem.x0, problem.args, **options)
    least = problem.value(problem.best)
    allowed = (1e-3 if dtype is np.float32 else 1e-7) * abs(least) + problem.rounding()
    return solution, (problem.value(solution.x) - least) / allowed
