"""The jobs for which people run Frank-Wolfe, with judges that share no code with jaxfw.

    instance = make("portfolio", seed=0)      # or make("portfolio", n=5000)

`Instance` is that of `problems.py`. The judges of the transport jobs need POT.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from benchmarks.problems import Instance


def _nearest(target, argmin, violation, **data) -> Instance:
    """Half the squared distance to the target. `data["argmin"]` is the oracle in NumPy."""
    return Instance(
        {"target": target, "argmin": argmin, **data},
        lambda x: np.sum((x - target) ** 2) / 2,
        lambda x: x - target,
        lambda g: g @ argmin(g),
        violation,
    )


def trees(rng: np.random.Generator, n: int = 60) -> Instance:
    """The spanning trees of the complete graph on n nodes. The violation is partial."""
    edges = np.array(np.triu_indices(n, 1)).T

    def argmin(g):
        ranks = np.argsort(np.argsort(g)) + 1.0
        tree = minimum_spanning_tree(sp.csr_matrix((ranks, edges.T), (n, n))).toarray()
        return ((tree + tree.T)[tuple(edges.T)] > 0) * 1.0

    def violation(x):
        return max(-x.min(), x.max() - 1, abs(x.sum() - (n - 1)))

    return _nearest(0.3 * rng.normal(size=len(edges)), argmin, violation, edges=edges)


def paths(rng: np.random.Generator, n: int = 30) -> Instance:
    """The paths right and down across an n by n grid."""
    ids = np.arange(n * n).reshape(n, n)
    right, down = (
        np.c_[ids[:, :-1].ravel(), ids[:, 1:].ravel()],
        np.c_[ids[:-1].ravel(), ids[1:].ravel()],
    )
    edges = np.r_[right, down]
    order = np.argsort(edges[:, 0], kind="stable")

    def argmin(g):
        cost, via = np.r_[0, np.full(n * n - 1, np.inf)], np.zeros(n * n, int)
        for e in order:
            tail, head = edges[e]
            if cost[tail] + g[e] < cost[head]:
                cost[head], via[head] = cost[tail] + g[e], e
        vertex, node = np.zeros(len(edges)), n * n - 1
        while node:
            vertex[via[node]], node = 1, edges[via[node], 0]
        return vertex

    def violation(x):
        surplus = np.bincount(edges[:, 0], x, n * n) - np.bincount(edges[:, 1], x, n * n)
        surplus[[0, -1]] -= [1, -1]
        return max(-x.min(), np.abs(surplus).max())

    return _nearest(0.3 * rng.normal(size=len(edges)), argmin, violation, edges=edges)


def monotone(rng: np.random.Generator, n: int = 1000) -> Instance:
    """Rising sequences within [0, 1]. To be solved through a user's own `argmin` alone."""

    def argmin(g):
        return (np.arange(n) >= np.argmin(np.r_[np.cumsum(g[::-1])[::-1], 0])) * 1.0

    target = np.linspace(0, 1, n) ** 2 + 0.1 * rng.normal(size=n)
    return _nearest(target, argmin, lambda x: max(0.0, -np.diff(np.r_[0, x, 1]).min()))


def _quadratic_program(P, q, **region) -> Instance:
    """x'Px/2 + q'x over a region in the keywords of `linprog`."""

    def violation(x):
        lower, upper = region["bounds"]
        over = region["A_ub"] @ x - region["b_ub"] if "A_ub" in region else [0]
        return max(
            lower - x.min(), x.max() - upper, *over, *np.abs(region["A_eq"] @ x - region["b_eq"])
        )

    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return Instance(
        {"P": P, "q": q, "region": region},
        lambda x: x @ P @ x / 2 + q @ x,
        lambda x: P @ x + q,
        lambda g: linprog(g, **region, options=tight).fun,
        violation,
    )


def portfolio(rng: np.random.Generator, n: int = 500) -> Instance:
    """Mean and variance, 20 factors; at most 10/n in a name, 5% to 15% in each of ten sectors."""
    loadings = np.c_[0.15 * (1 + 0.3 * rng.normal(size=n)), 0.05 * rng.normal(size=(n, 19))]
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.15, 0.4, n) ** 2)
    sectors = np.eye(10)[rng.integers(10, size=n)].T
    limits = {"A_ub": np.r_[sectors, -sectors], "b_ub": np.repeat([0.15, -0.05], 10)}
    budget = {"A_eq": np.ones((1, n)), "b_eq": np.ones(1), "bounds": (0, 10 / n)}
    return _quadratic_program(10 * covariance, -rng.normal(0.06, 0.02, n), **limits, **budget)


def svm(rng: np.random.Generator, n: int = 2000) -> Instance:
    """The dual of a Gaussian-kernel SVM with C = 10, over n. `P` is yy' * K / n."""
    X = rng.normal(size=(n, 10))
    y = np.sign(X[:, 0] * X[:, 1] + X[:, 2] + 0.5 * rng.normal(size=n))
    P = np.exp(-cdist(X, X, "sqeuclidean") / 10) * np.outer(y, y) / n
    return _quadratic_program(P, -np.ones(n) / n, A_eq=y[None], b_eq=np.zeros(1), bounds=(0, 10))


def _over_plans(a, b, value, gradient, **data) -> Instance:
    def linear_minimum(G):
        import ot

        return np.vdot(G, ot.emd(a, b, np.ascontiguousarray(G - G.min()), numItermax=10**7))

    def violation(T):
        return max(-T.min(), np.abs(T.sum(1) - a).max(), np.abs(T.sum(0) - b).max())

    return Instance({"a": a, "b": b, **data}, value, gradient, linear_minimum, violation)


