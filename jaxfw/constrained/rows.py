"""All constraints as the rows of one system, lower ≤ c(x) ≤ upper, and its Jacobian J."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.constrained.constraint import Constraint


class Rows(NamedTuple):
    """A multiplier y is positive where it holds a row down, and negative where it holds it up."""

    function: Callable[[Tree], Array]
    lower: Array
    upper: Array
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    """Of each constraint."""

    @classmethod
    def of(cls, constraints: tuple[Constraint, ...], values: Callable, like: Tree) -> "Rows":
        """`values(x)` gives the array of each constraint."""
        shapes = jax.eval_shape(lambda x: values(x), like)

        def stacked(bounds: list) -> Array:
            # SciPy makes an array of one number, also for a function that gives a scalar.
            bounds = [jnp.reshape(b, ()) if jnp.size(b) == 1 else b for b in bounds]
            return tree.ravel(tuple(map(tree.broadcast, bounds, shapes)))

        lower, upper = [c.lower for c in constraints], [c.upper for c in constraints]
        return cls(lambda x: tree.ravel(values(x)), stacked(lower), stacked(upper), shapes)

    def at(self, x: Tree) -> tuple[Array, Callable[[Array], Tree]]:
        """c(x), and the map from y to Jᵀy, the gradient of ⟨y, c⟩."""
        values, pull = jax.vjp(self.function, x)
        return values, lambda y: jax.tree.map(jnp.conj, pull(y)[0])

    def excess(self, values: Array) -> Array:
        """By how much each row lies above its upper bound, or, negatively, below its lower one."""
        return values - jnp.clip(values, self.lower, self.upper)

    def residual(self, values: Array, y: Array) -> Array:
        """c − b, for the bound b that each multiplier belongs to; 0 where there is none."""
        bound = jnp.where(y > 0, self.upper, jnp.where(y < 0, self.lower, 0))
        return jnp.where(y != 0, values - bound, 0)

    def price(self, values: Array, y: Array) -> Array:
        """Σ|yᵢ|·|cᵢ − bᵢ|: about how much f would change, were x to reach those bounds."""
        return tree.vdot(jnp.abs(y), jnp.abs(self.residual(values, y)))

    def admissible(self, y: Array) -> Array:
        """Without the multipliers of open sides."""
        return jnp.where(jnp.isfinite(jnp.where(y > 0, self.upper, self.lower)), y, 0)

    def penalised(self, values: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        """The least ⟨y, c − z⟩ + ½Σ wᵢ(cᵢ − zᵢ)² over z within the bounds, and its gradient by c.

        That gradient is the next y. It is exactly 0 for a row that has room.
        """
        above, below = values - self.upper, values - self.lower
        held_down = y + weights * above > 0
        held = held_down | (y + weights * below < 0) | (self.lower == self.upper)
        residual = jnp.where(held, jnp.where(held_down, above, below), -tree.divide(y, weights))
        value = tree.vdot(residual, y + weights * residual / 2)
        value = jnp.where(jnp.isnan(values).any(), jnp.inf, value)
        return value, jnp.where(held, y + weights * residual, 0)
