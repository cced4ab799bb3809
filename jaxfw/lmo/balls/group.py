"""The ball of the group lasso."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base.pytree import assign, pytree
from jaxfw._kernels import norms, segments, select, tree
from jaxfw._kernels.threshold import onto_capped_simplex
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.balls.norm_ball import NormBall
from jaxfw.lmo.inputs import as_labels, derived, require_entries


class InGroup(NamedTuple):
    """An atom: a group, and a unit vector that is zero outside it."""

    group: Array
    point: Array


@pytree
class GroupBall(NormBall):
    """{Σ ‖x_g‖₂ ≤ radius}, summed over disjoint groups g of entries, real or complex.

    `groups` has an integer label for each entry, shaped like the variable or flat. A vertex is
    zero outside one group.

    >>> fw.lmo.GroupBall([0, 0, 1], 5.0).argmin(jnp.array([3.0, -4.0, 4.5]))
    Array([-3.,  4.,  0.], dtype=float64)
    """

    groups: Any
    radius: Any = 1.0
    count: int = derived(static=True)
    shapes: tuple = derived(static=True)

    def __post_init__(self) -> None:
        groups = as_labels(self.groups, "GroupBall's groups")
        assign(self, groups=groups, count=int(groups.max()) + 1, shapes=_shapes(self.groups))
        super().__post_init__()

    def validate(self, x: Tree) -> None:
        require_entries(x, len(self.groups), "GroupBall", "labels in groups", real=False)
        if self.shapes not in (_shapes(x), _shapes(self.groups)):
            raise ValueError(
                f"GroupBall's groups have shapes {self.shapes}, and the variable {_shapes(x)}. "
                "Give the label of each entry, such as [0, 0, 1, 1], and not lists of indices."
            )

    def norm(self, vector: Array) -> Array:
        return self._lengths(vector).sum()

    def argmin_atom(self, direction: Tree) -> InGroup:
        costs = tree.ravel(direction)
        group = select.argmax(self._lengths(costs))
        best = jnp.where(self.groups == group, -costs, 0)
        return InGroup(group, norms.over(best, norms.euclidean(best)))

    def expand(self, atom: InGroup, like: Tree) -> Tree:
        # The mask keeps an atom from a solve with other groups inside this ball.
        return self.scaled(jnp.where(self.groups == atom.group, atom.point, 0), like)

    def nearest_on_sphere(self, vector: Array, radius: Array) -> Array:
        lengths = self._lengths(vector)
        shrunk = onto_capped_simplex(
            lengths - jax.lax.stop_gradient(lengths.max()), radius, 2 * radius
        )
        return norms.times(norms.over(vector, lengths[self.groups]), shrunk[self.groups])

    def _lengths(self, vector: Array) -> Array:
        size = norms.peak(vector)
        unit = norms.over(vector, size)
        are_long = vector.size > segments.SHORT * self.count
        add = segments.sums if are_long else jax.ops.segment_sum
        squares = add(jnp.real(jnp.conj(unit) * unit), self.groups, self.count)
        return size * norms.power(squares, 0.5)


def _shapes(x: Tree) -> tuple:
    return tuple(map(np.shape, jax.tree.leaves(x, is_leaf=tree.is_number_list)))
