"""The arguments of `scipy.optimize.linprog`, as pytrees."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import pytree, replace, static
from jaxfw._kernels import tree
from jaxfw.lmo.base import face_slack, feasibility_slack
from jaxfw.lmo.inputs import as_integers
from jaxfw.lmo.linear.rows import row_slack


@pytree
class Sparse:
    """A matrix by its stored entries."""

    values: Any
    rows: Any
    columns: Any
    shape: tuple[int, int] = static()


class Remainders(NamedTuple):
    """What a cast to float32 takes from the data. A model with integers cannot spare it."""

    matrices: Any
    sides: Any


class LinearSystem:
    """The constraints as one list: low ≤ (A_ub x, A_eq x, x) ≤ high."""

    A_ub: Any
    b_ub: Any
    A_eq: Any
    b_eq: Any
    bounds: Any
    integrality: Any

    def _values(self, x: Array) -> Array:
        return values((self.A_ub, self.A_eq), x)

    def _limits(self, x: Array) -> tuple[Array, Array]:
        """In the precision of the data, which may be finer than that of x."""
        b_ub, b_eq = (np.zeros(0) if b is None else b for b in (self.b_ub, self.b_eq))
        given = [b for b in (self.b_ub, self.b_eq) if b is not None] or [self.bounds]
        dtype = min((jnp.asarray(b).dtype for b in given), key=lambda dtype: dtype.itemsize)
        b_ub, b_eq, bounds = (jnp.asarray(b).astype(dtype) for b in (b_ub, b_eq, self.bounds))
        lower, upper = jnp.broadcast_to(bounds, (x.size, 2)).T
        low = jnp.concatenate([jnp.full_like(b_ub, -jnp.inf), b_eq, lower])
        return low, jnp.concatenate([b_ub, b_eq, upper])

    def _room(self, x: Array) -> tuple[Array, Array]:
        values, (low, high) = self._values(x), self._limits(x)
        return values - low.astype(x.dtype), high.astype(x.dtype) - values

    def _sizes(self, x: Array) -> Array:
        """The sum of the magnitudes that make up each value."""
        A_ub, A_eq = jax.tree.map(abs, (self.A_ub, self.A_eq))
        return replace(self, A_ub=A_ub, A_eq=A_eq)._values(jnp.abs(x))

    def _slack(self, x: Array) -> Array:
        """The rounding in each value, by its own terms at x."""
        low, high = self._limits(x)
        lower, upper = (side[-x.size :].astype(x.dtype) for side in (low, high))
        of_rows = self._sizes(rounding_of(x, lower, upper, low.dtype))[: -x.size]
        return jnp.concatenate([of_rows, 4 * face_slack(x) * jnp.abs(x)])

    def _remainders(self) -> Remainders | None:
        """None unless the data are float64 and JAX will round them."""
        matrices = [getattr(A, "values", A) for A in (self.A_ub, self.A_eq)]
        sides = [b for b in (self.b_ub, self.b_eq) if b is not None]
        data = jax.tree.leaves((matrices, sides))
        fine = all(isinstance(a, np.ndarray) and a.dtype == np.float64 for a in data)
        if not data or not fine or jax.dtypes.canonicalize_dtype(float) == np.float64:
            return None

        def lost(numbers: np.ndarray) -> np.ndarray:
            finite = np.where(np.abs(numbers) <= np.finfo(np.float32).max, numbers, 0)
            return finite - finite.astype(np.float32)

        return jax.tree.map(lost, Remainders(matrices, np.concatenate(sides)))

    def _widths(self) -> dict[str, int]:
        """The number of variables, by each argument that tells."""
        matrices = {"A_ub": self.A_ub, "A_eq": self.A_eq}
        vectors = {"bounds": self.bounds, "integrality": self.integrality}
        widths = {name: A.shape[1] for name, A in matrices.items() if A is not None}
        return widths | {
            name: len(v) for name, v in vectors.items() if v is not None and len(v) > 1
        }


def rounding_of(x: Any, lower: Any, upper: Any, data_dtype: Any) -> Any:
    """How far rounding may have moved each entry of a combination of vertices; NumPy or JAX."""
    xp = jnp if isinstance(x, Array) else np
    # Vertices of both signs cancel in x, and their rounding stays. Wide bounds do not excuse more
    # than an entry of size one would.
    reach = xp.maximum(xp.minimum(-lower, upper), 0)
    reach = xp.where(reach < np.inf, reach, abs(x).max())
    cancelled = xp.minimum(face_slack(x) * reach, feasibility_slack(x))
    return max(row_slack(x.dtype), row_slack(data_dtype)) * abs(x) + cancelled


def times(matrix: Any, vector: Array) -> Array:
    """In the vector's precision. A missing matrix has no rows."""
    if matrix is None:
        return vector[:0]
    if not isinstance(matrix, Sparse):
        return tree.matmul(jnp.asarray(matrix).astype(vector.dtype), vector)
    products = jnp.asarray(matrix.values).astype(vector.dtype) * vector[matrix.columns]
    return jax.ops.segment_sum(products, matrix.rows, matrix.shape[0])


