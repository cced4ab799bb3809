"""Optimal experiment design: which of m experiments to run, to estimate p parameters best.

Row aᵢ of the matrix `experiments` describes one measurement ⟨aᵢ, θ⟩ + noise. Running it xᵢ times
gives the information M(x) = Σ xᵢaᵢaᵢᵀ. The D-criterion is −log det M, and the A-criterion tr M⁻¹.
"""

import math
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

import jaxfw as fw

__all__ = ["Design", "approximate", "exact"]

_WELL_APART = 1e-6  # the Gram matrix of such columns gives an orthonormal basis faster than QR


class _Figures(NamedTuple):
    x: Any
    value: float
    bound: float
    efficiency: float
    status: fw.Status


class Design(_Figures, fw.Outcome):
    """Weights or counts `x`, with the criterion's `value` and a lower `bound` on the best value.

    `efficiency` is a proven lower bound on (det M / det M*)^(1/p) or on tr M*⁻¹ / tr M⁻¹, where M*
    belongs to the best design of the same kind. `x` is None if no design was found. See
    `approximate` and `exact`.
    """

    __slots__ = ()

    def advice(self) -> str:
        return f"Its proven efficiency is {self.efficiency:.6g}. Raise tol, or the limit it met."


def approximate(experiments: Any, criterion: str = "D", **options: Any) -> Design:
    """The best share of the effort for each experiment. `options` go to `fw.minimize`.

    >>> from jaxfw.applications import design
    >>> line = np.vander([-1.0, 0.0, 1.0], 2)
    >>> design.approximate(line).x.round(6)
    array([0.5, 0. , 0.5])
    """
    fun, args = _criterion(experiments, criterion)
    m, p = fun.X.shape
    solution = fw.minimize(fun, fw.lmo.Simplex(), np.full(m, 1 / m), args, **options)
    value, status = float(solution.value), fw.Status(int(solution.status))
    bound = value - float(solution.gap) if value < math.inf else -math.inf
    return Design(
        np.asarray(solution.x), value, bound, _efficiency(criterion, p, value, bound), status
    )


def exact(
    experiments: Any, runs: int, criterion: str = "D", *, upper: Any = None, **options: Any
) -> Design:
    """The best whole counts that sum to `runs`, each at most `upper` (one limit, or one for each).

    `options`, such as `timeout` and `tol`, go to `fw.integer.minimize`.

    >>> from jaxfw.applications import design
    >>> line = np.vander([-1.0, -0.5, 0.0, 0.5, 1.0], 2)
    >>> design.exact(line, runs=6, upper=2).x
    array([2, 1, 0, 1, 2])
    """
    fun, args = _criterion(experiments, criterion)
    m, p = fun.X.shape
    if operator.index(runs) < p:
        raise ValueError(f"{runs} runs cannot determine {p} parameters. Use runs >= {p}.")
    limits = np.asarray(runs if upper is None else upper, float)
    if limits.shape not in ((), (m,)) or not np.all(limits >= 0):
        raise ValueError(f"upper must be nonnegative: one number, or {m} of them.")
    limits = np.broadcast_to(np.floor(np.minimum(limits, runs)), m)
    if limits.sum() < runs:
        raise ValueError(f"upper allows only {limits.sum():g} of the {runs} runs. Raise it.")
    if np.linalg.matrix_rank(fun.X[limits > 0]) < p:
        raise ValueError("The experiments that upper allows cannot determine every parameter.")

    start = runs * limits / limits.sum()
    result = fw.integer.minimize(
        fun, fw.lmo.Simplex(runs), start, args, bounds=(0, limits), **options
    )
    counts = None if result.x is None else np.asarray(result.x).astype(int)
    efficiency = _efficiency(criterion, p, result.value, result.bound)
    return Design(counts, result.value, result.bound, efficiency, result.status)


def _criterion(experiments: Any, criterion: str) -> tuple[fw.Composite, tuple]:
    """The objective and its arguments, in the basis where the experiments are orthonormal."""
    if criterion not in ("A", "D"):
        raise ValueError(f'criterion must be "A" or "D", got {criterion!r}.')
    A = np.asarray(experiments, float)
    if A.ndim != 2 or A.size == 0 or not np.isfinite(A).all():
        raise ValueError("experiments must be a finite matrix with a row for each experiment.")
    Q, R = _orthonormal(A)
    if criterion == "D":
        offset = -2 * np.log(np.abs(R.diagonal())).sum()
        return fw.Composite(_log_volume, Q, _information, axis=0), (offset,)
    return fw.Composite(_total_variance, Q, _information, axis=0), (np.linalg.inv(R).T,)


def _orthonormal(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A = QR, unless the columns are dependent."""
    with np.errstate(all="ignore"):
        gram = A.T @ A
        sizes = np.sqrt(gram.diagonal())
        cosines = gram / sizes / sizes[:, None]
    if np.isfinite(cosines).all() and np.linalg.eigvalsh(cosines)[0] > _WELL_APART:
        unit = np.linalg.cholesky(cosines).T
        return A @ (np.linalg.inv(unit) / sizes[:, None]), unit * sizes
    (Q, R), sizes = np.linalg.qr(A), np.abs(A).max(0)
    rounding = max(A.shape) * np.finfo(float).eps
    if not sizes.all() or np.linalg.matrix_rank(R / sizes, rtol=rounding) < A.shape[1]:
        raise ValueError(
            "The columns of experiments are linearly dependent, so no design can determine every "
            "parameter. Remove a column, or add experiments."
        )
    return Q, R


def _information(Q: Array, x: Array) -> Array:
    return Q.T @ (x[:, None] * Q)


def _log_volume(information: Array, offset: Array) -> Array:
    factor, regular = _factor(information)
    return jnp.where(regular, offset - 2 * jnp.log(factor.diagonal()).sum(), jnp.inf)


def _total_variance(information: Array, basis: Array) -> Array:
    factor, regular = _factor(information)
    return jnp.where(regular, jnp.sum(solve_triangular(factor, basis, lower=True) ** 2), jnp.inf)


def _factor(information: Array) -> tuple[Array, Array]:
    """The Cholesky factor of the information, and whether that is regular beyond rounding."""
    factor = jnp.linalg.cholesky(information)
    noise = 16 * jnp.finfo(information.dtype).eps * information.diagonal().max()
    return factor, jnp.all(factor.diagonal() ** 2 > noise)


def _efficiency(criterion: str, parameters: int, value: float, bound: float) -> float:
    if value == math.inf:
        return 0.0
    return math.exp((bound - value) / parameters) if criterion == "D" else max(bound / value, 0.0)
