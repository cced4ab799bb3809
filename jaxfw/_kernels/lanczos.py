"""The leading eigenpair of a Hermitian operator: Lanczos with thick restarts (Wu and Simon)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfw._kernels import matrices, tree
from jaxfw._kernels.matrices import adjoint

KEPT = 12  # Ritz vectors that survive a restart
MAX_RESTARTS = 250
_BASIS = 32
_MAX_PASSES = 4
_BELOW_DIAGONAL = np.tri(_BASIS, k=-1)
_KEPT_DIAGONAL = np.diag(np.arange(_BASIS) < KEPT)


class Ritz(NamedTuple):
    """An estimate of the largest eigenvalue. It is never above it."""

    value: Array
    vectors: Array
    """`KEPT` orthonormal columns, the best first."""
    residual: Array
    """‖Av − value · v‖ for the best vector v: an eigenvalue lies this close."""
    converged: Array
    restarts: Array


class _Krylov(NamedTuple):
    basis: Array
    """Orthonormal rows, then zeros."""
    projected: Array
    """Row j holds ⟨qᵢ, Aqⱼ⟩ for i ≤ j."""
    remainder: Array
    """The length of the last product outside the basis."""


def leading(
    apply: Callable[[Array], Array],
    warm: Array,
    seed: ArrayLike,
    suffices: Callable[[Ritz], ArrayLike] = lambda _: False,
    max_restarts: int = MAX_RESTARTS,
) -> Ritz:
    """Iterate until the residual is down to rounding, or the estimate `suffices`.

    Args:
        apply: Multiplies a vector or a block of columns by A. A is zero or has a norm of about one
            or more, and has more than `_BASIS` rows.
        warm: Any number of orthonormal columns near the leading eigenvectors. Where they span a
            cluster of eigenvalues, it costs no iterations to tell its members apart.
        seed: For the random part of the start; use a new one with each `warm`.
        suffices: Asked at each restart.
        max_restarts: The limit, which only a cluster wider than the basis reaches.
    """
    start = _start(apply, warm, seed)
    rounding = tree.epsilon(warm)

    def cycle(carry: tuple) -> tuple:
        krylov, restarts = carry[0], carry[1].restarts
        first = jnp.where(restarts == 0, 0, KEPT)
        basis, projected, remainder = lax.fori_loop(
            first, _BASIS, lambda j, k: _extend(apply, k, j, restarts * _BASIS + j), krylov
        )
        values, mixes = matrices.eigh(
            projected.T + jnp.conj(projected) * _BELOW_DIAGONAL.astype(basis.dtype)
        )
        kept = tree.matmul(mixes[:, :KEPT].T, basis[:-1])
        residual = remainder * jnp.abs(mixes[-1, 0])
        converged = ~(residual > 8 * rounding * jnp.maximum(jnp.abs(values).max(), 1))
        basis = jnp.pad(jnp.concatenate([kept, basis[-1:]]), ((0, _BASIS - KEPT), (0, 0)))
        projected = matrices.scale_columns(jnp.asarray(_KEPT_DIAGONAL, basis.dtype), values)
        ritz = Ritz(values[0], kept.T, residual, converged, restarts + 1)
        return _Krylov(basis, projected, remainder), ritz

    def goes_on(carry: tuple) -> Array:
        _, ritz = carry
        done = ritz.converged | suffices(ritz) | (ritz.restarts >= max_restarts)
        return ~done | (ritz.restarts == 0)

    basis, zero = jnp.pad(start[None], ((0, _BASIS), (0, 0))), jnp.zeros_like(jnp.real(start[0]))
    krylov = _Krylov(basis, jnp.zeros_like(start, shape=(_BASIS, _BASIS)), zero)
    nothing = Ritz(zero, basis[:KEPT].T, zero, zero > 0, jnp.zeros((), jnp.int32))
    return lax.while_loop(goes_on, cycle, (krylov, nothing))[1]


def _start(apply: Callable[[Array], Array], warm: Array, seed: ArrayLike) -> Array:
    """The best warm vector, plus noise: alone, it might be an eigenvector that does not lead."""
    _, mixes = matrices.eigh(tree.matmul(adjoint(warm), apply(warm)))
    noise = matrices.noise(warm.shape[:1], ~jnp.asarray(seed), warm.dtype)
    noise = tree.scale((3 / len(noise)) ** 0.5 / 2, noise)
    start = noise + tree.matmul(warm, mixes[:, 0] - tree.matmul(noise, jnp.conj(warm)))
    return tree.scale(1 / tree.norm(start), start)


def _extend(apply: Callable[[Array], Array], krylov: _Krylov, j: Array, seed: Array) -> _Krylov:
    """Add to the basis what is new in the product with its vector j."""
    basis = krylov.basis
    product = apply(basis[j])
    length = tree.norm(product)
    # At a breakdown nothing is new. Noise the size of rounding then becomes the next direction.
    size = tree.epsilon(basis) * (1 + length) / len(product) ** 0.5
    product = tree.add_scaled(product, size, matrices.noise(product.shape, seed, product.dtype))

    def remove_overlap(carry: tuple) -> tuple:
        rest, overlaps, length, _, passes = carry
        overlap = tree.matmul(jnp.conj(basis), rest)
        rest = rest - tree.matmul(overlap, basis)
        return rest, overlaps + overlap, tree.norm(rest), length, passes + 1

    # A pass that cancels most of the vector leaves rounding errors along the basis.
    product, overlaps, remainder, _, _ = lax.while_loop(
        lambda c: (c[4] < 2) | (c[2] < 0.7 * c[3]) & (c[4] < _MAX_PASSES),
        remove_overlap,
        (product, jnp.zeros_like(basis[:, 0]), length, length, 0),
    )
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    basis = put(basis, tree.scale(tree.divide(1, remainder), product), j + 1)
    return _Krylov(basis, put(krylov.projected, overlaps[:-1], j), remainder)
