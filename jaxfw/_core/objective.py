"""Objectives: the two that users construct, and the one interface that methods see."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.host import HostFunction
from jaxfw._base.pytree import as_node, assign, pytree, static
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


@pytree
class HostObjective:
    """An objective in NumPy code: `fun(x, *args)` gives the value, `grad(x, *args)` the gradient.

    Each evaluation is one call on the host, also under `jit` and `vmap`. Neither function may call
    JAX. An exception counts as a point outside the domain, and `check()` shows it.

    >>> f = fw.HostObjective(lambda x: np.sum(x**2), lambda x: 2 * x)
    >>> fw.minimize(f, fw.lmo.Simplex(), jnp.zeros(2)).x.round(6)
    Array([0.5, 0.5], dtype=float64)
    """

    fun: Callable[..., Any] = static()
    grad: Callable[..., Tree] = static()
    host: HostFunction = static(None, init=False, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.fun) or not callable(self.grad):
            raise TypeError("HostObjective needs two functions: the objective and its gradient.")
        assign(self, host=HostFunction(_Both(self.fun, self.grad)))

    def __call__(self, x: Tree, *args: Any) -> Array:
        return self.value_and_grad(tree.as_inexact(x), *args)[0]

    def value_and_grad(self, x: Tree, *args: Any) -> tuple[Array, Tree]:
        value, grad = self.host((jnp.zeros((), tree.real_dtype(x)), x), x, *args)
        return value, jax.tree.map(jnp.conj, grad)


@pytree
class _Both:
    fun: Callable[..., Any] = static()
    grad: Callable[..., Tree] = static()

    def __call__(self, *args: Any) -> tuple[Any, Tree]:
        return self.fun(*args), self.grad(*args)

    def __repr__(self) -> str:
        return "the HostObjective"


@pytree
class Objective:
    """A function with its arguments, gradient and domain, in the precision of the variable.

    For complex x the gradient is the direction of steepest ascent: the conjugate of `jax.grad`.
    """

    fun: Any
    args: tuple[Any, ...] = ()
    grad: Any = None
    domain: Any = None

    def __post_init__(self) -> None:
        for name in ("fun", "grad", "domain"):
            function = getattr(self, name)
            if not callable(function) and (name == "fun" or function is not None):
                raise TypeError(f"{name} must be a function of (x, *args), got {function!r}.")
        assign(self, args=checks.as_args(self.args))

    @property
    def is_quadratic(self) -> bool:
        return isinstance(self.fun, Quadratic)

    def hessian_times(self, direction: Tree) -> Tree:
        """A · direction, for a `Quadratic`."""
        with _tracing("fun"):
            return self.fun.apply(direction, *self.args)

    def in_domain(self, x: Tree) -> Array:
        if self.domain is None:
            return jnp.array(True)
        with _tracing("domain"):
            return jnp.all(jnp.asarray(self.domain(x, *self.args), bool))

    def evaluate(self, x: Tree) -> tuple[Array, Tree]:
        """The value and the gradient. Outside the domain the value is infinite."""
        if self.domain is None:
            return self.value_and_grad(x)
        outside = (jnp.array(jnp.inf, tree.real_dtype(x)), tree.zeros_like(x))
        return lax.cond(self.in_domain(x), lambda: self.value_and_grad(x), lambda: outside)

    def value_and_grad(self, x: Tree) -> tuple[Array, Tree]:
        """As `evaluate`, for a point known to be in the domain."""
        if self.grad is not None:
            with _tracing("grad"):
                grad = self.grad(x, *self.args)
            checks.require_like(grad, x, "The result of grad")
            return self.value(x), jax.tree.map(jnp.conj, tree.cast(grad, x))
        if isinstance(self.fun, Quadratic | HostObjective):
            with _tracing("fun"):
                return self.fun.value_and_grad(x, *self.args)
        with _tracing("fun"):
            value, grad = jax.value_and_grad(self.value)(x)
        return value, jax.tree.map(jnp.conj, grad)

    def value(self, x: Tree) -> Array:
        with _tracing("fun"):
            value = self.fun(x, *self.args)
        is_number = isinstance(value, Array | np.ndarray | np.generic | int | float)
        if not is_number or jnp.shape(value) != () or jnp.iscomplexobj(value):
            found = f"{jnp.result_type(value)} with " if is_number else ""
            raise TypeError(
                f"fun must return one real scalar, but it returned {found}"
                f"{checks.describe(value)}. Reduce it with jnp.sum, and jnp.real if it is complex."
            )
        return jnp.asarray(value).astype(tree.real_dtype(x))


@contextlib.contextmanager
def _tracing(name: str) -> Iterator[None]:
    """Run a user's function with full-precision products, and explain what cannot be traced."""
    try:
        with jax.default_matmul_precision(
            jax.config.values["jax_default_matmul_precision"] or "highest"
        ):
            yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: it uses NumPy, a SciPy sparse matrix, or a Python "
            "`if` or `float`, on its arguments. Write it with jax.numpy and JAX's sparse BCOO, or "
            "wrap NumPy code in fw.HostObjective(fun, grad)."
        ) from error
