"""Regions that cap each singular value or eigenvalue. Their oracles factorise the direction."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, static
from jaxfw._kernels import matrices, tree
from jaxfw._kernels.matrices import adjoint
from jaxfw.lmo.base import CompactOracle, HasRadius, feasibility_slack
from jaxfw.lmo.spectral.region import MatrixRegion


@pytree
class SpectralBall(HasRadius, MatrixRegion, CompactOracle):
    """{X : no singular value of X exceeds radius}, for real or complex m × n matrices.

    A vertex is −radius · UVᴴ for the direction UΣVᴴ.

    >>> fw.lmo.SpectralBall(2.0).argmin(jnp.diag(jnp.array([3.0, -1.0]))) + 0.0
    Array([[-2.,  0.],
           [ 0.,  2.]], dtype=float64)
    """

    radius: Any = 1.0

    def limits(self, x: Array) -> tuple[Array, Array]:
        return jnp.array(jnp.inf, tree.real_dtype(x)), self.radius_for(x)

    def contains(self, x: Array) -> Array:
        x = self._matrix(x)
        scaled, scale = matrices.normalised(matrices.widen(x if len(x) <= len(x.T) else x.T))
        allowed = tree.divide(self.radius_for(scaled), scale, 1) * (1 + feasibility_slack(x))
        gram = tree.matmul(scaled, adjoint(scaled))
        return tree.all_finite(x) & matrices.is_semidefinite(-gram, allowed**2)

    def argmin_atom(self, direction: Array) -> Array:
        left, _, right = matrices.svd(matrices.widen(lax.stop_gradient(direction)))
        return -tree.matmul(left, adjoint(right))

    def expand(self, atom: Array, like: Array) -> Array:
        return tree.scale(self.radius_for(atom), atom).astype(like.dtype)


@pytree
class Fantope(MatrixRegion, CompactOracle):
    """{X = Xᴴ, 0 ⪯ X ⪯ I, trace X = k}: the hull of the orthogonal projectors of rank k.

    A vertex is VVᴴ for the k lowest eigenvectors of the direction's Hermitian part, and is stored
    as the n × k matrix V.

    >>> jnp.diag(fw.lmo.Fantope(2).argmin(jnp.diag(jnp.array([1.0, 3.0, 2.0]))))
    Array([1., 0., 1.], dtype=float64)
    """

    k: int = static()
    hermitian: ClassVar[bool] = True
    spends_all: ClassVar[bool] = True

    def __post_init__(self) -> None:
        assign(self, k=checks.as_size(self.k, "Fantope's k"))

    def validate(self, x: Array) -> None:
        super().validate(x)
        if self.k > len(x):
            raise ValueError(
                f"Fantope has k = {self.k}, but the variable has only {len(x)} rows. "
                f"Use k <= {len(x)}."
            )

    def limits(self, x: Array) -> tuple[Array, Array]:
        return jnp.array(self.k, tree.real_dtype(x)), jnp.ones((), tree.real_dtype(x))

    def contains(self, x: Array) -> Array:
        x = self._matrix(x)
        capped = matrices.is_semidefinite(-matrices.widen(x), 1 + feasibility_slack(x))
        return capped & self._is_semidefinite_within_total(x)

    def argmin_atom(self, direction: Array) -> Array:
        return matrices.eigh(-matrices.widen(lax.stop_gradient(direction)))[1][:, : self.k]

    def expand(self, atom: Array, like: Array) -> Array:
        return tree.matmul(atom, adjoint(atom)).astype(like.dtype)

    def scores(self, atoms: Array, direction: Array) -> Array:
        columns = _side_by_side(atoms)
        products = jnp.conj(columns) * tree.matmul(matrices.widen(direction), columns)
        scores = jnp.real(products).sum(0).reshape(-1, self.k).sum(1)
        return scores.astype(tree.real_dtype(direction))

    def combine(self, atoms: Array, weights: Array, like: Array) -> Array:
        columns = _side_by_side(atoms)
        return matrices.outer_sum(columns, jnp.repeat(weights, self.k), columns).astype(like.dtype)


def _side_by_side(atoms: Array) -> Array:
    return jnp.moveaxis(atoms, 0, 1).reshape(atoms.shape[1], -1)
