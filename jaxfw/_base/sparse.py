"""SciPy's sparse matrices and JAX's BCOO, as one pytree with products that never become dense."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import pytree, static

FEW_COLUMNS = 128
"""`take_columns` is made for a set of one in so many columns, or for a larger one."""
_GUESSED_CROWDING = 8  # how much fuller than the average such a set may be, if that is unknown
_ALIGNMENT = 64  # bytes; XLA reads an array that starts on such a boundary without a copy
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@pytree
class SparseMatrix:
    """The numbers `entries[k]` at `(rows[k], columns[k])`. Repeated ones add up.

    Spare room holds entries just outside: in row `shape[0]`, or in column `shape[1]`. That is
    why the fields avoid SciPy's names, by which an objective would read them.
    It has the products `X @ w`, `X.T @ r`, `r @ X` and `X.dot(w)` with vectors and matrices.
    """

    entries: Any
    rows: Any
    columns: Any
    shape: tuple[int, int] = static()
    starts: Any = None
    """Where each column's entries start, and the last one's end; None unless they are in order."""
    depth: int | None = static(None)
    """With `starts`: a bound on the mean number of entries in a set of columns."""

    ndim = 2
    __array_ufunc__ = None  # makes NumPy leave `r @ X` to this class

    @property
    def dtype(self) -> Any:
        return self.entries.dtype

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.entries, self.columns, self.rows, (self.shape[1], self.shape[0]))

    def transpose(self) -> "SparseMatrix":
        return self.T

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, other: Any) -> Array:
        other = jnp.asarray(other)
        if other.ndim not in (1, 2) or len(other) != self.shape[1]:
            raise ValueError(
                f"A sparse matrix of shape {self.shape} cannot multiply an array of shape "
                f"{other.shape}. Give it a vector or a matrix with {self.shape[1]} rows."
            )
        data = jnp.asarray(self.entries).reshape(-1, *[1] * (other.ndim - 1))
        # One more entry on each side serves the spare room, at half the cost of checking bounds.
        other = jnp.concatenate([other, jnp.zeros((1, *other.shape[1:]), other.dtype)])
        terms = data * other.at[self.columns].get(**_UNCHECKED)
        sums = jnp.zeros((self.shape[0] + 1, *other.shape[1:]), terms.dtype)
        return sums.at[self.rows].add(terms, **_UNCHECKED)[:-1]

    def __rmatmul__(self, other: Any) -> Array:
        return (self.T @ jnp.asarray(other).T).T

    def dot(self, other: Any) -> Array:
        return self @ other

    def sum(self, axis: int | None = None) -> Array:
        if axis is None:
            return self.sum(1).sum()
        matrix = (self.T, self)[axis]
        return matrix @ jnp.ones(matrix.shape[1], jnp.result_type(self.entries))

    def toarray(self) -> Array:
        dense = jnp.zeros(self.shape, jnp.result_type(self.entries))
        return dense.at[self.rows, self.columns].add(self.entries, mode="drop")

    def take_columns(self, index: Array) -> "SparseMatrix":
        """`X[:, index]` for distinct indices. Its entries are NaN if they exceed their room.

        With `starts` the cost is that of these columns alone, and the room suffices.
        """
        (height, width), count, stored = self.shape, len(index), len(self.entries)
        depth = self.depth or _GUESSED_CROWDING * -(-stored // width)
        slots = jnp.arange(min(stored, count * depth), dtype=jnp.int32)
        if self.starts is None:
            place = _places(index, width).at[self.columns].get(mode="fill", fill_value=count)
            (entry,) = jnp.nonzero(place < count, size=len(slots), fill_value=0)
            col, used = place[entry], jnp.sum(place < count)
        else:
            first, last = (jnp.asarray(self.starts)[index + end] for end in (0, 1))
            ends = jnp.cumsum(last - first)
            col = jnp.cumsum(jnp.zeros_like(slots).at[ends].add(1, mode="drop"))
            entry, used = slots + (last - ends).at[col].get(mode="clip"), ends[-1]
        data, row = (jnp.asarray(a).at[entry].get(mode="clip") for a in (self.entries, self.rows))
        data = jnp.where(used > len(slots), jnp.nan, jnp.where(slots < used, data, 0))
        row, col = jnp.where(slots < used, row, height), jnp.where(slots < used, col, count)
        return SparseMatrix(data, row, col, (height, count))

    def take_rows(self, index: Array) -> "SparseMatrix":
        """`X[index]` for distinct indices, in as much room as X takes."""
        row = _places(index, len(self)).at[self.rows].get(mode="fill", fill_value=len(index))
        return SparseMatrix(self.entries, row, self.columns, (len(index), self.shape[1]))


def _places(index: Array, size: int) -> Array:
    """For each number below `size`, its place in `index`, or the length of that."""
    places = jnp.full(size, len(index), jnp.int32)
    return places.at[index].set(jnp.arange(len(index), dtype=jnp.int32))


def is_scipy_sparse(value: Any) -> bool:
    """Whoever holds such a matrix has imported its module, so this need not."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


