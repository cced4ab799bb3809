"""What the balls of all norms share."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import norms, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import CompactOracle, HasRadius, feasibility_slack


class NormBall(HasRadius, CompactOracle):
    """{norm(x) ≤ radius}, over all entries of a pytree."""

    def norm(self, vector: Array) -> Array:
        raise NotImplementedError

    def nearest_on_sphere(self, vector: Array, radius: Array) -> Array:
        """The projection of a vector from outside the ball, or any positive multiple of it."""
        raise NotImplementedError

    def contains(self, x: Tree) -> Array:
        x = tree.as_inexact(x)
        within = self.norm(tree.ravel(x)) <= self.radius_for(x) * (1 + feasibility_slack(x))
        return within & tree.all_finite(x)

    def project(self, y: Tree) -> Tree:
        y = tree.as_inexact(y)
        self.validate(y)
        entries, radius = tree.ravel(y), self.radius_for(y)

        def from_outside() -> Tree:
            nearest = self.nearest_on_sphere(
                entries, jnp.where(radius > 0, radius, self.norm(entries) / 2)
            )
            return self.scaled(self.normalised(nearest), y)

        return lax.cond(self.norm(entries) > radius, from_outside, lambda: y)

    def normalised(self, vector: Array) -> Array:
        return norms.over(vector, self.norm(vector))

    def scaled(self, unit: Array, like: Tree) -> Tree:
        """The point of this ball for a point of the unit ball."""
        return tree.unravel(norms.times(unit, self.radius_for(like)), like)
