"""Gromov-Wasserstein: a transport plan between two spaces that share no coordinates.

C holds the distances, or any other relation, between m points with masses a, and D those between
n points with masses b. A good plan T pairs points that are related alike: it has a low

    GW(T) = Σ (C[i, k] − D[j, l])² T[i, j] T[k, l].

This is not convex in T. The result is a stationary point, which need not be the global minimum.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfw as fw
from jaxfw.applications._inputs import as_matrix, is_traced

__all__ = ["fused_gromov_wasserstein", "gromov_wasserstein"]

_TOLERANCE = 1e-5  # of the most that a plan can change the value: about what float32 resolves


def gromov_wasserstein(
    C: Any, D: Any, a: Any = None, b: Any = None, *, start: Any = None, **options: Any
) -> fw.Solution:
    """A stationary point of GW(T) over the plans with row sums a and column sums b.

    The plan is `x` and the discrepancy `value`. The `gap` measures how far the plan is from
    stationary, and is no bound on the distance to the global minimum. The call works under `jit`
    and `vmap`, and `value` has derivatives by C, D, a and b. It needs the `transport` extra.

    Args:
        C: An (m, m) matrix, symmetric or not.
        D: An (n, n) matrix, likewise.
        a: m masses; by default 1/m each.
        b: n masses with the same sum; by default equal ones.
        start: The plan to start from; by default the one proportional to abᵀ.
        **options: Those of `fw.minimize`, such as `tol` and `max_steps`.

    >>> from jaxfw.applications import transport
    >>> x, y = np.array([0.0, 1.0, 3.0]), np.array([7.0, 10.0, 9.0])
    >>> transport.gromov_wasserstein(abs(x - x[:, None]), abs(y - y[:, None])).x.argmax(1).tolist()
    [1, 2, 0]
    """
    return _solve(None, as_matrix(C, "C"), as_matrix(D, "D"), a, b, 1.0, start, options)


def fused_gromov_wasserstein(
    M: Any,
    C: Any,
    D: Any,
    a: Any = None,
    b: Any = None,
    *,
    alpha: Any = 0.5,
    start: Any = None,
    **options: Any,
) -> fw.Solution:
    """A stationary point of (1 − alpha) ⟨M, T⟩ + alpha GW(T), for points that also have features.

    M[i, j] is the cost of pairing i with j, such as the squared distance of their features, and
    alpha lies in [0, 1]. The value has derivatives by both. All else is as in `gromov_wasserstein`.

    >>> from jaxfw.applications import transport
    >>> C, M = np.array([[0.0, 1.0], [1.0, 0.0]]), np.eye(2)
    >>> transport.fused_gromov_wasserstein(M, C, C).x.tolist()
    [[0.0, 0.5], [0.5, 0.0]]
    """
    C, D = as_matrix(C, "C"), as_matrix(D, "D")
    if np.ndim(alpha) != 0 or not (is_traced(alpha) or 0 <= alpha <= 1):
        raise ValueError(f"alpha must be one number in [0, 1], got {alpha!r}.")
    return _solve(as_matrix(M, "M", (len(C), len(D))), C, D, a, b, alpha, start, options)


class _Loss(NamedTuple):
    """On the plans, the loss is constant + ⟨linear, T⟩ + ½ Σ ⟨L T R, T⟩ over the pairs (L, R).

    Each map T → L T R is self-adjoint, so the products that give the value give the gradient too.
    """

    constant: Array
    linear: Array
    pairs: list[tuple[Array, Array]]


def _product(T: Array, loss: _Loss) -> Any:
    return sum(left @ T @ right for left, right in loss.pairs)


def _value(T: Array, loss: _Loss) -> Array:
    return loss.constant + jnp.sum((loss.linear + _product(T, loss) / 2) * T)


def _gradient(T: Array, loss: _Loss) -> Array:
    return loss.linear + _product(T, loss)


def _solve(
    M: Any, C: Any, D: Any, a: Any, b: Any, alpha: Any, start: Any, options: dict
) -> fw.Solution:
    plans = _plans(a, b, len(C), len(D))
    directed = not (_is_symmetric(C) or _is_symmetric(D))
    loss, independent, scale = _prepared(M, C, D, plans.a, plans.b, alpha, directed)
    if start is not None:
        start = jnp.asarray(as_matrix(start, "start", independent.shape), independent.dtype)
    if "rtol" not in options:
        options = {"tol": _TOLERANCE * scale, **options}
    options = {"method": fw.methods.FrankWolfe(), "grad": _gradient, **options}
    return fw.minimize(_value, plans, independent if start is None else start, (loss,), **options)


def _plans(a: Any, b: Any, m: int, n: int) -> fw.lmo.Transport:
    """Masses that are left out are equal, and have the sum of the others."""
    for name, masses, matrix, count in (("a", a, "C", m), ("b", b, "D", n)):
        if masses is not None and (shape := np.shape(masses)) != (count,):
            raise ValueError(
                f"{name} has shape {shape}, but {matrix} relates {count} points. "
                "Give one mass for each point."
            )
    given = b if a is None else a
    total = 1.0 if given is None else _total(given)
    return fw.lmo.Transport(
        np.ones(m) * (total / m) if a is None else a, np.ones(n) * (total / n) if b is None else b
    )


def _total(masses: Any) -> Any:
    """Of the valid masses, so that an error is about those that were given."""
    if is_traced(masses):
        return jnp.asarray(masses).sum()
    masses = np.asarray(masses, float)
    return masses[(masses > 0) & (masses < np.inf)].sum()


def _is_symmetric(matrix: Any) -> bool:
    return not is_traced(matrix) and np.array_equal(matrix, matrix.T)


@functools.partial(jax.jit, static_argnames="directed")
def _prepared(
    M: Any, C: Array, D: Array, a: Array, b: Array, alpha: Array, directed: bool
) -> tuple[_Loss, Array, Array]:
    """The loss, the plan that is proportional to abᵀ, and how much a plan can change the loss.

    GW(T) is a mean square: the variances of C and D, plus the square of the difference of their
    means, less twice their covariance. Only that last depends on T, and no offset blurs it.
    """
    dtype = jnp.result_type(C, D, *([] if M is None else [M]))
    C, D, a, b, alpha = (jnp.asarray(array).astype(dtype) for array in (C, D, a, b, alpha))
    total, p, q = a.sum(), _shares(a), _shares(b)
    (C, mean_C, variance_C), (D, mean_D, variance_D) = _centred(C, p), _centred(D, q)
    constant = alpha * total**2 * (variance_C + variance_D + (mean_C - mean_D) ** 2)
    pairs = [(-alpha * (C + C.T), D + D.T)]
    if directed:
        pairs.append((alpha * (C - C.T), D - D.T))

    independent = jnp.outer(a, q)
    linear = jnp.zeros((), dtype) if M is None else (1 - alpha) * M.astype(dtype)
    scale = 2 * alpha * total**2 * jnp.sqrt(variance_C) * jnp.sqrt(variance_D)
    scale += jnp.sum(independent * jnp.abs(linear - linear.min()))
    return _Loss(constant, linear, pairs), independent, jax.lax.stop_gradient(scale)


def _shares(masses: Array) -> Array:
    return masses / jnp.where(masses.sum() > 0, masses.sum(), 1)


def _centred(matrix: Array, shares: Array) -> tuple[Array, Array, Array]:
    """The matrix less its mean over pairs of points, that mean, and the variance."""
    weights = jnp.outer(shares, shares)
    mean = jnp.sum(weights * matrix)
    return matrix - mean, mean, jnp.sum(weights * (matrix - mean) ** 2)
