"""Positive semidefinite matrices of fixed or bounded trace."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree
from jaxfw._kernels import matrices, select, tree
from jaxfw._kernels.matrices import adjoint
from jaxfw.lmo.spectral.low_rank import Factors
from jaxfw.lmo.spectral.rank_one import Eigenproblem, RankOneHull
from jaxfw.lmo.spectral.region import MatrixRegion


class _Semidefinite(RankOneHull, MatrixRegion):
    """An atom is a unit vector v, for the vertex radius · vvᴴ, or zero for the origin."""

    hermitian: ClassVar[bool] = True

    def contains(self, x: Array) -> Array:
        return self._is_semidefinite_within_total(self._matrix(x))

    def compress(self, vertex: Array) -> Array:
        vertex = matrices.widen(vertex)
        diagonal = jnp.real(jnp.diagonal(vertex))
        return self._atom(diagonal.max(), matrices.unit(vertex[:, select.argmax(diagonal)]))

    def project_fully(self, y: Array) -> Factors:
        values, vectors = matrices.eigh(y)
        return self._feasible(vectors, values, vectors)

    def project_near(self, x: Array, factors: Factors, shift: Array, guess: Array) -> Factors:
        # Products alone would favour large negative eigenvalues, so `guess` stays in the basis.
        target, known = x - shift, matrices.orthonormal(guess)
        # One more narrow product is cheaper than to transpose for the Hermitian part.
        product = (tree.matmul(target, known) + matrices.adjoint_times(target, known)) / 2
        new = matrices.orthonormal_beside(known, product)
        basis = jnp.hstack([known, new])
        left = tree.matmul(adjoint(basis), product)
        corner = tree.matmul(adjoint(new), tree.matmul(target, new))
        right = jnp.vstack([adjoint(left[guess.shape[1] :]), corner])
        values, mixes = matrices.eigh(jnp.hstack([left, right]))
        vectors = tree.matmul(basis, mixes[:, : guess.shape[1]])
        return self._feasible(vectors, values[: guess.shape[1]], vectors)

    def root(self, factors: Factors) -> tuple[Array, Array]:
        """(V, s), for the point radius · VVᴴ / (‖V‖² + s²). So s² is the unspent share."""
        shares = tree.divide(factors.values, self.radius_for(factors.values))
        unspent = jnp.maximum(1 - shares.sum(), 0) * (not self.spends_all)
        return matrices.scale_columns(factors.right, jnp.sqrt(shares)), jnp.sqrt(unspent)

    def square(self, root: tuple[Array, Array], like: Array) -> Array:
        scaled = tree.scale(self._stretch(root), root[0])
        return tree.matmul(scaled, adjoint(root[0])).astype(like.dtype)

    def factors_of(self, root: tuple[Array, Array]) -> Factors:
        vectors, values, _ = matrices.svd(root[0])
        values = matrices.above_rounding(values)
        return Factors(vectors, self._stretch(root) * values**2, vectors)

    def _stretch(self, root: tuple[Array, Array]) -> Array:
        return tree.divide(self.radius_for(root[0]), tree.vdot(root, root))

    def sides(self, atom: Array) -> tuple[Array, Array]:
        return atom, atom

    def _atom(self, gain: Array, vector: Array) -> Array:
        return vector if self.spends_all else jnp.where(gain > 0, vector, 0)

    def _least_score(self, matrix: Array) -> Array:
        return -self._gain(matrices.eigh(-matrix)[0][0])

    def _gain(self, value: Array) -> Array:
        return value if self.spends_all else jnp.maximum(value, 0)

    def _factorised_atom(self, direction: Array) -> Array:
        values, vectors = matrices.eigh(-direction)
        return self._atom(values[0], vectors[:, 0])

    def _eigenproblem(self, direction: Array) -> Eigenproblem:
        matrix = matrices.hermitian_part(direction)
        scale = tree.max_abs(matrix)
        return Eigenproblem(
            apply=lambda v: tree.scale(tree.divide(-1, scale), tree.matmul(matrix, v)),
            gain=lambda value: scale * self._gain(value),
            atom=self._atom,
        )


@pytree
class Spectraplex(_Semidefinite):
    """{X = Xᴴ ⪰ 0, trace X = radius}, for real or complex n × n matrices.

    A vertex is radius · vvᴴ for the lowest eigenvector of the direction's Hermitian part, and is
    stored as v. Large matrices are never factorised: the oracle runs Lanczos iterations.

    >>> fw.lmo.Spectraplex().argmin(jnp.array([[0.0, -2.0], [0.0, 0.0]]))
    Array([[0.5, 0.5],
           [0.5, 0.5]], dtype=float64)
    """

    radius: Any = 1.0
    spends_all: ClassVar[bool] = True


@pytree
class UnitSpectraplex(_Semidefinite):
    """{X = Xᴴ ⪰ 0, trace X ≤ radius}: the hull of `Spectraplex(radius)` and the origin.

    >>> fw.lmo.UnitSpectraplex().argmin(jnp.eye(2))
    Array([[0., 0.],
           [0., 0.]], dtype=float64)
    """

    radius: Any = 1.0
