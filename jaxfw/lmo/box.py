"""The box."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, replace
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import CompactOracle, Oracle, Requirement, face_slack
from jaxfw.lmo.inputs import derived

_NEEDS_BOUNDS = (
    "Box is unbounded, and this method needs a bounded region. Give finite bounds, or use "
    "method=None. In a Product with an oracle that has no projection, the infinite bounds must "
    "also be known when the Box is created: create it outside jax.jit."
)


class HasBounds(Oracle):
    """Validation and broadcasting for regions with fields `lower` and `upper`."""

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        for side, far in (("lower", -np.inf), ("upper", np.inf)):
            name = f"{type(self).__name__}'s {side}"
            bound = jax.tree.map(
                lambda leaf, name=name: checks.as_numbers(leaf, name),
                far if getattr(self, side) is None else getattr(self, side),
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
                ordered = (low <= high) & (low < np.inf) & (high > -np.inf)
            yield Requirement(
                ordered, "lower > upper (or a NaN), so the region is empty. Use lower <= upper."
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

    A bound may be infinite, or None for all entries, as for a free intercept or for x ≥ 0. Such a
    region needs the default method. An atom of a bounded box is one boolean for each entry: True at
    the upper bound.

    >>> fw.lmo.Box(0.0, [1.0, 2.0]).argmin(jnp.array([1.0, -1.0]))
    Array([0., 2.], dtype=float64)
    >>> fw.minimize(lambda x: (x - 1e6) ** 2, fw.lmo.Box(0.0, jnp.inf), 0.0).x.round(3)
    Array(1000000., dtype=float64)
    """

    lower: Any
    upper: Any
    unbounded: bool = derived(static=True, default=False)
    """Whether a bound was known to be infinite. Atoms are then points, since the reach varies."""

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, unbounded=self._has_infinite_bound())

    def explain_failure(self) -> str | None:
        return super().explain_failure() or (_NEEDS_BOUNDS if self._has_infinite_bound() else None)

    def contains(self, x: Tree) -> Array:
        x = tree.as_inexact(x)
        return jnp.all(is_between(tree.ravel(x), *self.bounds(x)))

    def argmin_atom(self, direction: Tree) -> Array:
        costs = tree.ravel(direction)
        if not self.unbounded:
            return costs < 0
        lower, upper = self.bounds(direction)
        return jnp.where(costs < 0, upper, jnp.where(costs > 0, lower, jnp.clip(0, lower, upper)))

    def expand(self, atom: Array, like: Tree) -> Tree:
        lower, upper = self.bounds(like)
        return tree.unravel(atom if self.unbounded else jnp.where(atom, upper, lower), like)

    def compress(self, vertex: Tree) -> Array:
        entries, (lower, upper) = tree.ravel(vertex), self.bounds(vertex)
        return jnp.clip(entries, lower, upper) if self.unbounded else entries > (lower + upper) / 2

    def is_open(self) -> bool | None:
        if self._has_infinite_bound() or (self.unbounded and checks.is_traced(self)):
            return True
        return None if checks.is_traced(self) else False

    def truncated(self, reach: Array) -> "Box":
        def cut(sign: int, bound: Any, other: Any) -> Array:
            dtype = jnp.result_type(bound)
            # From the other bound, if that lies on this side of 0.
            start = jnp.maximum(sign * lax.stop_gradient(jnp.asarray(other).astype(dtype)), 0)
            end = start + jnp.asarray(reach).astype(dtype)
            return jnp.where(jnp.isinf(bound), sign * end, bound)

        lower, upper = _spread(self.lower, self.upper), _spread(self.upper, self.lower)
        with jax.numpy_rank_promotion("allow"):
            return replace(
                self,
                lower=jax.tree.map(functools.partial(cut, -1), lower, upper),
                upper=jax.tree.map(functools.partial(cut, 1), upper, lower),
            )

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
        near_upper = entries >= upper * (1 - slack * jnp.sign(upper))
        near_lower = entries <= lower * (1 + slack * jnp.sign(lower))
        return tree.unravel(jnp.where(near_lower, lower, jnp.where(near_upper, upper, entries)), x)

    def project(self, y: Tree) -> Tree:
        y = tree.as_inexact(y)
        entries, (lower, upper) = tree.ravel(y), self.bounds(y)
        return tree.unravel(tree.clip(entries, lower, upper), y)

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

    def _has_infinite_bound(self) -> bool:
        known = (b for b in jax.tree.leaves((self.lower, self.upper)) if not checks.is_traced(b))
        return any(np.isinf(bound).any() for bound in known)

    def _free(self, x: Tree) -> Array:
        entries, (lower, upper) = tree.ravel(x), self.bounds(x)
        return (lower < entries) & (entries < upper)
