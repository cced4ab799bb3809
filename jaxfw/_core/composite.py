"""The objective outer(X @ x), which a solve can restrict to a few columns of X."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxfw._base import checks
from jaxfw._base.pytree import as_node, assign, pytree, replace, static
from jaxfw._base.sparse import SparseMatrix, as_sparse, is_sparse
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.inputs import only_if


@pytree
class Composite:
    """f(x) = outer(X @ x, *args). With very many columns, a solve touches only those it needs.

    That takes a vector x and a region with sparse vertices: a simplex, an ℓ1 or a K-sparse ball;
    or a `Polytope` with few rows. Elsewhere it is an objective like any other.

    x needs 4,096 entries, and 64·k for a region with a k, and no `axis`, explicit mesh axis or
    `shard_map`. A working set has n / 128 entries, but at least 512 and 8·k. Over a `Polytope`, x
    needs 1,536 entries and no `inner`, and a set has a third of them. While the answer needs more
    than 7/8 of a set, the solve takes ordinary steps in all entries.

    If you can, make it outside `jit` and pass it in: that sorts a sparse matrix by column. With
    traced indices each round searches all the entries, and passes over a set whose columns are over
    eight times as full as the average.

    Args:
        outer: Gives a real scalar for the m entries of X @ x, and the `args` of the solve.
        X: An (m, n) matrix: an array, a DataFrame, a SciPy sparse matrix or a BCOO. All but an
            array are copied here.
        inner: `inner(X, x)` takes the place of `X @ x`, and may give any pytree. X may then be any
            array, or a tuple or dict of them. The result must stay the same when a zero of x is
            left out along with its slice of X, and when x and the slices are reordered together.
        axis: With `inner`, the axis of X that has a slice for each entry of x.

    >>> X, y = jnp.array([[1.0, 0.0, 1.0], [0.0, 2.0, 1.0]]), jnp.array([1.0, 2.0])
    >>> f = fw.Composite(lambda fit, y: jnp.sum((fit - y) ** 2), X)
    >>> fw.minimize(f, fw.lmo.Simplex(), jnp.zeros(3), args=(y,)).x.round(6)
    Array([0. , 0.5, 0.5], dtype=float64)
    """

    outer: Any
    X: Any
    inner: Any = None
    axis: int = static(-1)

    def __post_init__(self) -> None:
        if not callable(self.outer) or not (self.inner is None or callable(self.inner)):
            raise TypeError("Composite's outer and inner must be functions: Composite(outer, X).")
        X = jax.tree.map(_as_columns, self.X, is_leaf=_is_matrix)
        assign(self, outer=as_node(self.outer), X=X, inner=as_node(self.inner))
        assign(self, axis=operator.index(self.axis))
        self._require_slices()

    def __call__(self, x: Tree, *args: Any) -> Array:
        return self.outer(self._image(tree.as_inexact(x)), *args)

    def _image(self, x: Array) -> Tree:
        if getattr(x, "shape", ())[:1] != (self.width,):
            raise ValueError(
                f"Composite's X has {self.width} columns, but the variable has "
                f"{checks.describe(x)}. Give x0 an entry for each column."
            )
        return self.X @ x if self.inner is None else self.inner(self.X, x)

    def _require_slices(self) -> None:
        parts, axis = jax.tree.leaves(self.X, is_leaf=is_sparse), self.axis
        shapes = [part.shape for part in parts]
        if self.inner is None and getattr(self.X, "ndim", 0) < 2:
            raise ValueError(f"Composite's X must be one matrix, got arrays of shapes {shapes}.")
        if axis != -1 and (self.inner is None or any(map(is_sparse, parts))):
            raise ValueError(
                "Composite's axis is for dense arrays with inner. Transpose X instead."
            )
        lengths = {shape[axis] if -len(shape) <= axis < len(shape) else 0 for shape in shapes}
        if len(lengths) != 1 or 0 in lengths:
            raise ValueError(
                f"Composite's X has arrays of shapes {shapes}. Along axis {axis}, give each a "
                "slice for each entry of the variable, and put other data in args."
            )

    # For working sets

    @property
    def width(self) -> int:
        """The number of columns."""
        return jax.tree.leaves(self.X, is_leaf=is_sparse)[0].shape[self.axis]

    def restricted(self, index: Array) -> "Composite":
        """The objective of x[index], where x is zero elsewhere."""

        def take(X: Any) -> Any:
            if isinstance(X, SparseMatrix):
                return X.take_columns(index)
            return jnp.take(X, index, self.axis, mode="clip")

        return replace(self, X=jax.tree.map(take, self.X, is_leaf=is_sparse))

    @only_if("_is_linear")
    def holding(self, index: Array, x: Array, grad: Array) -> "Composite":
        """The objective of x[index], while the other entries stay as in x."""
        outer = Partial(_shifted, self.outer, self._image(x.at[index].set(0)))
        return replace(self.restricted(index), outer=outer)

    @property
    def _is_linear(self) -> bool:
        return self.inner is None

    def gradient_on(self, index: Array, x: Array, *args: Any) -> Array:
        """The whole gradient at an x that is zero outside `index`, in one pass over X."""
        image = self.restricted(index)._image(x[index])
        value, through_outer = jax.vjp(lambda image: self.outer(image, *args), image)
        (slopes,) = through_outer(jnp.ones_like(value))
        # The whole image is not used, so the compiler drops it.
        return jnp.conj(jax.vjp(self._image, x)[1](slopes)[0])


def _shifted(outer: Any, offset: Array, image: Array, *args: Any) -> Array:
    return outer(image + offset, *args)


def _is_matrix(value: Any) -> bool:
    return is_sparse(value) or (isinstance(value, list) and tree.is_number_list(value))


def _as_columns(X: Any) -> Any:
    if is_sparse(X):
        return as_sparse(X, by_columns=True)
    if checks.is_traced(X) or isinstance(X, Array):
        return jnp.asarray(X)
    if (array := checks.as_array(X)).dtype.kind not in "biufc":
        raise TypeError(f"Composite's X must hold numbers, got {array.dtype}. Use astype(float).")
    return array
