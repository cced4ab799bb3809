"""The ellipsoid."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree
from jaxfw._base.status import Status
from jaxfw._kernels import norms, tree
from jaxfw._kernels.roots import increasing_root
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import CompactOracle, HasRadius, Requirement, face_slack, feasibility_slack
from jaxfw.lmo.inputs import require_entries


@pytree
class Ellipsoid(HasRadius, CompactOracle):
    """{(x − center)ᵀA(x − center) ≤ radius}, for a positive definite n × n matrix A.

    As in FrankWolfe.jl, `radius` bounds the quadratic form, so lengths grow with its square root.
    A is factorised once, here. An atom is a unit vector u, for center + √radius · L⁻ᵀu.

    >>> fw.lmo.Ellipsoid(np.diag([4.0, 1.0]), [1.0, 1.0]).argmin(jnp.array([1.0, 0.0]))
    Array([0.5, 1. ], dtype=float64)
    """

    factor: Any
    """L in A = LLᵀ. Derivatives by A pass through it."""
    center: Any
    radius: Any
    eigen: Any
    """The eigenvalues and eigenvectors of LᵀL, which only serve to solve linear systems."""

    def __init__(self, A: Any, center: Any = 0.0, radius: Any = 1.0) -> None:
        A = checks.as_numbers(A, "Ellipsoid's A")
        center = checks.as_numbers(center, "Ellipsoid's center")
        if jnp.ndim(A) != 2 or A.shape[0] != A.shape[1] or np.size(center) not in (1, len(A)):
            raise ValueError(
                f"Ellipsoid has A of shape {jnp.shape(A)} and center of shape {jnp.shape(center)}. "
                "Give an n × n matrix, and one number or n."
            )
        factor, eigen = _factorise((A + A.T) / 2)
        assign(self, factor=factor, center=center, radius=radius, eigen=eigen)
        self.__post_init__()

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield Requirement(
            (abs(self.factor) < np.inf).all() & (self.eigen[0] > 0).all(),
            "A is not positive definite, so the region is unbounded. Add to its diagonal.",
            Status.ORACLE_FAILED,
        )
        finite = abs(self.center) < np.inf
        yield Requirement(finite, "center is not finite. Give a finite one.", Status.ORACLE_FAILED)

    def validate(self, x: Tree) -> None:
        require_entries(x, len(self.factor), "Ellipsoid", "rows in A")

    def contains(self, x: Tree) -> Array:
        x = tree.as_inexact(x)
        factor, center, reach = self._frame(x)
        terms = jnp.maximum(abs(tree.ravel(x)), abs(center))
        rounding = face_slack(x) * norms.euclidean(tree.matmul(terms, abs(factor)))
        length = norms.euclidean(tree.matmul(tree.ravel(x) - center, factor))
        return (length <= reach * (1 + feasibility_slack(x)) + rounding) & tree.all_finite(x)

    def argmin_atom(self, direction: Tree) -> Array:
        costs = _unit(tree.ravel(direction))
        return _unit(solve_triangular(self._frame(direction)[0], -costs, lower=True))

    def expand(self, atom: Array, like: Tree) -> Tree:
        return self.combine(atom[None], jnp.ones(1, atom.dtype), like)

    def compress(self, vertex: Tree) -> Array:
        factor, center, _ = self._frame(vertex)
        return _unit(tree.matmul(tree.ravel(vertex) - center, factor))

    def scores(self, atoms: Array, direction: Tree) -> Array:
        costs, (factor, center, reach) = tree.ravel(direction), self._frame(direction)
        pulled = solve_triangular(factor, costs, lower=True)
        return tree.vdot(costs, center) + reach * tree.matmul(atoms, pulled)

    def combine(self, atoms: Array, weights: Array, like: Tree) -> Tree:
        factor, center, reach = self._frame(like)
        weights = weights.astype(factor.dtype)
        offset = solve_triangular(factor, tree.matmul(weights, atoms), lower=True, trans="T")
        return tree.unravel(weights.sum() * center + reach * offset, like)

    def project(self, y: Tree) -> Tree:
        y = tree.as_inexact(y)
        self.validate(y)
        factor, center, reach = self._frame(y)
        values, axes = (lax.stop_gradient(jnp.asarray(part, factor.dtype)) for part in self.eigen)
        offset = tree.ravel(y) - center
        length = norms.euclidean(tree.matmul(offset, factor))

        def from_outside() -> Tree:
            ratio = jnp.minimum(tree.divide(reach, length), 1)

            # The offset shrinks to (I + λA)⁻¹ offset. With λ = price / (ratio · top eigenvalue),
            # and the result as Lᵀ times that over the reach, all numbers are of size one.
            def image(price: Array) -> Array:
                def apply(z: Array) -> Array:
                    return ratio * z + price * tree.matmul(
                        tree.matmul(factor, z) / values[-1], factor
                    )

                def solve(_: Any, b: Array) -> Array:
                    spectrum = ratio + price * (values / values[-1])
                    return tree.matmul(axes, tree.divide(tree.matmul(b, axes), spectrum))

                unit = _unit(tree.matmul(offset, factor))
                return lax.custom_linear_solve(apply, unit, solve, symmetric=True)

            price = increasing_root(
                lambda price: tree.divide(1.0, norms.euclidean(image(price))) - 1,
                1 - ratio,
                (1 - ratio) * (values[-1] / values[0]),
            )
            return self.expand(_unit(image(price)), y)

        return lax.cond(length > reach, from_outside, lambda: y)

    def _frame(self, x: Tree) -> tuple[Array, Array, Array]:
        """L, the centre and √radius, in the variable's precision."""
        factor, center = (
            jnp.asarray(a).astype(tree.real_dtype(x)) for a in (self.factor, self.center)
        )
        center = jnp.broadcast_to(center.ravel(), len(factor))
        return factor, center, norms.power(self.radius_for(x), 0.5)


def _unit(vector: Array) -> Array:
    return norms.over(vector, norms.euclidean(vector))


def _factorise(A: Any) -> tuple[Any, tuple[Any, Any]]:
    """L, and the eigenvalues (rising) and eigenvectors of LᵀL; NaN if A is not definite."""
    if checks.is_traced(A):
        factor = jnp.linalg.cholesky(A)
        _, roots, axes = jnp.linalg.svd(lax.stop_gradient(jnp.nan_to_num(factor)))
    else:
        try:
            factor = np.linalg.cholesky(A)
        except np.linalg.LinAlgError:
            factor = np.full(A.shape, np.nan)
        _, roots, axes = np.linalg.svd(np.nan_to_num(factor, posinf=0, neginf=0))
    return factor, (roots[::-1] ** 2, axes[::-1].T)
