"""Hulls of rank-one matrices, whose oracle is a leading eigenvector."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import lanczos, matrices, tree
from jaxfw._kernels.control import when
from jaxfw._kernels.matrices import adjoint
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import FullRank, supports
from jaxfw.lmo.base import Answer, CompactOracle, HasRadius
from jaxfw.lmo.spectral.low_rank import Factors

_DENSE_SIZE = 64  # up to here a factorisation is as fast as Lanczos
_SHARE_LEFT = 0.05  # of the gap, that a search may leave unfound when it stops early
_PATIENCE = 30  # restarts


class Eigenproblem(NamedTuple):
    """The oracle's task for one direction, as the leading eigenpair of a Hermitian operator."""

    apply: Callable[[Array], Array]
    gain: Callable[[Array], Array]
    """−⟨direction, vertex⟩ at radius one, from the eigenvalue. It never decreases."""
    atom: Callable[[Array, Array], Tree]
    """From the eigenvalue and the eigenvector."""


class Warm(NamedTuple):
    """The memory of a search."""

    vectors: Array
    searches: Array


class RankOneHull(HasRadius, CompactOracle):
    """The search that the nuclear ball and the spectraplexes share."""

    hermitian: ClassVar[bool] = False
    spends_all: ClassVar[bool] = False

    def matrix_shape(self, like: Array) -> tuple[int, ...]:
        return like.shape

    def _eigenproblem(self, direction: Array) -> Eigenproblem:
        raise NotImplementedError

    def _factorised_atom(self, direction: Array) -> Tree:
        raise NotImplementedError

    def _least_score(self, matrix: Array) -> Array:
        """The minimum of a small direction at radius one."""
        raise NotImplementedError

    def times(self, direction: Array, block: Array) -> Array:
        return tree.matmul(direction, block)

    def adjoint_times(self, direction: Array, block: Array) -> Array:
        return matrices.adjoint_times(direction, block)

    def _within_span(self, columns: Array, adjoint_times: Callable[..., Array]) -> Factors:
        """The part of a matrix, known by its adjoint, whose left vectors lie in this span."""
        basis = matrices.orthonormal(columns)
        right, values, mixes = matrices.svd(adjoint_times(basis))
        return Factors(tree.matmul(basis, mixes), values, right)

    def argmin_atom(self, direction: Array) -> Tree:
        enough = jnp.array(jnp.inf, tree.real_dtype(direction))
        return self.search(direction, self.init_memory(direction), direction, enough).atom

    def init_memory(self, like: Array) -> Warm | None:
        shape = self.matrix_shape(like)
        if min(shape) <= _DENSE_SIZE:
            return None
        vectors = jnp.eye(shape[1], lanczos.KEPT, dtype=matrices.working_dtype(like))
        return Warm(vectors, jnp.zeros((), jnp.int32))

    def search(self, direction: Array, memory: Warm | None, x: Array, enough: Array) -> Answer:
        real = tree.real_dtype(direction)
        direction, x = (matrices.widen(lax.stop_gradient(a)) for a in (direction, x))
        if memory is None:
            return Answer(self._factorised_atom(direction))
        problem = self._eigenproblem(direction)
        radius, level = lax.stop_gradient(self.radius_for(x)), tree.vdot(direction, x)

        def gap(ritz: lanczos.Ritz) -> Array:
            return level + radius * problem.gain(ritz.value)

        def error(ritz: lanczos.Ritz) -> Array:
            unfound = problem.gain(ritz.value + ritz.residual) - problem.gain(ritz.value)
            return radius * jnp.maximum(unfound, 0)

        def shows_enough(ritz: lanczos.Ritz) -> Array:
            return gap(ritz) > jnp.asarray(enough).astype(level.dtype)

        def suffices(ritz: lanczos.Ritz) -> Array:
            # A cluster wider than the basis, as at an optimum of high rank, resolves very slowly.
            stuck = (ritz.restarts > _PATIENCE) & jnp.isfinite(enough)
            return (shows_enough(ritz) | stuck) & (error(ritz) <= _SHARE_LEFT * gap(ritz))

        # A dense direction is factorised once Lanczos has cost about as much.
        dense = supports(self, FullRank)
        limit = 2 * _PATIENCE + min(direction.shape) // 16 if dense else lanczos.MAX_RESTARTS
        ritz = lanczos.leading(problem.apply, *memory, suffices, limit)
        found = problem.atom(ritz.value, matrices.unit(ritz.vectors[:, 0])), error(ritz)
        exact = ritz.converged | ~suffices(ritz)
        if dense:
            unresolved, no_error = exact & ~ritz.converged, jnp.zeros_like(level)
            found = when(unresolved, lambda _: (self._factorised_atom(direction), no_error), found)
        vectors = matrices.with_width(matrices.finite(ritz.vectors), memory.vectors.shape[1])
        return Answer(found[0], Warm(vectors, memory.searches + 1), exact, found[1].astype(real))

    def expand(self, atom: Tree, like: Array) -> Array:
        left, right = self.sides(atom)
        vertex = tree.scale(self.radius_for(left), left)[:, None] * jnp.conj(right)[None, :]
        return vertex.astype(like.dtype)

    def scores(self, atoms: Tree, direction: Array) -> Array:
        left, right = self.sides(atoms)
        products = jnp.conj(left.T) * self.times(matrices.widen(direction), right.T)
        scores = self.radius_for(left) * jnp.real(products).sum(0)
        return scores.astype(tree.real_dtype(direction))

    def combine(self, atoms: Tree, weights: Array, like: Array) -> Array:
        left, right = self.sides(atoms)
        weights = self.radius_for(left) * weights.astype(tree.real_dtype(left))
        return self.assemble(Factors(left.T, weights, right.T), like)

    def assemble(self, factors: Factors, like: Array) -> Array:
        return matrices.outer_sum(*factors).astype(like.dtype)

    def least_within(self, direction: Array, factors: Factors) -> Array:
        core = tree.matmul(adjoint(factors.left), self.times(direction, factors.right))
        return self.radius_for(core) * self._least_score(core)

    def remember(self, memory: Warm | None, factors: Factors) -> Warm | None:
        return memory and memory._replace(vectors=factors.resized(lanczos.KEPT).right)

    def _feasible(self, left: Array, values: Array, right: Array) -> Factors:
        """The nearest point of the region with these vectors."""
        radius, lead = self.radius_for(values), values[0]
        # The values are in order, so the shift that spends the radius is the largest partial one.
        # Measured from the first, large values cannot swamp the radius.
        counts = jnp.arange(1, len(values) + 1, dtype=values.dtype)
        sums = tree.matmul(jnp.tri(len(values), dtype=values.dtype), values - lead)
        shared = values - lead - jnp.max((sums - radius) / counts)
        values = shared if self.spends_all else jnp.minimum(shared, values)
        return Factors(left, jnp.maximum(values, 0), right)

    def limits(self, x: Array) -> tuple[Array, Array]:
        # The total implies a cap, which must not pass for a second constraint.
        return self.radius_for(x), 2 * self.radius_for(x)

    def sides(self, atom: Tree) -> tuple[Array, Array]:
        """u and v of the vertex radius · uvᴴ."""
        raise NotImplementedError
