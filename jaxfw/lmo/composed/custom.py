"""Oracles from a user's function."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax

from jaxfw._base import checks
from jaxfw._base.host import HostFunction
from jaxfw._base.pytree import as_node, assign, pytree, static
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Oracle


@pytree
class Custom(Oracle):
    """The region whose vertex for a direction is `fn(direction, *args)`, in JAX code.

    The vertex has the structure and shapes of the direction. Numbers in `args` can be traced,
    batched and differentiated, and new ones do not compile again.

    >>> cube = fw.lmo.Custom(lambda g, side: jnp.where(g < 0, side, 0.0), args=(2.0,))
    >>> cube.argmin(jnp.array([1.0, -1.0]))
    Array([0., 2.], dtype=float64...)
    """

    fn: Callable[..., Tree]
    args: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        _require_function(self.fn, "Custom")
        assign(self, fn=as_node(self.fn), args=checks.as_args(self.args))

    def argmin(self, direction: Tree) -> Tree:
        try:
            return self.fn(tree.as_inexact(direction), *self.args)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "The function in fw.lmo.Custom cannot be traced by JAX. "
                "Write it with jax.numpy, or wrap NumPy code in fw.lmo.Host."
            ) from error


@pytree
class Host(Oracle):
    """The region whose vertex for a direction is `fn(direction, *args)`, in NumPy code.

    It works under `jit` and `vmap`, with one call on the host for each problem. `fn` must not
    call JAX. If it raises, the solve ends as `ORACLE_FAILED` and `check()` shows the exception.

    >>> simplex = fw.lmo.Host(lambda g: np.eye(len(g))[np.argmin(g)])
    >>> jax.jit(simplex.argmin)(jnp.array([3.0, 1.0, 2.0]))
    Array([0., 1., 0.], dtype=float64)
    """

    fn: Any = static()
    args: tuple[Any, ...] = ()
    calls_the_host: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _require_function(self.fn, "Host")
        # `dataclasses.replace` passes the function back already wrapped.
        fn = self.fn if isinstance(self.fn, HostFunction) else HostFunction(self.fn)
        assign(self, fn=fn, args=checks.as_args(self.args))

    def argmin(self, direction: Tree) -> Tree:
        direction = tree.as_inexact(direction)
        return self.fn(direction, direction, *self.args)

    def explain_failure(self) -> str | None:
        return self.fn.explain()


def _require_function(fn: Any, owner: str) -> None:
    if not callable(fn):
        raise TypeError(f"{owner} needs a function from a direction to a vertex, got {fn!r}.")
