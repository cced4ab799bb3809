"""The ℓ2 and ℓp balls."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw import _checks
from jaxfw._kernels import norms, select, tree
from jaxfw._kernels.tree import Tree
from jaxfw._pytree import assign, pytree
from jaxfw.lmo.base import CompactOracle, HasRadius, Requirement, feasibility_slack
from jaxfw.status import Status


class NormBall(HasRadius, CompactOracle):
    """{norm(x) ≤ radius}, over all entries of a pytree."""

    def norm(self, vector: Array) -> Array:
        raise NotImplementedError

    def contains(self, x: Tree) -> Array:
        x = tree.as_inexact(x)
        within = self.norm(tree.ravel(x)) <= self.radius_for(x) * (1 + feasibility_slack(x))
        return within & tree.all_finite(x)

    def scaled(self, unit: Array, like: Tree) -> Tree:
        """The point of this ball for a point of the unit ball."""
        return tree.unravel(norms.times(unit, self.radius_for(like)), like)


@pytree
class L2Ball(NormBall):
    """{‖x‖₂ ≤ radius}, over all entries of any pytree, real or complex.

    >>> fw.lmo.L2Ball(10.0).argmin(jnp.array([3.0, -4.0]))
    Array([-6.,  8.], dtype=float64)
    """

    radius: Any = 1.0

    def norm(self, vector: Array) -> Array:
        return norms.euclidean(vector)

    def argmin_atom(self, direction: Tree) -> Array:
        costs = tree.ravel(direction)
        return norms.over(-costs, self.norm(costs))

    def expand(self, atom: Array, like: Tree) -> Tree:
        return self.scaled(atom, like)

    def project(self, y: Tree) -> Tree:
        y = tree.as_inexact(y)
        entries = tree.ravel(y)
        length = self.norm(entries)
        return tree.where(
            length > self.radius_for(y), self.scaled(norms.over(entries, length), y), y
        )


class OnSphere(NamedTuple):
    """An atom: a point of the unit ℓp ball, and the 1/p that it was made for."""

    point: Array
    inverse_p: Array


@pytree
class LpBall(NormBall):
    """{‖x‖ₚ ≤ radius} for 1 ≤ p ≤ ∞, over all entries of any pytree, real or complex.

    `p` may be traced. For a fixed p of 1, 2 or ∞, `L1Ball`, `L2Ball` and `Box` are faster.

    >>> fw.lmo.LpBall(jnp.inf, 2.0).argmin(jnp.array([3.0, -4.0]))
    Array([-2.,  2.], dtype=float64)
    """

    p: Any
    radius: Any = 1.0

    def __post_init__(self) -> None:
        assign(self, p=_checks.as_scalar(self.p, "LpBall's p"))
        super().__post_init__()

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        message = "p is below 1 (or NaN), so the ball is not convex. Use 1 <= p <= inf."
        yield Requirement(self.p >= 1, message, Status.ORACLE_FAILED)

    def norm(self, vector: Array) -> Array:
        return norms.lp(vector, self._p_for(vector))

    def argmin_atom(self, direction: Tree) -> OnSphere:
        costs, p = tree.ravel(direction), self._p_for(direction)
        gains = tree.divide(jnp.abs(costs), norms.peak(costs))
        # Hölder's inequality is tight where |v|ᵖ⁻¹ is proportional to the gains.
        smooth = norms.power(gains, 1 / jnp.where(p > 1, p - 1, 1))
        corner = jnp.arange(costs.size, dtype=jnp.int32) == select.argmax(gains)
        sizes = jnp.where(p == 1, corner.astype(gains.dtype), jnp.where(p < jnp.inf, smooth, 1))
        return self._on_sphere(norms.times(norms.signs(-costs), sizes))

    def expand(self, atom: OnSphere, like: Tree) -> Tree:
        # An atom from a solve with a larger p shrinks enough to fit this ball.
        excess = jax.lax.stop_gradient(jnp.maximum(1 / self._p_for(like) - atom.inverse_p, 0))
        return self.scaled(norms.times(atom.point, tree.size(like) ** -excess), like)

    def compress(self, vertex: Tree) -> OnSphere:
        return self._on_sphere(tree.ravel(vertex))

    def _on_sphere(self, vector: Array) -> OnSphere:
        return OnSphere(norms.over(vector, self.norm(vector)), 1 / self._p_for(vector))

    def _p_for(self, x: Tree) -> Array:
        return jnp.asarray(self.p).astype(tree.real_dtype(x))
