"""Projection onto matrices whose spectrum lies in {0 ≤ pᵢ ≤ cap, Σpᵢ ≤ total}, or Σpᵢ = total.

The projection keeps the vectors of y and clips its shifted values. The vectors have no derivative
at repeated values, but the projection has: it is made of the divided differences of the clipping
(Daleckii and Krein).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._kernels import matrices, tree
from jaxfw._kernels.matrices import adjoint, scale_columns
from jaxfw._kernels.threshold import onto_capped_simplex
from jaxfw._kernels.tree import matmul


class Clipped(NamedTuple):
    """p = clip(values − θ, 0, cap), where θ is zero unless the total is spent."""

    values: Array
    free: Array
    full: Array
    spent: Array


def clip(values: Array, total: Array, cap: Array, spends_all: bool) -> Clipped:
    capped = jnp.clip(values, 0, cap)
    spent = (capped.sum() > total) | spends_all
    shared = onto_capped_simplex(values, jnp.where(spent, total, 0), cap)
    clipped = jnp.where(spent, shared, capped)
    full = (clipped >= cap) & (values > 0 if not spends_all else True)
    return Clipped(clipped, jnp.where(spent, clipped > 0, values >= 0) & ~full, full, spent)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def project(y: Array, total: Array, cap: Array, hermitian: bool, spends_all: bool) -> Array:
    """Bounds the eigenvalues if `hermitian`, and otherwise the singular values."""
    left, values, right = factorise(y, hermitian)
    return _assemble(y, left, clip(values, total, cap, spends_all), right)


@project.defjvp
def _project_jvp(hermitian: bool, spends_all: bool, primals: tuple, tangents: tuple) -> tuple:
    (y, total, cap), (dy, dtotal, dcap) = primals, tangents
    left, values, right = factorise(y, hermitian)
    clipped = clip(values, total, cap, spends_all)
    p, free = clipped.values, clipped.free

    def quotients(sign: int) -> Array:
        """(pᵢ ± pⱼ) / (λᵢ ± λⱼ), which is the slope of the clipping where it reads 0 / 0."""
        both_free = free[:, None] & free[None, :]
        rise, run = (v[:, None] + sign * v[None, :] for v in (p, values))
        ratio = jnp.clip(tree.divide(rise, run), 0, 1)
        return jnp.where(both_free & ((sign < 0) | ~clipped.spent), 1, ratio).astype(y.dtype)

    change = matmul(matmul(adjoint(left), dy), right)
    symmetric = matrices.hermitian_part(change)
    # The diagonal also follows the cap, and the shift θ that keeps the total.
    pushed = jnp.where(clipped.full, dcap, 0)
    excess = (jnp.where(free, jnp.real(jnp.diagonal(change)), 0) + pushed).sum() - dtotal
    shift = jnp.where(free & clipped.spent, excess / jnp.maximum(free.sum(dtype=p.dtype), 1), 0)
    core = quotients(-1) * symmetric + jnp.diag(pushed - shift).astype(y.dtype)
    if hermitian:
        return _assemble(y, left, clipped, right), matmul(matmul(left, core), adjoint(right))

    means = quotients(+1)
    turned = matmul(left, core + means * (change - symmetric))
    # A thin factorisation leaves out the directions in which the longer side can turn.
    shrink = jnp.diagonal(means)
    if y.shape[0] > y.shape[1]:
        turned += scale_columns(matmul(dy, right) - matmul(left, change), shrink)
    dx = matmul(turned, adjoint(right))
    if y.shape[0] < y.shape[1]:
        outside = matmul(adjoint(left), dy) - matmul(change, adjoint(right))
        dx += matmul(scale_columns(left, shrink), outside)
    return _assemble(y, left, clipped, right), dx


def factorise(y: Array, hermitian: bool) -> tuple[Array, Array, Array]:
    """y = outer_sum(left, values, right), by eigenvalues or by singular values."""
    if not hermitian:
        return matrices.svd(y)
    values, vectors = matrices.eigh(y)
    return vectors, values, vectors


def _assemble(y: Array, left: Array, clipped: Clipped, right: Array) -> Array:
    return jnp.where(tree.all_finite(y), matrices.outer_sum(left, clipped.values, right), jnp.nan)
