"""Between factored matrices and convex combinations of rank-one vertices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.pytree import replace
from jaxfw._base.status import Status, flag
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._core.warm_start import encoding_of
from jaxfw._kernels import matrices, tree
from jaxfw.lmo.spectral.low_rank import Factors
from jaxfw.lmo.spectral.nuclear import Pair


def zero(lmo: Any, like: Array, width: int) -> Factors:
    dtype = matrices.working_dtype(like)
    left, right = (jnp.zeros((size, width), dtype) for size in lmo.matrix_shape(like))
    return Factors(left, jnp.zeros(width, jnp.finfo(dtype).dtype), right)


def start(problem: Problem, state: State, width: int) -> tuple[State, Factors]:
    """Where x does not tell the matrix: go to a warm start's atoms, a vertex x, or zero."""
    lmo, earlier = problem.lmo, state.active_set
    if earlier is None or earlier.encoding not in (None, encoding_of(lmo)):
        earlier = ActiveSet.from_vertices(np.ones(1), state.x[None])
        # A vertex spends the whole radius on one noisy direction, which takes long to undo.
        better = problem.objective.evaluate(jnp.zeros_like(state.x))[0] < state.value
        earlier = replace(earlier, weights=jnp.where(better, 0, earlier.weights))
        state = state.replace(gradient_calls=state.gradient_calls + 1)
    atoms = earlier.atoms if earlier.encoding else lax.map(lmo.compress, earlier.atoms)
    left, right = (side.T.astype(matrices.working_dtype(state.x)) for side in lmo.sides(atoms))
    weights = lmo.radius_for(left) * earlier.weights[:-1].astype(tree.real_dtype(left))
    factors = Factors.of_sum(left, weights, right).resized(width)
    state, finite = problem.jump(state, lmo.assemble(factors, state.x))
    state = state.replace(status=flag(state.status, ~finite, Status.NON_FINITE))
    return state.replace(active_set=active_set(lmo, factors, state)), factors


def active_set(lmo: Any, factors: Factors, state: State) -> ActiveSet:
    """The factors as atoms, with the radius that they leave unspent on the origin."""
    weights = tree.divide(factors.values, lmo.radius_for(factors.values))
    unspent = 1 - weights.sum()
    weights = jnp.append(weights, jnp.where(unspent > 16 * tree.epsilon(weights), unspent, 0))
    atoms, origin = Pair(factors.left.T, factors.right.T), jnp.zeros_like(state.x)
    return ActiveSet(
        weights.astype(state.value.dtype), atoms, origin, jnp.int32(0), encoding_of(lmo)
    )


def decomposition(lmo: Any, x: Array) -> tuple[Array, Array]:
    """On the host: the vertices of a dense x, and last the origin if it has weight."""
    left, values, right = lmo.project_fully(matrices.widen(x))
    radius, noise = lmo.radius_for(values), 4 * len(values) * tree.epsilon(values)
    weights = np.asarray(tree.divide(values, radius))
    weights = weights[weights > noise * weights[0]]
    if len(weights) * x.nbytes > checks.MEMORY_LIMIT:
        raise ValueError(
            f"x has rank {len(weights)}, and that many dense vertices would take "
            f"{len(weights) * x.nbytes / 2**30:.1f} GiB. Take their factors from jnp.linalg.svd(x)."
        )
    sides = (side.T[: len(weights), :, None] for side in (left, right))
    vertices = jax.vmap(lambda u, v: lmo.assemble(Factors(u, radius[None], v), x))(*sides)
    if (unspent := 1 - weights.sum()) > noise:
        weights = np.append(weights, unspent)
        vertices = jnp.concatenate([vertices, jnp.zeros_like(x)[None]])
    return jnp.asarray(weights / weights.sum(), tree.real_dtype(x)), vertices
