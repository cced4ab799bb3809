"""The one interface to an objective that methods see, and objectives in NumPy code."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.host import HostFunction
from jaxfw._base.pytree import as_function, assign, pytree, static
from jaxfw._core.quadratic import Quadratic
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree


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
    calls_the_host: ClassVar[bool] = True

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
            assign(self, **{name: as_function(function)})
        assign(self, args=checks.as_args(self.args))

    @property
    def calls_the_host(self) -> bool:
        return isinstance(self.fun, HostObjective)

    @property
    def is_quadratic(self) -> bool:
        return isinstance(self.fun, Quadratic)

    def hessian_times(self, direction: Tree) -> Tree:
        """A · direction, for a `Quadratic`."""
        with tracing("fun"):
            return self.fun.apply(direction, *self.args)

    def in_domain(self, x: Tree) -> Array:
        if self.domain is None:
            return jnp.array(True)
        with tracing("domain"):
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
            with tracing("grad"):
                grad = self.grad(x, *self.args)
            checks.require_like(grad, x, "The result of grad")
            return self.value(x), jax.tree.map(jnp.conj, tree.cast(grad, x))
        if isinstance(self.fun, Quadratic | HostObjective):
            with tracing("fun"):
                return self.fun.value_and_grad(x, *self.args)
        with tracing("fun"):
            value, grad = jax.value_and_grad(self.value)(x)
        return value, jax.tree.map(jnp.conj, grad)

    def value(self, x: Tree) -> Array:
        with tracing("fun"):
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
def tracing(name: str) -> Iterator[None]:
    """Run a user's function with full-precision products, and explain what cannot be traced."""
    try:
        with jax.default_matmul_precision(
            jax.config.values["jax_default_matmul_precision"] or "highest"
        ):
            yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: it uses NumPy, pandas, SciPy, or a Python `if` or "
            "`float`, on its arguments. Write it with jax.numpy and pass tables and sparse "
            "matrices in args, or wrap NumPy code in fw.HostObjective(fun, grad)."
        ) from error
