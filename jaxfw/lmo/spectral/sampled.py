"""The nuclear-norm ball, seen only at given entries: matrix completion without the matrix."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfw._base import checks
from jaxfw._base.outcome import require_single
from jaxfw._base.pytree import assign, pytree, static
from jaxfw._kernels import matrices, sampled, select, tree
from jaxfw.lmo.base import Requirement
from jaxfw.lmo.spectral.low_rank import Factors
from jaxfw.lmo.spectral.nuclear import Pair, PairHull

_COLD_ITERATIONS = 10


@pytree
class SampledNuclearBall(PairHull):
    """{X[rows, columns] : X is of this shape, and its singular values sum to at most radius}.

    The variable is the vector of those p entries, and X is never formed: the oracle runs Lanczos
    iterations on the sparse gradient, and `Spectral` keeps X in factors. Value and gap are those
    of the same loss over `NuclearBall(radius)`. An entry may be listed more than once.

    `x0` is never the start, because entries alone do not determine a matrix. The run starts at zero
    or at the oracle's vertex for the gradient at `x0`, whichever has the lower value. An earlier
    `Solution` is a true warm start: it keeps its factors, also for another radius.

    The rank of X is at most the larger of 2p / (m + n) and 4 times the `rank` of `Spectral`.

    >>> ball = fw.lmo.SampledNuclearBall(rows=[0, 0, 1], columns=[0, 1, 0], shape=(2, 2), radius=3)
    >>> seen = jnp.array([2.0, 2**0.5, 2**0.5])
    >>> solution = fw.minimize(lambda x: jnp.sum((x - seen) ** 2), ball, jnp.zeros(3))
    >>> ball.predict(solution, [1], [1]).round(2)
    Array([1.], dtype=float64)
    """

    rows: Any
    columns: Any
    shape: tuple[int, int] = static()
    radius: Any = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.shape, tuple | list) or len(self.shape) != 2:
            raise ValueError(f"SampledNuclearBall's shape must be (m, n), got {self.shape!r}.")
        rows, columns = _as_indices(self.rows, "rows"), _as_indices(self.columns, "columns")
        if rows.ndim != 1 or rows.shape != columns.shape or rows.size == 0:
            raise ValueError(
                f"SampledNuclearBall's rows has shape {rows.shape} and columns {columns.shape}. "
                "Give two vectors of equal length, with one index for each observed entry."
            )
        shape = tuple(checks.as_size(size, "SampledNuclearBall's shape") for size in self.shape)
        assign(self, rows=rows, columns=columns, shape=shape)
        super().__post_init__()

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield Requirement(self._in_range(self.rows, self.columns), self._range_advice())

    def validate(self, x: Array) -> None:
        if not jax.tree_util.all_leaves([x]) or jnp.shape(x) != self.rows.shape:
            raise ValueError(
                f"SampledNuclearBall has {self.rows.size} entries, but the variable has "
                f"{checks.describe(x)}. The variable is the vector of those entries: "
                "use jnp.zeros(len(rows))."
            )

    def factors(self, solution: Any) -> Factors:
        """(left, values, right) of the whole matrix: `(left * values) @ right.conj().T`.

        The columns are singular vectors. Under `jit` or `vmap`, zero values pad them.
        """
        active = solution.state.active_set
        if active is None or not isinstance(active.atoms, Pair):
            raise ValueError(_NO_FACTORS)
        require_single(solution, "factors()")
        known = (active.weights[-1] == 0) | ~active.anchor.any()
        lmo, weights = solution.lmo, active.weights[:-1]
        if checks.is_traced(known, weights, lmo.radius):
            factors = lmo._factors_of(active.atoms, weights)
            return factors._replace(values=jnp.where(known, factors.values, jnp.nan))
        if not known:
            raise ValueError(_NO_FACTORS)
        used = np.flatnonzero((weights > 0) | (np.arange(len(weights)) == 0))
        factors = lmo._factors_of(*tree.take((active.atoms, weights), used))
        return factors.resized(max(int(factors.rank), 1))

    def predict(self, solution: Any, rows: ArrayLike, columns: ArrayLike) -> Array:
        """Any entries of the whole matrix; the two arrays of indices broadcast."""
        rows, columns = jnp.broadcast_arrays(
            _as_indices(rows, "rows"), _as_indices(columns, "columns")
        )
        valid = self._in_range(rows, columns)
        if not checks.is_traced(valid) and not valid.all():
            raise ValueError(f"SampledNuclearBall.predict: {self._range_advice()}")
        left, values, right = self.factors(solution)
        entries = sampled.sample(
            matrices.scale_columns(left, values), right, rows.ravel(), columns.ravel()
        )
        return jnp.where(valid, entries.reshape(rows.shape), jnp.nan)

    def matrix_shape(self, like: Array) -> tuple[int, ...]:
        return self.shape

    def expand(self, atom: Pair, like: Array) -> Array:
        radius = self.radius_for(atom.left)[None]
        return self.assemble(Factors(atom.left[:, None], radius, atom.right[:, None]), like)

    def assemble(self, factors: Factors, like: Array) -> Array:
        left = matrices.scale_columns(factors.left, factors.values)
        return sampled.sample(left, factors.right, self.rows, self.columns).astype(like.dtype)

    def compress(self, vertex: Array) -> Pair:
        """From one column, exact least squares spread u and v along the observed entries."""
        entries, _ = matrices.normalised(matrices.widen(vertex))
        counts = jnp.ones_like(jnp.real(entries))

        def fit(times: Any, other: Array) -> Array:
            weight = times(counts, jnp.abs(other) ** 2).astype(other.dtype)
            return tree.divide(times(entries, other), weight)

        def spread(carry: tuple) -> tuple:
            _, right, _, rounds = carry
            left = fit(self.times, right)
            new = fit(self.adjoint_times, left)
            return left, new, jnp.any((new != 0) & (right == 0)), rounds + 1

        first = jnp.asarray(self.columns)[select.argmax(jnp.abs(entries))]
        left, right = (jnp.zeros(size, entries.dtype) for size in self.shape)
        left, right, _, _ = lax.while_loop(
            lambda carry: carry[2] & (carry[3] < min(self.shape)),
            spread,
            (left, right.at[first].set(1), jnp.array(True), 0),
        )
        return Pair(*(jnp.where(entries.any(), matrices.unit(side), 0) for side in (left, right)))

    def project_near(self, x: Array, factors: Factors, shift: Array, guess: Array) -> Factors:
        def sharpen(_: Array, guess: Array) -> Array:
            return matrices.orthonormal(self.adjoint_times(shift, self.times(shift, guess)))

        # At zero nothing is warm, and one iteration would return mostly sampling noise.
        guess = lax.fori_loop(0, jnp.where(factors.rank == 0, _COLD_ITERATIONS, 0), sharpen, guess)
        left, values, right = self._within_span(
            factors.times(guess) - self.times(shift, guess),
            lambda basis: factors.adjoint_times(basis) - self.adjoint_times(shift, basis),
        )

        def projected(kept: Array) -> Factors:
            return self._feasible(left, jnp.where(kept, values, 0), right)

        # Sampling noise would fill spare columns with spikes, whose curvature forbids long steps.
        # So the rank grows only by directions that rival the move at the present rank, and lead.
        old = factors.values > 0
        new = jnp.where(old, 0, self._feasible(left, values, right).values)
        move = jnp.sqrt(projected(old).squared_distance(factors))
        return projected(old | (new >= jnp.maximum(0.5 * move, 0.8 * new.max())))

    def times(self, direction: Array, block: Array) -> Array:
        return sampled.times(direction, self.rows, self.columns, block, self.shape[0])

    def adjoint_times(self, direction: Array, block: Array) -> Array:
        return sampled.times(jnp.conj(direction), self.columns, self.rows, block, self.shape[1])

    def _factorised_atom(self, direction: Array) -> Pair:
        matrix = jnp.zeros(self.shape, direction.dtype).at[self.rows, self.columns].add(direction)
        return super()._factorised_atom(matrix)

    def _in_range(self, rows: Array, columns: Array) -> Array:
        return (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])

    def _range_advice(self) -> str:
        return f"an index lies outside the shape {self.shape}. Count rows and columns from 0."


_NO_FACTORS = (
    "This solution does not hold the factors of its matrix. Solve over a SampledNuclearBall with "
    "method=None, or with an active-set method whose capacity does not fill."
)


def _as_indices(indices: Any, name: str) -> Array:
    array = indices if isinstance(indices, Array) else checks.as_array(indices)
    if array.size and not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"SampledNuclearBall's {name} must be integers, got {array.dtype}.")
    # What does not fit in 32 bits must stay out of range.
    most = min(jnp.iinfo(array.dtype).max, 2**31 - 1) if array.size else 0
    return jnp.asarray(array.clip(-1 if array.dtype.kind == "i" else 0, most).astype(jnp.int32))
