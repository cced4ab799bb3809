"""A constraint as the user states it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxfw._base import checks
from jaxfw._base.pytree import as_function, assign, pytree
from jaxfw._core.objective import HostObjective, tracing
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree


@pytree
class Constraint:
    """lower ≤ fun(x, *args) ≤ upper, entry by entry, as in SciPy's `NonlinearConstraint`.

    The problem is convex if each entry is convex where it has an upper bound, and concave where it
    has a lower one. So an equality must be affine.

    Args:
        fun: Gives a real number, or an array of any shape. It gets the `args` of the objective,
            and JAX must be able to differentiate it.
        lower, upper: Numbers, or arrays that broadcast to the shape of the result. An infinite
            bound leaves that side open, and equal bounds make an equality.

    >>> in_ball = fw.constrained.Constraint(lambda x: x @ x, upper=1.0)
    >>> in_ball.lower, in_ball.upper
    (-inf, 1.0)
    >>> unit_diagonal = fw.constrained.Constraint(jnp.diag, 1.0, 1.0)
    """

    fun: Callable[..., Any]
    lower: Any = -np.inf
    upper: Any = np.inf

    def __post_init__(self) -> None:
        if not callable(self.fun) or isinstance(self.fun, HostObjective):
            raise TypeError(
                f"A Constraint's fun must be a JAX function of (x, *args), got {self.fun!r}. "
                "For a matrix A, write Constraint(lambda x, *args: A @ x, lower, upper)."
            )
        lower = _as_bound(-np.inf if self.lower is None else self.lower, "lower")
        upper = _as_bound(np.inf if self.upper is None else self.upper, "upper")
        if _common_shape(jnp.shape(lower), jnp.shape(upper)) is None:
            raise ValueError(
                f"A Constraint's lower has shape {jnp.shape(lower)} and its upper has shape "
                f"{jnp.shape(upper)}. Give each one number, or the shape of the function's result."
            )
        if not checks.is_traced(lower, upper) and not np.all(
            are_ordered(np.asarray(lower), np.asarray(upper))
        ):
            raise ValueError(
                "A Constraint needs lower <= upper, with no NaN, and a number between them. "
                "For a side without a bound, use lower=-inf or upper=inf."
            )
        assign(self, fun=as_function(self.fun), lower=lower, upper=upper)

    def value(self, x: Tree, args: tuple) -> Array:
        """`fun(x, *args)`, checked, and in the precision of x."""
        try:
            with tracing("A Constraint's fun"):
                value = self.fun(x, *args)
        except TypeError as error:
            if args:
                error.add_note("A Constraint's fun gets args too: write `lambda x, *args: ...`.")
            raise
        try:
            value = jnp.asarray(value)
        except (TypeError, ValueError):
            raise TypeError(
                f"A Constraint's fun must return one array, got {checks.describe(value)}. "
                "Use one Constraint for each array."
            ) from None
        if not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(
                f"A Constraint's fun must return real floating-point numbers, got {value.dtype}. "
                "Return the quantity and not a comparison, and split a complex one into two parts."
            )
        bounds = jnp.shape(self.lower), jnp.shape(self.upper)
        if _common_shape(value.shape, *bounds) != value.shape and _common_shape(*bounds) != (1,):
            raise ValueError(
                f"A Constraint's fun returns shape {value.shape}, but its bounds have shapes "
                f"{bounds[0]} and {bounds[1]}. Give each one number, or the shape of the result."
            )
        return value.astype(tree.real_dtype(x))


def are_ordered(lower: Any, upper: Any) -> Any:
    """Whether a number lies between the bounds."""
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def as_constraints(constraints: Any) -> tuple[Constraint, ...]:
    """One constraint or several, ours or SciPy's."""
    several = constraints if isinstance(constraints, list | tuple) else [constraints]
    if not several:
        raise ValueError("constraints is empty. Over the region alone, use fw.minimize.")
    return tuple(map(_as_constraint, several))


def _as_constraint(given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if isinstance(given, dict):
        raise TypeError(
            "A constraint is a dict, as for SciPy's SLSQP. Write {'type': 'ineq', 'fun': c} as "
            "fw.constrained.Constraint(c, 0, jnp.inf), and 'eq' as Constraint(c, 0, 0)."
        )
    if checks.is_from(type(given), "scipy") and hasattr(given, "A"):
        return Constraint(Partial(_times, given.A), given.lb, given.ub)
    if checks.is_from(type(given), "scipy") and hasattr(given, "fun"):
        return Constraint(Partial(_without_args, as_function(given.fun)), given.lb, given.ub)
    raise TypeError(
        f"Each constraint must be a fw.constrained.Constraint(fun, lower, upper), got {given!r}. "
        "Bounds on x itself belong in the region, as in fw.lmo.Box(lower, upper)."
    )


def _times(matrix: Any, x: Tree, *_: Any) -> Array:
    if not jax.tree_util.all_leaves([x]) or x.shape != matrix.shape[1:]:
        raise ValueError(
            f"A LinearConstraint has a matrix of shape {matrix.shape}, but the variable has "
            f"{checks.describe(x)}. It needs one vector, with an entry for each column."
        )
    return matrix @ x


def _without_args(fun: Callable[[Tree], Any], x: Tree, *_: Any) -> Any:
    """SciPy passes the objective's args to no constraint."""
    return fun(x)


def _as_bound(bound: Any, name: str) -> Any:
    return checks.as_numbers(bound, f"A Constraint's {name}")


def _common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        return None
