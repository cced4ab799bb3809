"""A problem as the derivative rule sees it: closures on one vector of real numbers."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import pytree, replace, static
from jaxfw._core.objective import HostObjective
from jaxfw._core.problem import Problem
from jaxfw._core.projection import takes_metric
from jaxfw._core.state import State
from jaxfw._kernels import matrices, norms, tree
from jaxfw._kernels.tree import Tree
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw._solve.derivatives.closures import Closure
from jaxfw.lmo.abilities import InFace, Projection, supports
from jaxfw.lmo.base import CompactOracle, HasRadius, name_of
from jaxfw.lmo.composed.product import Product
from jaxfw.lmo.spectral.rank_one import RankOneHull


@pytree
class Block:
    """One factor of the region. It owns the next `size` entries of the vector."""

    oracle: Closure
    """`project` if the region has it, else `argmin`."""
    in_face: Closure | None
    """`argmin_in_face`, if the region has that and no `project`."""
    radius: Any
    """None unless the region's only number scales it. Radii of lines come entry by entry."""
    unit_vertex: Closure | None
    """The latest vertex at radius one, if there is a radius."""
    projects: bool = static()
    size: int = static()
    name: str = static()


@pytree
class VectorProblem:
    value: Closure
    gradient: Closure
    vertex: Closure
    blocks: list[Block]
    hull: RankOneHull | None
    """The region, if its solutions tend to have low rank."""
    tolerance: Array
    metric_step: Closure | None
    """(x, g, weights) to the oracle's step in that metric; None if it takes none."""
    metric_tangent: Closure | None
    """(x, weights, force) to the move within the face of x."""
    on_host: bool = static()

    @classmethod
    def of(cls, problem: Problem, state: State, hoist: bool) -> "VectorProblem":
        """Nothing is traced here unless tracers that the functions close over must be hoisted."""
        like = tree.shapes(state.x)

        def closure(function: Any, first: Any, like: Tree, arity: int = 1) -> Closure:
            def on_vectors(first: Any, *vectors: Array) -> Array:
                result = function(first, *(from_vector(vector, like) for vector in vectors))
                return as_vector(result).astype(dtype)

            result = Closure.of(on_vectors, first)
            vector = jax.ShapeDtypeStruct((tree.dimension(like),), dtype)
            return result.hoisted(*[vector] * arity) if hoist else result

        def vertex(lmo: Any, atom: Tree, like: Tree) -> Closure:
            def expand(pair: tuple) -> Tree:
                return pair[0].expand(pair[1], tree.zeros_like(like))

            return closure(expand, (lmo, atom), like, arity=0)

        def blocks(lmo: Any, atom: Tree, like: Tree) -> Iterator[Block]:
            if isinstance(lmo, Product):
                for factor in zip(lmo.parts, atom, lmo.split(like), strict=True):
                    yield from blocks(*factor)
                return
            projects, scales = supports(lmo, Projection), _only_scales(lmo)
            has_faces = supports(lmo, InFace) and not projects
            yield Block(
                closure(_project if projects else _argmin, lmo, like),
                closure(_argmin_in_face, lmo, like, arity=2) if has_faces else None,
                _radii(lmo, like) if scales else None,
                vertex(replace(lmo, radius=1.0), atom, like) if scales else None,
                projects,
                tree.dimension(like),
                name_of(lmo),
            )

        region, in_metric = problem.region(state.x), takes_metric(problem.lmo, like)
        dtype = matrices.working_dtype(state.value)
        objective = replace(problem.objective, domain=None)
        return cls(
            closure(lambda f, x: f.value(x), objective, like),
            closure(lambda f, x: f.value_and_grad(x)[1], objective, like),
            vertex(region, state.atom, like),
            list(blocks(region, state.atom, like)),
            problem.lmo if isinstance(problem.lmo, RankOneHull) else None,
            lax.stop_gradient(problem.tolerance(state)),
            closure(_metric_step, problem.lmo, like, arity=3) if in_metric else None,
            closure(_metric_tangent, problem.lmo, like, arity=3) if in_metric else None,
            isinstance(objective.fun, HostObjective),
        )

    def split(self, vector: Array) -> list[Array]:
        return list(lax.split(vector, [block.size for block in self.blocks]))


def _project(lmo: Any, y: Tree) -> Tree:
    return lmo.project(y)


def _metric_step(lmo: Any, x: Tree, direction: Tree, weights: Tree) -> Tree:
    return lmo.metric_step(x, direction, weights)[0]


def _metric_tangent(lmo: Any, x: Tree, weights: Tree, force: Tree) -> Tree:
    return lmo.metric_tangent(x, weights)(force)


def _argmin(lmo: Any, direction: Tree) -> Tree:
    return tree.cast(lmo.argmin(direction), direction)


def _argmin_in_face(lmo: Any, direction: Tree, x: Tree) -> Tree:
    return tree.cast(lmo.argmin_in_face(direction, x), direction)


def _radii(lmo: Any, like: Tree) -> Any:
    if jnp.ndim(lmo.radius) == 0:
        return lmo.radius
    # Both parts of a complex entry have the radius of its line.
    ones = from_vector(jnp.ones(tree.dimension(like), tree.real_dtype(like)), like)
    return as_vector(lmo.from_rows(norms.times(lmo.rows(ones), lmo.radius_for(ones)), ones))


def _only_scales(lmo: Any) -> bool:
    if not (isinstance(lmo, HasRadius) and isinstance(lmo, CompactOracle)):
        return False
    alone = [leaf is lmo.radius for leaf in jax.tree.leaves(lmo)] == [True]
    return alone or isinstance(lmo, RankOneHull)
