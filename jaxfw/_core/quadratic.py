"""The objective ½⟨x, Ax⟩ + ⟨b, x⟩."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import as_node, assign, pytree, replace
from jaxfw._base.sparse import SparseMatrix, as_sparse, is_sparse
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree


@pytree
class Quadratic:
    """f(x) = ½⟨x, Ax⟩ + ⟨b, x⟩. It unlocks exact steps, cached products and corrections.

    Args:
        A: A number; an (n, n) matrix, dense or sparse, which acts on the n entries of x and of
            which only the symmetric part matters; or a linear function `A(x, *args)` from x to a
            tree like x.
        b: A tree like x, or one number for every entry.

    >>> f = fw.Quadratic(2.0, jnp.array([-1.0, 0.0]))
    >>> fw.minimize(f, fw.lmo.Simplex(), jnp.zeros(2)).x.round(6)
    Array([0.75, 0.25], dtype=float64)
    """

    A: Any
    b: Any = 0.0

    def __post_init__(self) -> None:
        assign(self, A=_as_operator(self.A))
        assign(self, b=jax.tree.map(_as_array, self.b, is_leaf=tree.is_number_list))

    def __call__(self, x: Tree, *args: Any) -> Array:
        return self.value_and_grad(tree.as_inexact(x), *args)[0]

    def apply(self, x: Tree, *args: Any) -> Tree:
        """The Hessian times x."""
        if callable(self.A):
            checks.require_like(jax.eval_shape(lambda: self.A(x, *args)), x, "Quadratic's A(x)")
            form = jax.grad(lambda y: tree.vdot(y, tree.cast(self.A(y, *args), y)) / 2)
            return jax.tree.map(jnp.conj, form(x))
        if args:
            raise TypeError(
                "Quadratic takes no args unless A is a function. Put the data in A and b."
            )
        if np.ndim(self.A) == 0:
            return tree.scale(self.A, x)
        if self.A.shape != (tree.size(x),) * 2:
            raise ValueError(
                f"Quadratic's A has shape {self.A.shape}, but the variable has "
                f"{tree.size(x)} entries. Give a square matrix of that size."
            )
        return tree.on_vector(lambda v: times(self.A, v), x)

    def value_and_grad(self, x: Tree, *args: Any) -> tuple[Array, Tree]:
        b = self.b
        if jax.tree_util.all_leaves([b]) and jnp.ndim(b) == 0:
            b = jax.tree.map(lambda leaf: jnp.full(leaf.shape, self.b), x)
        checks.require_like(b, x, "Quadratic's b")
        product, b = self.apply(x, *args), tree.cast(b, x)
        return tree.vdot(x, tree.add_scaled(b, 0.5, product)), tree.add(product, b)

    # For working sets

    @property
    def width(self) -> int | None:
        """The number of columns, if there is a matrix."""
        return None if callable(self.A) or np.ndim(self.A) == 0 else self.A.shape[-1]

    def restricted(self, index: Array) -> "Quadratic":
        """The objective of x[index], where x is zero elsewhere."""
        if isinstance(self.A, SparseMatrix):
            A: Any = self.A.take_columns(index).take_rows(index)
        else:
            A = jnp.asarray(self.A)[index[:, None], index]
        return replace(self, A=A, b=jnp.asarray(self.b)[index] if jnp.ndim(self.b) else self.b)

    def holding(self, index: Array, x: Array, grad: Array) -> "Quadratic":
        """The objective of x[index] up to a constant, while the other entries stay as in x."""
        part = self.restricted(index)
        return replace(part, b=grad[index] - part.apply(x[index]))

    def gradient_on(self, index: Array, x: Array) -> Array:
        """The whole gradient at an x that is zero outside `index`."""
        if isinstance(self.A, SparseMatrix):
            columns: Any = self.A.take_columns(index)
        else:
            columns = jnp.asarray(self.A)[index].conj().T  # rows are faster to read
        return times(columns, x[index]) + jnp.asarray(self.b).astype(x.dtype)


def times(matrix: Any, vector: Array) -> Array:
    """The product with a dense or a sparse matrix, in the precision of the vector."""
    if isinstance(matrix, SparseMatrix):
        return replace(matrix, entries=matrix.entries.astype(vector.dtype)) @ vector
    return tree.matmul(jnp.asarray(matrix).astype(vector.dtype), vector)


def _as_array(value: Any) -> Any:
    is_foreign = tree.is_number_list(value) or hasattr(value, "__array__")
    keeps = isinstance(value, Array) or checks.is_traced(value)
    return np.asarray(value) if is_foreign and not keeps else value


def _as_operator(A: Any) -> Any:
    if callable(A):
        return as_node(A)
    A = as_sparse(A) if is_sparse(A) else _as_array(A)
    if np.ndim(A) == 0:
        return checks.as_scalar(A, "Quadratic's A")
    if A.ndim == 1 or A.shape[-1] != A.shape[-2]:
        raise ValueError(
            f"Quadratic's A must be a number, a square matrix or a function, got shape {A.shape}."
        )
    if isinstance(A, SparseMatrix):
        return _symmetric_part(A)
    A = A if jnp.issubdtype(A.dtype, jnp.inexact) else A.astype(float)
    symmetric = A + A.swapaxes(-1, -2).conj()
    symmetric *= 0.5  # in place, since a second large array would cost as much again
    return symmetric


def _symmetric_part(A: SparseMatrix) -> SparseMatrix:
    join: Any = jnp.concatenate if checks.is_traced(A) else np.concatenate
    data, row, col = map(
        join, [(A.entries, A.entries.conj()), (A.rows, A.columns), (A.columns, A.rows)]
    )
    return as_sparse(SparseMatrix(data / 2, row, col, A.shape), by_columns=True)