def _spiral(rng: np.random.Generator, n: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy points along a spiral, and their masses."""
    t, mass = rng.random(n), rng.random(n) + 0.2
    curve = np.c_[t * np.cos(9 * t), t * np.sin(9 * t), t][:, :dimension]
    return curve + 0.05 * rng.normal(size=curve.shape), mass / mass.sum()


def sparse_transport(rng: np.random.Generator, n: int = 300) -> Instance:
    """<M, T> + strength |T|^2 / 2 over the plans between n and 4n/3 weighted points."""
    (X, a), (Y, b) = _spiral(rng, n, 2), _spiral(rng, 4 * n // 3, 2)
    M, strength = cdist(X, Y, "sqeuclidean"), len(a) * len(b) / 1000

    def value(T):
        return np.vdot(M + strength / 2 * T, T)

    return _over_plans(a, b, value, lambda T: M + strength * T, M=M, strength=strength)


def gromov(rng: np.random.Generator, n: int = 300) -> Instance:
    """Gromov-Wasserstein between a flat spiral and a rising one. Not convex: compare values."""
    (X, a), (Y, b) = _spiral(rng, n, 2), _spiral(rng, 4 * n // 3, 3)
    C, D = (distances / distances.max() for distances in (cdist(X, X), cdist(Y, Y)))

    def value(T):
        return a @ C**2 @ a + b @ D**2 @ b - 2 * np.vdot(C @ T @ D, T)

    return _over_plans(a, b, value, lambda T: -4 * C @ T @ D, C=C, D=D)


def facilities(rng: np.random.Generator, n: int = 36) -> tuple[np.ndarray, np.ndarray]:
    """A quadratic assignment: sparse flows between n facilities, and distances on a grid."""
    flows = np.triu(rng.integers(1, 10, (n, n)) * (rng.random((n, n)) < 0.3), 1)
    sites = np.transpose(np.divmod(np.arange(n), round(1.5 * n**0.5)))
    return 1.0 * (flows + flows.T), cdist(sites, sites, "cityblock")


def wide_lasso(rng: np.random.Generator, n: int = 200_000) -> Instance:
    """Mean squared error / 2 in an l1 ball; X is sparse, 5,000 by n, with ten entries a column."""
    rows, columns = (rng.integers(size, size=10 * n, dtype=np.int32) for size in (5000, n))
    X = sp.csc_matrix((rng.normal(size=10 * n), (rows, columns)), (5000, n))
    truth = np.zeros(n)
    truth[rng.choice(n, 200, replace=False)] = rng.normal(size=200)
    y, radius = X @ truth + 0.1 * rng.normal(size=5000), 0.6 * np.abs(truth).sum()
    return Instance(
        {"X": X, "y": y, "radius": radius},
        lambda w: np.mean((X @ w - y) ** 2) / 2,
        lambda w: X.T @ (X @ w - y) / len(y),
        lambda g: -radius * np.abs(g).max(),
        lambda w: max(0.0, np.abs(w).sum() - radius),
    )


def ellipsoid(rng: np.random.Generator, n: int = 100_000) -> Instance:
    """The least ellipsoid around n points in 20 dimensions: a D-optimal design on Q's rows."""
    Q = np.c_[rng.normal(size=(n, 20)) @ rng.normal(size=(20, 20)), np.ones(n)]

    def information(u):
        return Q.T @ (u[:, None] * Q)

    return Instance(
        {"Q": Q},
        lambda u: -np.linalg.slogdet(information(u))[1],
        lambda u: -np.sum((Q @ np.linalg.inv(information(u))) * Q, axis=1),
        np.min,
        lambda u: max(-u.min(), abs(u.sum() - 1)),
    )


def placebos(rng: np.random.Generator, n: int = 50) -> list[Instance]:
    """Synthetic controls in one batch: each of n + 1 series as a mixture of the others."""
    trends = np.cumsum(rng.normal(size=(30, 4)), axis=0)
    series = 100 + 10 * trends @ rng.random((4, n + 1)) + 2 * rng.normal(size=(30, n + 1))

    def control(X, y):
        value, gradient = (
            lambda w: np.mean((X @ w - y) ** 2),
            lambda w: 2 * X.T @ (X @ w - y) / len(y),
        )
        return Instance(
            {"X": X, "y": y}, value, gradient, np.min, lambda w: max(-w.min(), abs(w.sum() - 1))
        )

    return [control(np.delete(series, i, axis=1), series[:, i]) for i in range(n + 1)]


def max_cut_matrix(rng: np.random.Generator, n: int = 800) -> np.ndarray:
    """L, a quarter of a random graph's Laplacian: maximise <L, X> for X >= 0 with unit diagonal."""
    W = np.triu(rng.random((n, n)) < 0.06, 1) * 1.0
    return (np.diag((W + W.T).sum(1)) - W - W.T) / 4


def max_cut_bounds(L: np.ndarray, X: np.ndarray) -> tuple[float, float]:
    """Bounds on the optimum from a nearly feasible X: its value once repaired, and a dual bound."""
    values, vectors = np.linalg.eigh((X + X.T) / 2)
    V = vectors * np.sqrt(np.maximum(values, 0))
    V /= np.linalg.norm(V, axis=1, keepdims=True)
    y = np.sum(V * (L @ V), axis=1)
    return y.sum(), y.sum() + len(L) * np.linalg.eigvalsh(L - np.diag(y))[-1]


JOBS = (trees, paths, monotone, portfolio, svm, sparse_transport, gromov, wide_lasso, ellipsoid)


def make(name: str, seed: int = 0, **size: int) -> Instance:
    return {job.__name__: job for job in JOBS}[name](np.random.default_rng(seed), **size)
