"""The convex hull of a list of points."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree
from jaxfw._base.status import Status
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import CompactOracle, Requirement


@pytree
class ConvexHull(CompactOracle):
    """conv{p₁, …, pₘ}. `points` is shaped like the variable with a leading axis of length m.

    For a vector that is a matrix with one point in each row; for a pytree, each leaf has the axis.
    An atom is the index of a point.

    >>> fw.lmo.ConvexHull([[0, 0], [1, 0], [0, 2]]).argmin(jnp.array([-1.0, -1.0]))
    Array([0., 2.], dtype=float64)
    """

    points: Any

    def __post_init__(self) -> None:
        def as_points(leaf: Any) -> Any:
            if np.iscomplexobj(leaf):
                return leaf if isinstance(leaf, jax.Array) else checks.as_array(leaf)
            return checks.as_numbers(leaf, "ConvexHull's points")

        assign(self, points=jax.tree.map(as_points, self.points, is_leaf=tree.is_number_list))
        counts = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(self.points)}
        if len(counts) != 1 or counts & {(), (0,)}:
            raise ValueError(
                f"ConvexHull's points have {checks.describe(self.points)}. "
                "Stack one or more points along the first axis of every leaf."
            )
        super().__post_init__()

    def requirements(self) -> Iterator[Requirement]:
        for leaf in jax.tree.leaves(self.points):
            message = "a point is infinite or NaN. Give finite points."
            yield Requirement((abs(leaf) < np.inf).all(), message, Status.ORACLE_FAILED)

    def validate(self, x: Tree) -> None:
        one = jax.eval_shape(lambda points: tree.take(points, 0), self.points)
        checks.require_like(one, x, "Each of ConvexHull's points (stacked along the first axis)")
        if jnp.iscomplexobj(tree.ravel(tree.zeros_like(one))) and not jnp.iscomplexobj(
            tree.ravel(x)
        ):
            raise TypeError("ConvexHull's points are complex. Use a complex x0.")

    def argmin_atom(self, direction: Tree) -> Array:
        return select.argmin(self._costs(direction))

    def best_atoms(self, direction: Tree, count: int) -> Array:
        costs = self._costs(direction)
        return select.largest(-costs, min(count, len(costs)))

    def expand(self, atom: Array, like: Tree) -> Tree:
        return tree.take(tree.cast(self.points, like), atom)

    def compress(self, vertex: Tree) -> Array:
        points = tree.cast(self.points, vertex)
        return select.argmin(jax.vmap(lambda point: tree.max_abs(tree.sub(point, vertex)))(points))

    def _costs(self, direction: Tree) -> Array:
        def products(points: Array, leaf: Array) -> Array:
            return tree.matmul(points.reshape(len(points), -1), jnp.conj(leaf).ravel()).real

        points = tree.cast(self.points, direction)
        return tree.total(jax.tree.leaves(jax.tree.map(products, points, direction)))
