"""The numbers of the region, and what counts as zero among them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import tree
from jaxfw._kernels.tree import matmul
from jaxfw.lmo.base import face_slack


class CutBox(NamedTuple):
    """{x: low ≤ (Ax, x) ≤ high}. The largest entry of each row of A is about 1 in size."""

    A: Array
    low: Array
    high: Array
    units: Array
    """By what each row has been divided."""
    leeway: Array
    """The violation of a row, relative to its terms, that rounding in the data may force."""

    @classmethod
    def of(cls, A: Array, low: Array, high: Array, leeway: float) -> "CutBox":
        units = power_of_two(jnp.abs(lax.stop_gradient(A)).max(1))
        scales = jnp.pad(units, (0, A.shape[1]), constant_values=1)
        return cls(
            A / units[:, None], low / scales, high / scales, units, jnp.array(leeway, A.dtype)
        )

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.low[len(self.A) :], self.high[len(self.A) :]

    @property
    def sides(self) -> Array:
        """The right-hand sides, where each row is an equation or has no lower limit."""
        return self.high[: len(self.A)]

    @property
    def equations(self) -> Array:
        return self.low[: len(self.A)] == self.sides

    def excess(self, x: Array) -> tuple[Array, Array]:
        """Ax − sides, and the sum of the magnitudes that make up Ax."""
        return matmul(self.A, x) - self.sides, matmul(jnp.abs(self.A), jnp.abs(x))

    def tight_at(self, x: Array) -> tuple[Array, Array]:
        """Which rows hold x, and which entries lie strictly between their bounds."""
        (excess, terms), (lower, upper) = self.excess(x), self.bounds
        return self.equations | (excess >= -4 * face_slack(x) * terms), (lower < x) & (x < upper)

    def cone_at(self, x: Array) -> "CutBox":
        """The directions in which x can move."""
        lower, upper = self.bounds
        floors = jnp.concatenate([self.equations, x <= lower])
        ceilings = jnp.concatenate([self.tight_at(x)[0], x >= upper])
        zeros = jnp.zeros_like(self.low)
        return self._replace(
            low=jnp.where(floors, zeros, -jnp.inf), high=jnp.where(ceilings, zeros, jnp.inf)
        )


def cancellation(x: Array) -> float:
    """A sum that is below this share of its terms is taken to be zero."""
    return tree.epsilon(x) ** 0.8


def unless_cancelled(total: Array, terms: Array) -> Array:
    return jnp.where(jnp.abs(total) > cancellation(total) * terms, total, 0)


def clean_product(left: Array, right: Array) -> Array:
    """With exact zeros. Judging each entry by its own terms makes the units of x irrelevant."""
    return unless_cancelled(matmul(left, right), matmul(jnp.abs(left), jnp.abs(right)))


def power_of_two(sizes: Array) -> Array:
    """The one at or below each size, and 1 for 0. Dividing by it is exact."""
    limits = jnp.finfo(sizes.dtype)
    bits = lax.bitcast_convert_type(sizes, jnp.dtype(f"int{limits.bits}"))
    power = lax.bitcast_convert_type(bits >> limits.nmant << limits.nmant, sizes.dtype)
    return jnp.where(power > 0, power, 1)
