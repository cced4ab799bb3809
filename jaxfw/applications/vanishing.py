"""Approximate vanishing ideals: the polynomial equations that a set of points nearly satisfies."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

import jaxfw as fw
from jaxfw.applications._inputs import as_array, as_count, as_finite, as_positive

__all__ = ["Ideal", "Polynomial", "fit"]

Term = tuple[int, ...]
"""A monomial as its sorted factors: (0, 0, 2) is x0²·x2, and () is 1."""

_LEAST_PADDING = 32
_ROUNDING = 1e-14


@dataclasses.dataclass(frozen=True)
class Polynomial:
    """A sum of terms, the leading one first. A term lists its factors: (0, 0, 2) is x0²·x2.

    >>> Polynomial({(0, 0, 2): 1.0, (1,): -0.5, (): 2.0}, mse=0.0)
    x0^2*x2 - 0.5*x1 + 2
    """

    coefficients: dict[Term, float]
    mse: float
    """Its mean square on the points that it was fitted to."""

    def format(self, names: Sequence[str] | None = None, digits: int = 4) -> str:
        """The polynomial as text, with these names for the variables."""
        text = ""
        for term, coefficient in self.coefficients.items():
            size = f"{abs(coefficient):.{digits}g}"
            factors = [] if size == "1" and term else [size]
            for variable in sorted(set(term)):
                name, power = (
                    f"x{variable}" if names is None else names[variable],
                    term.count(variable),
                )
                factors.append(name if power == 1 else f"{name}^{power}")
            text += f" {'-' if coefficient < 0 else '+'} {'*'.join(factors)}"
        return text.removeprefix(" +").strip()

    def __repr__(self) -> str:
        return self.format()


@dataclasses.dataclass(frozen=True)
class Ideal:
    """What `fit` found: polynomials in `dimension` variables that nearly vanish on the points.

    >>> parabola = fit([[t, t**2] for t in np.linspace(-1, 1, 9)], psi=1e-6, max_degree=2)
    >>> parabola.generators, parabola.transform([[2.0, 4.0], [2.0, 0.0]]).round(6).tolist()
    ((x0^2 - x1,), [[0.0], [4.0]])
    """

    generators: tuple[Polynomial, ...]
    terms: tuple[Term, ...]
    """The monomials that lead no generator and are no multiple of a leading one."""
    dimension: int

    def evaluate(self, X: Any) -> Array:
        """g(x) for each row x and each generator g, of shape (rows, generators). It is JAX code."""
        X = jnp.asarray(as_array(X))
        if X.ndim != 2 or X.shape[1] != self.dimension:
            raise ValueError(f"X must have shape (rows, {self.dimension}), got {X.shape}.")
        X = X if jnp.issubdtype(X.dtype, jnp.floating) else X.astype(float)
        terms = sorted({term for g in self.generators for term in g.coefficients})
        if not terms:
            return X[:, :0]
        table = [[g.coefficients.get(term, 0) for g in self.generators] for term in terms]
        # Short terms are padded with a factor 1, which is a further column of X.
        factors = np.array(list(itertools.zip_longest(*terms, fillvalue=self.dimension)))
        return _evaluate(X, factors, np.array(table, X.dtype))

    def transform(self, X: Any) -> Array:
        """The features |g(x)|: near 0 for points like those of the fit, and larger elsewhere."""
        return jnp.abs(self.evaluate(X))


def fit(X: Any, psi: float = 1e-3, max_degree: int = 10, *, radius: float = 1000.0) -> Ideal:
    """Generators of the polynomials with mean square at most `psi` on the rows of X.

    This is OAVI (Wirth and Pokutta, 2022). By rising degree, each candidate monomial u is fitted
    with the monomials O kept so far: min ‖u(X) + O(X)c‖²/m over ‖c‖₁ ≤ radius. If that is at most
    `psi`, then u + Oc is a generator; if not, u joins O. A generator then sheds terms for as long
    as its mean square neither doubles nor exceeds `psi`.

    Frank-Wolfe solves the problems whose least-squares solution lies outside the ball. They are
    padded to 32, 64, 128, … terms, and each of those sizes compiles once.

    Args:
        X: The points, of shape (m, n). Scale them to about [−1, 1], since `psi` is absolute.
        psi: The largest mean square that counts as vanishing; set it above that of the noise.
        max_degree: The highest degree of a generator.
        radius: The bound on the ℓ1 norm of the coefficients, apart from the leading 1.

    >>> angles = np.linspace(0, 6, 20)
    >>> fit(np.c_[np.cos(angles), np.sin(angles)], psi=1e-6, max_degree=3).generators
    (x1^2 + x0^2 - 1,)
    """
    X, max_degree = as_finite(X, "X"), as_count(max_degree, "max_degree")
    psi, radius = as_positive(psi, "psi"), as_positive(radius, "radius")
    if X.ndim != 2:
        raise ValueError(f"X must have one row for each point, got shape {X.shape}.")

    terms: list[Term] = [()]
    values, gram, generators = np.ones((1, len(X))), np.ones((1, 1)), []
    for degree in range(1, max_degree + 1):
        for term in _border(terms, degree, X.shape[1]):
            with np.errstate(over="ignore", invalid="ignore"):
                column = X[:, term].prod(1)
                products, square = values @ column / len(X), column @ column / len(X)
            if not np.isfinite(square):
                raise ValueError(f"Terms of degree {degree} overflow. Scale X to about [-1, 1].")
            c = _Regression(gram, products, square, radius, psi).sparse_solution()
            if c is not None and (mse := float(np.mean((column + c @ values) ** 2))) <= psi:
                tail = {terms[i]: float(c[i]) for i in np.flatnonzero(c)[::-1]}
                generators.append(Polynomial({term: 1.0, **tail}, mse))
            else:
                terms.append(term)
                values = np.vstack([values, column])
                gram = np.block([[gram, products[:, None]], [products, square]])
    return Ideal(tuple(generators), tuple(terms), X.shape[1])


@jax.jit
def _evaluate(X: Array, factors: Array, table: Array) -> Array:
    monomials = jnp.pad(X, ((0, 0), (0, 1)), constant_values=1)[:, factors].prod(1)
    return jnp.matmul(monomials, table, precision="highest")


def _border(terms: list[Term], degree: int, dimension: int) -> list[Term]:
    """The monomials of this degree whose divisors are all among the terms, in lexical order."""
    below = {term for term in terms if len(term) == degree - 1}
    multiples = {tuple(sorted((*term, i))) for term in below for i in range(dimension)}
    return sorted(u for u in multiples if below.issuperset(itertools.combinations(u, degree - 1)))


@dataclasses.dataclass(frozen=True)
class _Regression:
    """Minimise cᵀ·gram·c + 2⟨products, c⟩ + square over ‖c‖₁ ≤ radius, if that can reach psi."""

    gram: np.ndarray
    products: np.ndarray
    square: float
    radius: float
    psi: float

    def error(self, c: np.ndarray) -> float:
        return max(c @ self.gram @ c + 2 * self.products @ c + self.square, 0)

    def sparse_solution(self) -> np.ndarray | None:
        """Drop one term at a time: the one whose loss the others can best make up for."""
        used, allowed, best = np.arange(len(self.gram)), self.psi, None
        scale = np.sqrt(np.diag(self.gram))
        while True:
            # Equilibrated, since the sizes of monomials differ widely.
            scales = np.outer(scale[used], scale[used])
            inverse = scipy.linalg.pinvh(self.gram[np.ix_(used, used)] / scales) / scales
            c = np.zeros(len(self.gram))
            c[used] = -inverse @ self.products[used]
            if np.abs(c).sum() > self.radius and self.error(c) <= allowed:
                c[used] = self._within_ball(used, c[used])
            if self.error(c) > allowed:
                return best
            if best is None:
                allowed = min(self.psi, 2 * self.error(c) + _ROUNDING * self.square)
            best, used, spread = c, used[c[used] != 0], np.diag(inverse)[c[used] != 0]
            if len(used) == 0:
                return best
            used = np.delete(used, np.argmin(c[used] ** 2 / spread))

    def _within_ball(self, used: np.ndarray, outside: np.ndarray) -> np.ndarray:
        # A padded coefficient has gradient 0, so it stays 0.
        padding = 0, max(_LEAST_PADDING, 1 << (len(used) - 1).bit_length()) - len(used)
        cost = fw.Quadratic(
            np.pad(2 * self.gram[np.ix_(used, used)], padding),
            np.pad(2 * self.products[used], padding),
        )
        start = np.pad(outside * (self.radius / np.abs(outside).sum()), padding)
        solution = fw.minimize(cost, fw.lmo.L1Ball(self.radius), start, tol=self.psi / 1000)
        return np.asarray(solution.x)[: len(used)]
