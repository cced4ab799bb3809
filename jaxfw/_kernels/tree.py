"""Vector algebra on pytrees. Complex leaves count as pairs of reals, and no leaf changes dtype."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfw._kernels import reductions

Tree: TypeAlias = Any

# Accelerators multiply float32 matrices at reduced precision unless asked.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def common_dtype(x: Tree) -> jnp.dtype:
    """The narrowest dtype that holds every leaf."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*jax.tree.leaves(x))


def real_dtype(x: Tree) -> jnp.dtype:
    """The dtype of inner products, values and weights."""
    return jnp.finfo(common_dtype(x)).dtype


def epsilon(x: Tree) -> float:
    """The rounding unit of the coarsest leaf."""
    return max(float(jnp.finfo(jnp.result_type(leaf)).eps) for leaf in jax.tree.leaves(x))


def size(x: Tree) -> int:
    return sum(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(x))


def dimension(x: Tree) -> int:
    """The number of real degrees of freedom."""
    return sum(size(leaf) * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in jax.tree.leaves(x))


def as_inexact(x: Tree) -> Tree:
    """Strongly typed floating-point arrays; a list or tuple of plain numbers is one array."""

    def convert(leaf: ArrayLike) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float)

    return jax.tree.map(convert, x, is_leaf=is_number_list)


def is_number_list(node: Any) -> bool:
    """Whether this is an array written out, such as `[[1, 2], [3, 4]]`."""
    return (
        type(node) in (list, tuple)
        and len(node) > 0
        and all(isinstance(item, int | float | complex) or is_number_list(item) for item in node)
    )


def cast(x: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda model, leaf: jnp.asarray(leaf).astype(model.dtype), like, x)


def zeros_like(x: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, x)


def add(x: Tree, y: Tree) -> Tree:
    return jax.tree.map(operator.add, x, y)


def sub(x: Tree, y: Tree) -> Tree:
    return jax.tree.map(operator.sub, x, y)


def multiply(x: Tree, y: Tree) -> Tree:
    return jax.tree.map(operator.mul, x, y)


def broadcast(x: Tree, like: Tree) -> Tree:
    """A tree as it is, or one number for every entry."""
    if not jax.tree_util.all_leaves([x]):
        return x
    return jax.tree.map(lambda leaf: jnp.broadcast_to(x, leaf.shape).astype(leaf.dtype), like)


def absolute(x: Tree) -> Tree:
    return jax.tree.map(jnp.abs, x)


def scale(factor: ArrayLike, x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(factor).astype(leaf.dtype) * leaf, x)


def add_scaled(x: Tree, factor: ArrayLike, y: Tree) -> Tree:
    """x + factor · y."""
    return add(x, scale(factor, y))


def where(condition: ArrayLike, x: Tree, y: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), x, y)


def total(terms: Iterable[Array]) -> Array:
    """The sum of arrays of one shape, in the widest of their dtypes."""
    terms = list(terms)
    dtype = common_dtype(terms)
    return functools.reduce(operator.add, (term.astype(dtype) for term in terms))


def vdot(x: Tree, y: Tree) -> Array:
    """The real inner product Re Σ conj(xᵢ) yᵢ."""
    products = jax.tree.map(lambda a, b: jnp.sum(jnp.real(jnp.conj(a) * b)), x, y)
    return total(jax.tree.leaves(products))


def vdots(*pairs: tuple[Tree, Tree], rough: bool = False) -> list[Array]:
    """Several inner products of trees of one structure, in one pass; see `reductions.together`."""

    def of_leaves(*leaves: Array) -> list[Array]:
        halves = zip(leaves[::2], leaves[1::2], strict=True)
        return reductions.together([jnp.real(jnp.conj(a) * b) for a, b in halves], rough=rough)

    columns = (jax.tree.leaves(member) for pair in pairs for member in pair)
    return [total(terms) for terms in zip(*map(of_leaves, *columns), strict=True)]


def norm(x: Tree) -> Array:
    return jnp.sqrt(vdot(x, x))


def max_abs(x: Tree) -> Array:
    dtype = real_dtype(x)
    peaks = (jnp.max(jnp.abs(leaf)).astype(dtype) for leaf in jax.tree.leaves(x))
    return functools.reduce(jnp.maximum, peaks)


def all_true(x: Tree) -> Array:
    return functools.reduce(operator.and_, map(jnp.all, jax.tree.leaves(x)), jnp.array(True))


def all_finite(x: Tree) -> Array:
    return all_true(jax.tree.map(jnp.isfinite, x))


def take(stacked: Tree, index: Any) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def shapes(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)


def structure(x: Tree, is_leaf: Callable[[Any], bool] | None = None) -> Any:
    """`jax.tree.structure`, whose result type checkers cannot see into."""
    return jax.tree.structure(x, is_leaf)


def ravel(x: Tree) -> Array:
    """All entries in one vector."""
    dtype = common_dtype(x)
    pieces = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(x)]
    return pieces[0] if len(pieces) == 1 else jnp.concatenate(pieces)


def unravel(vector: Array, like: Tree) -> Tree:
    """The inverse of `ravel`."""
    pieces, start = [], 0
    for leaf in jax.tree.leaves(like):
        piece = vector[start : start + size(leaf)].reshape(leaf.shape)
        pieces.append((piece if jnp.iscomplexobj(leaf) else piece.real).astype(leaf.dtype))
        start += size(leaf)
    return structure(like).unflatten(pieces)


def on_vector(function: Callable[..., Array], x: Tree, *others: Tree) -> Tree:
    """Apply a map between vectors to trees."""
    return unravel(function(ravel(x), *map(ravel, others)), x)


def clip(x: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Unlike `jnp.clip`, it does not share the derivative between x and a bound that x is on."""
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def divide(numerator: ArrayLike, denominator: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """A quotient that makes no NaN at a zero denominator, in its derivative either."""
    nonzero = jnp.not_equal(denominator, 0)
    return jnp.where(nonzero, numerator / jnp.where(nonzero, denominator, 1), otherwise)
