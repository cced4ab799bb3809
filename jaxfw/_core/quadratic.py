"""The objective ½⟨x, Ax⟩ + ⟨b, x⟩."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import as_node, assign, pytree
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree


@pytree
class Quadratic:
    """f(x) = ½⟨x, Ax⟩ + ⟨b, x⟩. It unlocks exact steps, cached products and corrections.

    Args:
        A: A number; an (n, n) matrix, which acts on the n entries of x and of which only the
            symmetric part matters; or a linear function `A(x, *args)` from x to a tree like x.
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
        if jnp.ndim(self.A) == 0:
            return tree.scale(self.A, x)
        if jnp.shape(self.A) != (tree.size(x),) * 2:
            raise ValueError(
                f"Quadratic's A has shape {jnp.shape(self.A)}, but the variable has "
                f"{tree.size(x)} entries. Give a square matrix of that size."
            )
        return tree.on_vector(lambda v: tree.matmul(jnp.asarray(self.A).astype(v.dtype), v), x)

    def value_and_grad(self, x: Tree, *args: Any) -> tuple[Array, Tree]:
        b = self.b
        if jax.tree_util.all_leaves([b]) and jnp.ndim(b) == 0:
            b = jax.tree.map(lambda leaf: jnp.full(leaf.shape, self.b), x)
        checks.require_like(b, x, "Quadratic's b")
        product, b = self.apply(x, *args), tree.cast(b, x)
        return tree.vdot(x, tree.add_scaled(b, 0.5, product)), tree.add(product, b)


def _as_array(value: Any) -> Any:
    return (
        np.asarray(value) if tree.is_number_list(value) and not checks.is_traced(value) else value
    )


def _as_operator(A: Any) -> Any:
    if callable(A):
        return as_node(A)
    if scipy.sparse.issparse(A):
        raise TypeError("Quadratic's A is a SciPy sparse matrix. Pass A.toarray(), or a function.")
    A = _as_array(A)
    if jnp.ndim(A) == 0:
        return checks.as_scalar(A, "Quadratic's A")
    if A.ndim == 1 or A.shape[-1] != A.shape[-2]:
        raise ValueError(
            f"Quadratic's A must be a number, a square matrix or a function, got shape {A.shape}."
        )
    A = A if jnp.issubdtype(A.dtype, jnp.inexact) else A.astype(float)
    return (A + A.swapaxes(-1, -2).conj()) / 2
