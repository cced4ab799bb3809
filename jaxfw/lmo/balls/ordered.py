"""Balls of norms that weigh the entries by their rank."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, static
from jaxfw._base.status import Status
from jaxfw._kernels import isotonic, norms, select, tree
from jaxfw._kernels.roots import increasing_root
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.balls.norm_ball import NormBall
from jaxfw.lmo.base import Requirement
from jaxfw.lmo.inputs import as_falling_weights, require_entries


class _RankedBall(NormBall):
    """{Σ wᵢ|x|₍ᵢ₎ ≤ radius}. A vertex has entries of one size, so an atom is a vector of signs."""

    def weights_for(self, x: Tree) -> Array:
        raise NotImplementedError

    def norm(self, vector: Array) -> Array:
        return jnp.sum(self.weights_for(vector) * jnp.sort(jnp.abs(vector))[::-1])

    def expand(self, atom: Array, like: Tree) -> Tree:
        weights = self.weights_for(like)
        used = jnp.arange(atom.size, dtype=jnp.int32) < jnp.sum(atom != 0, dtype=jnp.int32)
        unit = tree.divide(atom.astype(weights.dtype), jnp.where(used, weights, 0).sum())
        return self.scaled(unit, like)

    def compress(self, vertex: Tree) -> Array:
        return jnp.sign(tree.ravel(vertex)).astype(jnp.int8)

    def nearest_on_sphere(self, vector: Array, radius: Array) -> Array:
        order, size = isotonic.falling_order(jnp.abs(vector)), norms.peak(vector)
        sizes, weights = jnp.abs(vector)[order] / size, self.weights_for(vector)
        # A ball within the rounding of y would shrink everything to zero, and lose the direction.
        budget = jnp.maximum(
            radius / size / weights[0], 16 * tree.epsilon(vector) * vector.size**0.5
        )
        weights = weights / weights[0]

        def shrunk(price: Array) -> Array:
            fit = sizes - isotonic.onto_permutahedron(sizes, price * weights)
            return jnp.where(fit >= 0, fit, 0)  # a zero entry of zero weight is free to move

        # At the dual norm of y nothing is left; in minus the price, the norm is convex and rising.
        dual_norm = jnp.max(jnp.cumsum(sizes) / jnp.cumsum(weights))
        rebate = increasing_root(
            lambda rebate: jnp.sum(weights * shrunk(-rebate)) - budget, -dual_norm, 0 * dual_norm
        )
        return norms.signs(vector) * isotonic.unsort(shrunk(-rebate), order)


@pytree
class OrderedWeightBall(_RankedBall):
    """{Σ wᵢ|x|₍ᵢ₎ ≤ radius}: the largest weight meets the largest magnitude, and so on down.

    This is the ball of the OWL or SLOPE norm. `weights` has one number for each entry of the
    variable, in any order; none is negative and not all are zero.

    >>> fw.lmo.OrderedWeightBall([3, 1, 1], 4.0).argmin(jnp.array([3.0, -4.0, 0.5]))
    Array([-1.,  1.,  0.], dtype=float64)
    """

    weights: Any
    radius: Any = 1.0

    def __post_init__(self) -> None:
        assign(self, weights=as_falling_weights(self.weights, "OrderedWeightBall"))
        super().__post_init__()

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield Requirement(
            ((self.weights >= 0) & (self.weights < np.inf)).all(-1) & (self.weights > 0).any(-1),
            "these weights make no norm. Use finite weights >= 0, at least one of them positive.",
            Status.ORACLE_FAILED,
        )

    def validate(self, x: Tree) -> None:
        require_entries(x, len(self.weights), "OrderedWeightBall", "weights")

    def weights_for(self, x: Tree) -> Array:
        return jnp.asarray(self.weights).astype(tree.real_dtype(x))

    def argmin_atom(self, direction: Tree) -> Array:
        costs = tree.ravel(direction)
        order = isotonic.falling_order(jnp.abs(costs))
        last = select.argmax(
            jnp.cumsum(jnp.abs(costs)[order]) / jnp.cumsum(self.weights_for(costs))
        )
        chosen = isotonic.unsort(jnp.arange(costs.size, dtype=jnp.int32) <= last, order)
        return jnp.where(chosen, norms.signs(-costs), 0).astype(jnp.int8)


@pytree
class KNormBall(_RankedBall):
    """{the k largest magnitudes of x sum to at most radius}, over all entries of any pytree.

    It is the convex hull of the ℓ1 ball of that radius and the ℓ∞ ball of radius / k.

    >>> fw.lmo.KNormBall(2).argmin(jnp.array([3.0, -4.0, 2.0]))
    Array([-0.5,  0.5, -0.5], dtype=float64)
    """

    k: int = static()
    radius: Any = 1.0

    def __post_init__(self) -> None:
        assign(self, k=checks.as_size(self.k, "KNormBall's k"))
        super().__post_init__()

    def validate(self, x: Tree) -> None:
        checks.require_real(x, "KNormBall")
        if self.k > tree.size(x):
            raise ValueError(
                f"KNormBall has k = {self.k}, but the variable has only {tree.size(x)} entries. "
                f"Use k <= {tree.size(x)}."
            )

    def weights_for(self, x: Tree) -> Array:
        return (jnp.arange(tree.size(x)) < self.k).astype(tree.real_dtype(x))

    def argmin_atom(self, direction: Tree) -> Array:
        costs = tree.ravel(direction)
        gains = jnp.abs(costs)
        spike = jnp.arange(costs.size, dtype=jnp.int32) == select.argmax(gains)
        chosen = spike | (gains.sum() / self.k > gains.max())
        return jnp.where(chosen, norms.signs(-costs), 0).astype(jnp.int8)
