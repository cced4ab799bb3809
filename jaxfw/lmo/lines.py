"""Regions that hold for the whole variable or, with `axis`, for each line along that axis."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import Packed, assign, replace
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import Stack
from jaxfw.lmo.base import HasRadius
from jaxfw.lmo.inputs import only_if

_MAX_AXES = 64  # of an array in NumPy


class Lines(HasRadius):
    """Arranges the variable in rows, each with a region of its own. Without `axis` there is one."""

    axis: int | None = None

    def __post_init__(self) -> None:
        if self.axis is not None:
            name = f"{type(self).__name__}'s axis"
            assign(self, axis=checks.as_size(self.axis, name, least=-_MAX_AXES))
        super().__post_init__()

    def _as_radius(self, name: str) -> Any:
        if self.axis is None:
            return super()._as_radius(name)
        return checks.as_numbers(self.radius, name)

    def validate(self, x: Tree) -> None:
        if self.axis is not None:
            self._shape_of_lines(x)

    def rows(self, x: Tree) -> Array:
        if self.axis is None:
            return tree.ravel(x)[None]
        self._shape_of_lines(x)
        return jnp.moveaxis(x, self.axis, -1).reshape(-1, x.shape[self.axis])

    def from_rows(self, rows: Array, like: Tree) -> Tree:
        if self.axis is None:
            return tree.unravel(rows[0], like)
        return jnp.moveaxis(rows.reshape(*self._shape_of_lines(like), -1), -1, self.axis)

    def radius_for(self, x: Tree) -> Array:
        """The radius in the variable's precision: one number, or a column with one for each row."""
        radius = super().radius_for(x)
        return radius.reshape(-1, 1) if radius.ndim else radius

    @property
    def _has_lines(self) -> bool:
        return self.axis is not None

    @only_if("_has_lines")
    def blocks(self, like: Tree) -> Stack:
        """Each line along `axis` is one block."""
        size = len(self.rows(like))
        stack = Stack.of_copies(replace(self, axis=None, radius=1.0), size)
        radii = jnp.broadcast_to(jnp.ravel(self.radius), size)
        return Stack(Packed.of(replace(stack.oracles.unpack(), radius=radii)), size)

    def to_blocks(self, x: Tree) -> list[Tree]:
        return [self.rows(x)]

    def from_blocks(self, stacks: list[Tree], like: Tree) -> Tree:
        return self.from_rows(stacks[0], like)

    def _each_line(self, method: Callable[[Any, Array], Array], x: Array) -> Array:
        """`method(region of a line, line)`, stacked."""
        rows = self.rows(x)
        return jax.vmap(lambda radius, row: method(replace(self, axis=None, radius=radius), row))(
            self._radii(rows), rows
        )

    def _radii(self, rows: Array) -> Array:
        return jnp.broadcast_to(self.radius_for(rows).ravel(), len(rows))

    def _shape_of_lines(self, x: Tree) -> tuple[int, ...]:
        """The shape of `x.sum(axis)`, or an error if the variable does not fit the region."""
        if self.axis is None:
            return ()
        name = f"{type(self).__name__}(axis={self.axis})"
        if not jax.tree_util.all_leaves([x]) or not -x.ndim <= self.axis < x.ndim:
            raise ValueError(
                f"{name} needs one array with that axis, but the variable has "
                f"{checks.describe(x)}. Change axis, or use fw.lmo.Product."
            )
        before, after = x.shape[: self.axis], x.shape[self.axis :][1:]
        if jnp.shape(self.radius) not in ((), before + after, (*before, 1, *after)):
            raise ValueError(
                f"{name} has a radius of shape {jnp.shape(self.radius)}, but the variable has "
                f"shape {x.shape}. Give one number, or one for each line: shape {before + after}."
            )
        return before + after
