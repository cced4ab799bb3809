"""The ℓ2 and ℓp balls."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, static
from jaxfw._base.status import Status
from jaxfw._kernels import norms, select, tree
from jaxfw._kernels.roots import increasing_root
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.balls.norm_ball import NormBall
from jaxfw.lmo.balls.sparse import L1Ball
from jaxfw.lmo.base import Requirement
from jaxfw.lmo.lines import Lines


@pytree
class L2Ball(Lines, NormBall):
    """{‖x‖₂ ≤ radius}, over all entries of any pytree, real or complex.

    With `axis`, as in `Simplex`, each line along that axis has a ball, and may have its own radius.
    That is the max-norm constraint on the weights of a layer.

    >>> fw.lmo.L2Ball(10.0).argmin(jnp.array([3.0, -4.0]))
    Array([-6.,  8.], dtype=float64)
    >>> fw.lmo.L2Ball(5.0, axis=0).project(jnp.array([[6.0, 1.0], [8.0, 2.0]]))
    Array([[3., 1.],
           [4., 2.]], dtype=float64)
    """

    radius: Any = 1.0
    axis: int | None = static(None)

    def norm(self, vector: Array) -> Array:
        return norms.euclidean(vector)

    def argmin_atom(self, direction: Tree) -> Array:
        if self.axis is None:
            return self.normalised(-tree.ravel(direction))
        return jax.vmap(self.normalised)(-self.rows(direction))

    def expand(self, atom: Array, like: Tree) -> Tree:
        if self.axis is None:
            return self.scaled(atom, like)
        return self.from_rows(norms.times(atom, self.radius_for(like)), like)

    def contains(self, x: Tree) -> Array:
        if self.axis is None:
            return super().contains(x)
        return self._each_line(NormBall.contains, tree.as_inexact(x)).all()

    def project(self, y: Tree) -> Tree:
        if self.axis is None:
            return super().project(y)
        y = tree.as_inexact(y)
        return self.from_rows(self._each_line(NormBall.project, y), y)

    def nearest_on_sphere(self, vector: Array, radius: Array) -> Array:
        return vector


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
        assign(self, p=checks.as_scalar(self.p, "LpBall's p"))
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

    def nearest_on_sphere(self, vector: Array, radius: Array) -> Array:
        p = self._p_for(vector)
        smooth = (p > 1) & (p < jnp.inf)
        branches = (
            lambda: L1Ball(radius).project(vector),
            lambda: _shrink(vector, radius, jnp.where(smooth, p, 2)),
            lambda: jnp.where(
                jnp.abs(vector) > radius, norms.times(norms.signs(vector), radius), vector
            ),
        )
        return jax.lax.switch(jnp.where(smooth, 1, jnp.where(p == 1, 0, 2)), branches)

    def _on_sphere(self, vector: Array) -> OnSphere:
        return OnSphere(self.normalised(vector), 1 / self._p_for(vector))

    def _p_for(self, x: Tree) -> Array:
        return jnp.asarray(self.p).astype(tree.real_dtype(x))


def _shrink(vector: Array, radius: Array, p: Array) -> Array:
    """The projection over the radius: xᵢ + λxᵢᵖ⁻¹ = |yᵢ| / radius, with λ such that ‖x‖ₚ = 1.

    The unknowns are logarithms, so no power overflows.
    """
    limits, log_n = jnp.finfo(radius.dtype), math.log(vector.size)
    sizes = jnp.maximum(jnp.abs(vector), jnp.maximum(radius * limits.eps**2, limits.tiny))
    log_y = jnp.log(sizes) - jnp.log(radius)

    def log_x(log_price: Array) -> Array:
        def both_terms_below(bound: Array) -> Array:
            return jnp.minimum(bound, (bound - log_price) / (p - 1))

        return increasing_root(
            lambda t: jnp.logaddexp(t, log_price + (p - 1) * t) - log_y,
            both_terms_below(log_y - 1),
            both_terms_below(log_y),
        )

    # λ is the dual norm of y − x, which gives the bracket.
    log_price = increasing_root(
        lambda log_price: -jax.nn.logsumexp(p * log_x(log_price)) / p,
        jnp.log(jnp.asarray(limits.eps)) - log_n,
        log_y.max() + log_n,
    )
    return norms.times(norms.over(vector, sizes), jnp.exp(log_x(log_price)))
