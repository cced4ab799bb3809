"""The box."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, replace
from jaxfw._base.status import Status
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import CompactOracle, Oracle, Requirement, face_slack


class HasBounds(Oracle):
    """Validation and broadcasting for regions with fields `lower` and `upper`."""

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        for side in ("lower", "upper"):
            name = f"{type(self).__name__}'s {side}"
            if getattr(self, side) is None:
                raise ValueError(f"{name} is None, so the region is unbounded. Give finite bounds.")
            bound = jax.tree.map(
                lambda leaf, name=name: checks.as_numbers(leaf, name),
                getattr(self, side),
                is_leaf=tree.is_number_list,
            )
            assign(self, **{side: bound})
        super().__post_init__()

    def requirements(self) -> Iterator[Requirement]:
        try:
            lower, upper = _spread(self.lower, self.upper), _spread(self.upper, self.lower)
            pairs = list(zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True))
            for low, high in pairs:
                np.broadcast_shapes(jnp.shape(low), jnp.shape(high))
        except ValueError:
            raise ValueError(
                f"{type(self).__name__}: lower has {checks.describe(self.lower)} and upper has "
                f"{checks.describe(self.upper)}. Give them shapes that broadcast."
            ) from None
        for low, high in pairs:
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                ordered, bounded = low <= high, (abs(low) < np.inf) & (abs(high) < np.inf)
            yield Requirement(
                ordered, "lower > upper (or a NaN), so the region is empty. Use lower <= upper."
            )
            yield Requirement(
                bounded,
                "a bound is infinite, and Frank-Wolfe has no answer on an unbounded region. "
                "Give finite bounds.",
                Status.ORACLE_FAILED,
            )

    def validate(self, x: Tree) -> None:
        checks.require_real(x, type(self).__name__)
        self.bounds(x)

    def bounds(self, x: Tree) -> tuple[Array, Array]:
        """Both bounds as vectors that match `tree.ravel(x)`."""

        def fit(bound: Any, leaf: Array) -> Array:
            return jnp.broadcast_to(jnp.asarray(bound).astype(leaf.dtype), leaf.shape)

        try:
            lower, upper = (jax.tree.map(fit, _spread(b, x), x) for b in (self.lower, self.upper))
        except (TypeError, ValueError, AttributeError):
            raise ValueError(
                f"{type(self).__name__}: lower has {checks.describe(self.lower)} and upper has "
                f"{checks.describe(self.upper)}, but the variable has {checks.describe(x)}. "
                "Give bounds that broadcast to the variable's shapes."
            ) from None
        return tree.ravel(lower), tree.ravel(upper)


def _spread(bound: Tree, like: Tree) -> Tree:
    """A single array serves every leaf."""
    return jax.tree.map(lambda _: bound, like) if jax.tree_util.all_leaves([bound]) else bound


def is_between(entries: Array, lower: Array, upper: Array) -> Array:
    """Each bound allows for its own rounding alone, so a bound of zero is exact."""
    slack = 2 * face_slack(entries)
    return (lower - slack * jnp.abs(lower) <= entries) & (entries <= upper + slack * jnp.abs(upper))


@pytree
class Box(HasBounds, CompactOracle):
    """{lower ≤ x ≤ upper}. Each bound is a number, an array or a pytree that broadcasts to x.

    An atom is one boolean for each entry: True at the upper bound.

    >>> fw.lmo.Box(0.0, [1.0, 2.0]).argmin(jnp.array([1.0, -1.0]))
    Array([0., 2.], dtype=float64)
    """

    lower: Any
    upper: Any

    def contains(self, x: Tree) -> Array:
        x = tree.as_inexact(x)
        return jnp.all(is_between(tree.ravel(x), *self.bounds(x)))

    def argmin_atom(self, direction: Tree) -> Array:
        return tree.ravel(direction) < 0

    def expand(self, atom: Array, like: Tree) -> Tree:
        lower, upper = self.bounds(like)
        return tree.unravel(jnp.where(atom, upper, lower), like)

    def compress(self, vertex: Tree) -> Array:
        lower, upper = self.bounds(vertex)
        return tree.ravel(vertex) > (lower + upper) / 2

    def argmin_in_face(self, direction: Tree, x: Tree) -> Tree:
        direction, x = tree.as_inexact((direction, x))
        return self.expand(
            jnp.where(self._free(x), self.argmin_atom(direction), self.compress(x)), x
        )

    def max_step(self, x: Tree, direction: Tree) -> Array:
        x, direction = tree.as_inexact((x, direction))
        entries, falls, (lower, upper) = tree.ravel(x), tree.ravel(direction), self.bounds(x)
        room = jnp.where(falls > 0, entries - lower, upper - entries)
        longest = tree.divide(jnp.maximum(room, 0), jnp.abs(falls), jnp.inf).min()
        # Rounded up, so that the step does not end just short of the bound; `snap` clips it.
        return longest * (1 + 2 * tree.epsilon(x))

    def snap(self, x: Tree) -> Tree:
        entries, (lower, upper), slack = tree.ravel(x), self.bounds(x), face_slack(x)
        near_upper = entries >= upper - slack * jnp.abs(upper)
        near_lower = entries <= lower + slack * jnp.abs(lower)
        return tree.unravel(jnp.where(near_lower, lower, jnp.where(near_upper, upper, entries)), x)

    def project(self, y: Tree) -> Tree:
        y = tree.as_inexact(y)
        entries, (lower, upper) = tree.ravel(y), self.bounds(y)
        return tree.unravel(
            jnp.where(entries < lower, lower, jnp.where(entries > upper, upper, entries)), y
        )

    def tangent(self, x: Tree, direction: Tree) -> Tree:
        return tree.unravel(jnp.where(self._free(x), tree.ravel(direction), 0), x)

    def widths(self, like: Tree) -> Tree:
        lower, upper = self.bounds(like)
        alike = all(
            jax.tree_util.all_leaves([b]) and not jnp.ndim(b) for b in (self.lower, self.upper)
        )
        return upper[0] - lower[0] if alike else tree.unravel(upper - lower, like)

    def metric_step(
        self, x: Tree, direction: Tree, weights: Tree, prices: None = None
    ) -> tuple[Tree, None]:
        return self.project(tree.sub(x, tree.multiply(weights, direction))), None

    def metric_tangent(self, x: Tree, weights: Tree) -> Callable[[Tree], Tree]:
        return lambda force: self.tangent(x, tree.multiply(weights, force))

    def dual_prices(self, direction: Tree) -> dict[str, Tree]:
        """Prices of `lower` and `upper`, each shaped like the variable."""
        return {
            "lower": jax.tree.map(lambda cost: jnp.maximum(cost, 0), direction),
            "upper": jax.tree.map(lambda cost: jnp.minimum(cost, 0), direction),
        }

    def within(self, lower: Tree, upper: Tree) -> "Box":
        """This box under further bounds, which are shaped like the variable and may be traced."""
        lower, upper = tree.as_inexact((lower, upper))
        low, high = self.bounds(lower)
        low, high = jnp.maximum(low, tree.ravel(lower)), jnp.minimum(high, tree.ravel(upper))
        return replace(self, lower=tree.unravel(low, lower), upper=tree.unravel(high, lower))

    def _free(self, x: Tree) -> Array:
        entries, (lower, upper) = tree.ravel(x), self.bounds(x)
        return (lower < entries) & (entries < upper)