def is_sparse(value: Any) -> bool:
    """Whether `as_sparse` takes the value."""
    module = sys.modules.get("jax.experimental.sparse")
    of_jax = module is not None and isinstance(value, module.BCOO | module.BCSR)
    return of_jax or isinstance(value, SparseMatrix) or is_scipy_sparse(value)


def as_sparse(matrix: Any, *, by_columns: bool = False) -> SparseMatrix:
    """A copy of a SciPy sparse matrix of any format, or of a BCOO or BCSR.

    `by_columns` asks for the order in which `take_columns` is fastest; traced indices keep theirs.
    """
    if matrix.ndim != 2:
        raise ValueError(f"A sparse matrix must have two axes, got shape {matrix.shape}.")
    if is_scipy_sparse(matrix):
        return _from_scipy(matrix.tocsc() if by_columns else matrix)
    if not isinstance(matrix, SparseMatrix):
        with jax.ensure_compile_time_eval():
            matrix = _from_jax(matrix)
    if not by_columns or matrix.starts is not None or checks.is_traced(matrix):
        return matrix
    import scipy.sparse

    data, row, col = map(np.asarray, (matrix.entries, matrix.rows, matrix.columns))
    used = (row < matrix.shape[0]) & (col < matrix.shape[1])
    return _from_scipy(scipy.sparse.csc_array((data[used], (row[used], col[used])), matrix.shape))


def _from_jax(matrix: Any) -> SparseMatrix:
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    data = matrix.data.astype(jnp.result_type(matrix.data, float))
    row, col = jnp.minimum(matrix.indices.astype(jnp.int32), np.array(matrix.shape, np.int32)).T
    return SparseMatrix(data, row, col, matrix.shape)


def _from_scipy(matrix: Any) -> SparseMatrix:
    if matrix.format == "csr":
        return _from_scipy(matrix.T).T
    if max(*matrix.shape, 2 * matrix.nnz) >= 2**31:
        raise ValueError(
            f"A sparse matrix of shape {matrix.shape} with {matrix.nnz:,} entries is too large for "
            "32-bit indices. Wrap its products in fw.HostObjective."
        )
    height, width = map(int, matrix.shape)
    if matrix.format == "csc":
        starts, counts = matrix.indptr.astype(np.int32), np.diff(matrix.indptr)
        row, col = matrix.indices, np.repeat(np.arange(width, dtype=np.int32), counts)
        light = width - -(-width // FEW_COLUMNS)
        heaviest = np.partition(counts, light)[light:].mean() if width else 0
        depth = _rounded_up(int(np.ceil(heaviest)), bits=3)
    else:
        matrix = matrix.tocoo()
        row, col, starts, depth = matrix.row, matrix.col, None, None
    dtype = jax.dtypes.canonicalize_dtype(matrix.dtype if matrix.dtype.kind in "fc" else float)
    # Matrices with about as many entries get the same shapes, and so share a compiled program.
    used, room = len(col), _rounded_up(len(col), bits=5)
    return SparseMatrix(
        _padded(matrix.data[:used], room, 0, dtype),
        _padded(row[:used], room, height, np.int32),
        _padded(col, room, width, np.int32),
        (height, width),
        starts,
        depth,
    )


def _rounded_up(count: int, bits: int) -> int:
    """The next positive number with only so many leading binary digits."""
    unit = 2 ** max(count.bit_length() - bits, 0)
    return max(-(-count // unit) * unit, 1)


def _padded(values: np.ndarray, size: int, filler: int, dtype: Any) -> np.ndarray:
    length = size * np.dtype(dtype).itemsize
    memory = np.empty(length + _ALIGNMENT, np.uint8)
    padded = memory[-memory.ctypes.data % _ALIGNMENT :][:length].view(dtype)
    padded[: len(values)], padded[len(values) :] = values, filler
    return padded
