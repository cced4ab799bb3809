"""Regions of unit size for the property tests, each with a judge written in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment, nnls

from jaxfw import lmo


@dataclass(frozen=True)
class Region:
    oracle: Callable
    """The oracle of the region scaled by a number."""
    vertex: Callable
    """A minimiser of ⟨g, v⟩."""
    violation: Callable
    shape: tuple
    dtype: type = float
    scales: bool = True
    is_polytope: bool = True


def phase(g):
    return np.exp(1j * np.angle(g)) if np.iscomplexobj(g) else np.sign(g)


def simplex(n, axis=None):
    return Region(
        lambda r: lmo.Simplex(r, axis),
        lambda g: np.eye(n)[g.argmin()],
        lambda x: max(-x.min(), abs(x.sum() - 1)),
        (n,),
    )


def sparse(n, k, dtype=float):
    return Region(
        lambda r: lmo.KSparse(k, r) if k > 1 else lmo.L1Ball(r),
        lambda g: -phase(g) * (np.argsort(np.argsort(-abs(g))) < k),
        lambda x: max(abs(x).max() - 1, abs(x).sum() - k),
        (n,),
        dtype,
        is_polytope=dtype is float,
    )


def box(lower, upper):
    lower, upper = np.array(lower, float), np.array(upper, float)
    return Region(
        lambda r: lmo.Box(r * lower, r * upper),
        lambda g: np.where(g < 0, upper, lower),
        lambda x: max((lower - x).max(), (x - upper).max()),
        lower.shape,
    )


def ball(n, p, dtype=float):
    def vertex(g):
        v = -phase(g) * (abs(g) / (abs(g).max() or 1)) ** (1 / (p - 1))
        return v / (np.linalg.norm(v, p) or 1)

    oracle = lmo.L2Ball if p == 2 else lambda r: lmo.LpBall(p, r)
    return Region(
        oracle, vertex, lambda x: np.linalg.norm(x, p) - 1, (n,), dtype, is_polytope=False
    )


def hull(points):
    points = np.array(points, float)
    return Region(
        lambda r: lmo.ConvexHull(r * points),
        lambda g: points[(points @ g).argmin()],
        lambda x: nnls(np.c_[points, np.ones(len(points))].T, np.r_[x, 1])[1],
        points.shape[1:],
    )


def birkhoff(n):
    return Region(
        lambda _: lmo.Birkhoff(),
        lambda g: np.eye(n)[linear_sum_assignment(g / (abs(g).max() or 1))[1]],
        lambda x: max(-x.min(), abs(x.sum(0) - 1).max(), abs(x.sum(1) - 1).max()),
        (n, n),
        scales=False,
    )


def nuclear(*shape):
    def vertex(g):
        left, _, right = np.linalg.svd(g)
        return -np.outer(left[:, 0], right[0])

    return Region(
        lmo.NuclearBall,
        vertex,
        lambda x: np.linalg.norm(x, "nuc") - 1,
        shape,
        is_polytope=False,
    )


def spectraplex(n, dtype=float):
    def vertex(g):
        v = np.linalg.eigh(g + g.conj().T)[1][:, 0]
        return np.outer(v, v.conj())

    def violation(x):
        return max(abs(x - x.conj().T).max(), abs(np.trace(x) - 1), -np.linalg.eigvalsh(x)[0])

    return Region(lmo.Spectraplex, vertex, violation, (n, n), dtype, is_polytope=False)


# With repeated points, a point on an edge, and a point inside.
POINTS = [[1, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, 0.5, 0], [0, 0, 1], [-1, -1, 0], [0, 0, 0.25]]

REGIONS = {
    "simplex": simplex(6),
    "simplex of one entry": simplex(1),
    "one block": simplex(6, axis=0),
    "l1 ball": sparse(6, 1),
    "complex l1 ball": sparse(4, 1, complex),
    "k-sparse": sparse(6, 3),
    "box with a flat side": box([0, -1, 1, -1, 0.5, 0], [1, 1, 1, 0, 1, 1e-3]),
    "long simplex": simplex(150),
    "long box": box(np.zeros(60), np.ones(60)),
    "interval": box([-1], [1]),
    "complex l2 ball": ball(4, 2, complex),
    "l3 ball": ball(6, 3),
    "hull with duplicates": hull(POINTS),
    "one point": hull([[1, -0.5], [1, -0.5]]),
    "birkhoff": birkhoff(4),
    "nuclear ball": nuclear(3, 4),
    "nuclear ball of one entry": nuclear(1, 1),
    "large nuclear ball": nuclear(70, 66),
    "complex spectraplex": spectraplex(4, complex),
}