def dense(matrix: Any, dtype: Any) -> Array:
    if not isinstance(matrix, Sparse):
        return jnp.asarray(matrix).astype(dtype)
    entries = jnp.asarray(matrix.values).astype(dtype)
    return jnp.zeros(matrix.shape, dtype).at[matrix.rows, matrix.columns].add(entries)


def stacked(matrices: Any, n: int, remainders: Remainders | None = None) -> scipy.sparse.csr_array:
    """On the host: one matrix in float64."""

    def restored(matrix: Any, remainder: Any) -> scipy.sparse.csr_array:
        if matrix is None:
            return scipy.sparse.csr_array((0, n))
        given = np.asarray(getattr(matrix, "values", matrix))
        was_cast = remainder is not None and given.dtype == np.float32
        values = given.astype(float) + (remainder if was_cast else 0)
        if isinstance(matrix, Sparse):
            return scipy.sparse.csr_array((values, (matrix.rows, matrix.columns)), matrix.shape)
        return scipy.sparse.csr_array(values)

    lost = (None, None) if remainders is None else remainders.matrices
    return scipy.sparse.vstack(list(map(restored, matrices, lost)), "csr")


def as_rows(matrix: Any, sides: Any, kind: str) -> tuple[Any, Any]:
    """A matrix and its right-hand sides; both None if there are no rows."""
    if matrix is None and sides is None:
        return None, None
    if matrix is None or sides is None:
        raise ValueError(f"Polytope got only one of A_{kind} and b_{kind}. Give both or neither.")
    if scipy.sparse.issparse(matrix):
        stored = scipy.sparse.csr_array(matrix).tocoo()
        values = checks.as_numbers(stored.data, f"Polytope's A_{kind}")
        rows, columns = (index.astype(np.int32) for index in (stored.row, stored.col))
        matrix = Sparse(values, rows, columns, stored.shape)
    else:
        matrix = checks.as_numbers(matrix, f"Polytope's A_{kind}")
    sides = checks.as_numbers(sides, f"Polytope's b_{kind}")
    sides = np.ravel(sides) if isinstance(sides, float) else sides.ravel()
    shape: tuple[int, ...] = getattr(matrix, "shape", ())
    if len(shape) != 2 or shape[0] != len(sides):
        raise ValueError(
            f"Polytope has A_{kind} of shape {shape} and {len(sides)} entries in b_{kind}. "
            "Give a matrix with one row for each entry."
        )
    return (matrix, sides) if len(sides) else (None, None)


def values(matrices: tuple, x: Array) -> Array:
    """What the constraints bound: the product with each matrix, and x itself."""
    return jnp.concatenate([*(times(matrix, x) for matrix in matrices), x])


def as_bounds(bounds: Any) -> Any:
    """An array of shape (1, 2) or (n, 2). As in `linprog`, None and NaN stand for no bound."""
    advice = (
        "Polytope's bounds must be one (lower, upper) pair, or one pair for each variable. "
        "For two vectors, use np.column_stack([lower, upper])."
    )
    xp = jnp if isinstance(bounds, Array) or checks.is_traced(bounds) else np
    try:
        sides = [] if bounds is None else bounds
        pairs = xp.asarray(jax.tree.map(_nan_for_none, sides, is_leaf=lambda side: side is None))
        pairs = pairs.astype(float) if pairs.dtype.kind in "OSU" else pairs
    except (TypeError, ValueError):
        raise ValueError(advice) from None
    if pairs.shape in ((0,), (1, 0)):
        return np.array([[0, np.inf]])
    if pairs.shape != (2, 1) and (pairs.ndim not in (1, 2) or pairs.shape[-1] != 2):
        raise ValueError(advice)
    pairs = checks.as_numbers(pairs, "Polytope's bounds").reshape(-1, 2)
    return xp.where(xp.isnan(pairs), np.array([[-np.inf, np.inf]], pairs.dtype), pairs)


def _nan_for_none(side: Any) -> Any:
    return np.nan if side is None else side


def as_integrality(integrality: Any) -> np.ndarray | None:
    """A mask of length 1 or n; None if every variable is continuous."""
    if integrality is None:
        return None
    mask = as_integers(integrality, "Polytope's integrality").ravel()
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(
            "Polytope's integrality must be 0 (continuous) or 1 (integer) for each variable. "
            "Model a semi-continuous variable with a binary one."
        )
    return mask.astype(bool) if mask.any() else None
