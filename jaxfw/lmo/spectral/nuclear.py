"""The nuclear-norm ball."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree
from jaxfw._kernels import matrices, select, tree
from jaxfw._kernels.control import when
from jaxfw.lmo.base import feasibility_slack
from jaxfw.lmo.spectral.low_rank import Factors
from jaxfw.lmo.spectral.rank_one import Eigenproblem, RankOneHull
from jaxfw.lmo.spectral.region import NARROW_SKETCH, SKETCHED_SIZE, MatrixRegion

_SKETCH_SHARE = 8  # the second sketch has this many times fewer columns


class Pair(NamedTuple):
    """An atom: two unit vectors, for the vertex radius · left · rightᴴ."""

    left: Array
    right: Array


class PairHull(RankOneHull):
    """The hull of the matrices radius · uvᴴ, which needs only products with a direction."""

    def sides(self, atom: Pair) -> Pair:
        return atom

    def _factors_of(self, atoms: Pair, weights: Array) -> Factors:
        """Those of a weighted sum of vertices."""
        left, right = (side.T for side in atoms)
        return Factors.of_sum(left, self.radius_for(left) * matrices.widen(weights), right)

    def _least_score(self, matrix: Array) -> Array:
        return -jnp.linalg.svd(matrices.finite(matrix), compute_uv=False)[0]

    def _factorised_atom(self, direction: Array) -> Pair:
        left, _, right = matrices.svd(direction)
        return Pair(-left[:, 0], right[:, 0])

    def _eigenproblem(self, direction: Array) -> Eigenproblem:
        scale = tree.max_abs(direction)
        shrink = functools.partial(tree.scale, tree.divide(1, scale))

        def gram_times(block: Array) -> Array:
            return shrink(self.adjoint_times(direction, shrink(self.times(direction, block))))

        return Eigenproblem(
            apply=gram_times,
            gain=lambda value: scale * jnp.sqrt(jnp.maximum(value, 0)),
            atom=lambda _, v: Pair(matrices.unit(-self.times(direction, v)), v),
        )


@pytree
class NuclearBall(PairHull, MatrixRegion):
    """{X : the singular values of X sum to at most radius}, for real or complex m × n matrices.

    A vertex is −radius · uvᴴ for the leading singular vectors of the direction, and is stored as
    those m + n numbers. Large matrices are never factorised: the oracle runs Lanczos iterations.

    >>> fw.lmo.NuclearBall(2.0).argmin(jnp.diag(jnp.array([3.0, 1.0]))) + 0.0
    Array([[-2.,  0.],
           [ 0.,  0.]], dtype=float64)
    """

    radius: Any = 1.0

    def contains(self, x: Array) -> Array:
        x = self._matrix(x)
        scaled, scale = matrices.normalised(matrices.widen(x))
        lengths = jnp.linalg.norm(scaled, axis=1)
        size, side = tree.norm(lengths), min(x.shape)
        # Each singular value has the rounding of the largest, also those that should be zero.
        rounding = side * tree.epsilon(scaled) * scale * size
        allowed = self.radius_for(scaled) * (1 + feasibility_slack(x)) + rounding
        # The nuclear norm lies between the 2-norm and the 1-norm of the rows' lengths.
        inside, possible = scale * lengths.sum() <= allowed, scale * size <= allowed

        def is_within(bound: Callable[[Array], Array], _: Array) -> Array:
            return scale * bound(scaled) <= allowed

        widths = (NARROW_SKETCH, side // _SKETCH_SHARE) if side > SKETCHED_SIZE else ()
        sketches: list[Callable] = [functools.partial(_sketched_norm, width=w) for w in widths]
        for bound in [*sketches, _norm]:
            inside = when(possible & ~inside, functools.partial(is_within, bound), inside)
        return tree.all_finite(x) & inside

    def compress(self, vertex: Array) -> Pair:
        vertex, _ = matrices.normalised(matrices.widen(vertex))
        right = matrices.unit(jnp.conj(vertex[select.argmax(jnp.abs(vertex).max(1))]))
        return Pair(matrices.unit(tree.matmul(vertex, right)), right)

    def project_fully(self, y: Array) -> Factors:
        return self._feasible(*matrices.svd(y))

    def project_near(self, x: Array, factors: Factors, shift: Array, guess: Array) -> Factors:
        target = x - shift
        adjoint_times = functools.partial(self.adjoint_times, target)
        return self._feasible(*self._within_span(self.times(target, guess), adjoint_times))


def _norm(x: Array) -> Array:
    return jnp.linalg.svd(x, compute_uv=False).sum()


def _sketched_norm(x: Array, width: int) -> Array:
    """An upper bound on the nuclear norm from a few products. It is tight if x has low rank."""
    basis = matrices.sketched_range(x, width)
    core = tree.matmul(matrices.adjoint(basis), x)
    return _norm(core) + min(x.shape) ** 0.5 * tree.norm(x - tree.matmul(basis, core))
