"""What every oracle is: `argmin`, and defaults for everything that follows from it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree
from jaxfw._base.status import Status
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree


class Answer(NamedTuple):
    """What `Oracle.search` found.

    >>> costs, x = jnp.array([1.0, -1.0]), jnp.zeros(2)
    >>> answer = fw.lmo.Box(0.0, 1.0).search(costs, None, x, jnp.inf)
    >>> answer.atom.tolist(), answer.exact, answer.error
    ([False, True], True, 0.0)
    """

    atom: Tree
    memory: Tree = None
    """For the next search."""
    exact: ArrayLike = True
    """False if the search stopped early at a vertex that was good enough."""
    error: ArrayLike = 0.0
    """How far ⟨direction, vertex⟩ may lie above the minimum; it is added to the gap."""
    status: ArrayLike = int(Status.RUNNING)
    """`INFEASIBLE` or `ORACLE_FAILED` if there is no vertex."""


class Requirement(NamedTuple):
    """A condition on an oracle's numbers: an error when they are known, a status when traced."""

    holds: ArrayLike
    message: str
    status: Status = Status.INFEASIBLE


class Oracle:
    """A compact convex region C, known through argmin over v in C of ⟨direction, v⟩.

    Any object with an `argmin` method is an oracle. Subclass this one to override its defaults for
    compact atoms, warm starts or validation. A direction and a vertex are pytrees shaped like the
    variable.

    >>> class Cube(fw.lmo.Oracle):
    ...     def argmin(self, direction):
    ...         return jnp.where(direction < 0, 1.0, 0.0)
    >>> fw.minimize(lambda x: jnp.sum((x - jnp.array([2.0, -1.0])) ** 2), Cube(), [0, 0]).x
    Array([1., 0.], dtype=float64)
    """

    def argmin(self, direction: Tree) -> Tree:
        """A vertex v that minimises ⟨direction, v⟩."""
        raise NotImplementedError(f"{type(self).__name__} must define argmin(direction).")

    # Atoms: how an active set stores vertices. By default an atom is the vertex itself.

    def argmin_atom(self, direction: Tree) -> Tree:
        """The atom of `argmin(direction)`, for a floating-point direction."""
        vertex = self.argmin(direction)
        checks.require_like(vertex, direction, f"The vertex from {type(self).__name__}.argmin")
        return tree.cast(vertex, direction)

    def expand(self, atom: Tree, like: Tree) -> Tree:
        """The vertex that an atom stands for, shaped like the variable `like`."""
        return atom

    def compress(self, vertex: Tree) -> Tree:
        """The atom of a vertex, given in floating point. For any other point, any atom."""
        return vertex

    def scores(self, atoms: Tree, direction: Tree) -> Array:
        """⟨direction, vᵢ⟩ for atoms stacked along a leading axis."""
        return jax.vmap(lambda atom: tree.vdot(direction, self.expand(atom, direction)))(atoms)

    def combine(self, atoms: Tree, weights: Array, like: Tree) -> Tree:
        """Σ wᵢvᵢ for atoms stacked along a leading axis; weights may have any sign."""

        def weigh(rows: Array) -> Array:
            flat = rows.reshape(len(rows), -1)
            return tree.matmul(weights.astype(rows.dtype), flat).reshape(rows.shape[1:])

        return jax.tree.map(weigh, jax.vmap(lambda atom: self.expand(atom, like))(atoms))

    # Warm starts: what one call in a solve hands to the next. By default, nothing.

    def init_memory(self, like: Tree) -> Tree:
        """The memory for the first search."""
        return None

    def search(self, direction: Tree, memory: Tree, x: Tree, enough: Array) -> Answer:
        """`argmin_atom` with a warm start.

        The search may stop early, at an inexact vertex v, only if ⟨direction, x − v⟩ > enough:
        that already shows that x has not converged. An infinite `enough` asks for the minimum.
        """
        return Answer(self.argmin_atom(direction), memory)

    # Validation.

    def requirements(self) -> Iterator[Requirement]:
        """Conditions on the oracle's numbers."""
        yield from ()

    def validate(self, x: Tree) -> None:
        """Raise if a variable of this structure, shape and dtype cannot lie in the region."""

    def explain_failure(self) -> str | None:
        """On the host: why the last solve ended in `ORACLE_FAILED` or `INFEASIBLE`."""
        return _unmet(self)

    def __post_init__(self) -> None:
        if message := _unmet(self):
            raise ValueError(message)

    @property
    def parts(self) -> tuple[Any, ...]:
        """The oracles that this one is built from; it has an ability only if they all do."""
        return ()


class CompactOracle(Oracle):
    """An oracle that defines `argmin_atom` and `expand`, and gets `argmin` from them.

    An atom must stand for a point of the region whatever the oracle's numbers are (an index, not
    a coordinate), so that a warm start stays feasible when a radius or a bound changes.

    >>> class Corners(fw.lmo.CompactOracle):
    ...     def argmin_atom(self, direction):
    ...         return direction.argmin()
    ...     def expand(self, atom, like):
    ...         return jax.nn.one_hot(atom, len(like), dtype=like.dtype)
    >>> Corners().argmin([3.0, 1.0, 2.0])
    Array([0., 1., 0.], dtype=float64)
    """

    def argmin(self, direction: Tree) -> Tree:
        direction = tree.as_inexact(direction)
        self.validate(direction)
        return self.expand(self.argmin_atom(direction), direction)

    def argmin_atom(self, direction: Tree) -> Tree:
        raise NotImplementedError(f"{type(self).__name__} must define argmin_atom(direction).")

    def compress(self, vertex: Tree) -> Tree:
        # Right whenever all vertices have the same norm.
        return self.argmin_atom(tree.scale(-1, vertex))


class HasRadius(Oracle):
    """Validation for regions that scale with a field `radius`."""

    radius: Any

    def __post_init__(self) -> None:
        assign(self, radius=checks.as_scalar(self.radius, f"{type(self).__name__}'s radius"))
        super().__post_init__()

    def requirements(self) -> Iterator[Requirement]:
        yield Requirement(
            self.radius >= 0, "radius is negative or NaN, so the region is empty. Use radius >= 0."
        )
        yield Requirement(
            self.radius < np.inf,
            "radius is infinite, and Frank-Wolfe needs a bounded region. Use a finite radius.",
            Status.ORACLE_FAILED,
        )

    def radius_for(self, x: Tree) -> Array:
        """The radius in the variable's precision."""
        return jnp.asarray(self.radius).astype(tree.real_dtype(x))


def feasibility_slack(x: Tree) -> float:
    """The relative violation that `contains` puts down to rounding."""
    return tree.epsilon(x) ** (2 / 3)


def face_slack(x: Tree) -> float:
    """The relative distance within which a constraint counts as tight."""
    return 16 * tree.epsilon(x)


def _unmet(lmo: Oracle) -> str | None:
    for holds, message, _ in lmo.requirements():
        if not checks.is_traced(holds) and not np.all(holds):
            return f"{type(lmo).__name__}: {message}"
    return None


@pytree
class _Foreign(Oracle):
    """Gives the defaults to an object that has `argmin` but is no `Oracle`."""

    inner: Any

    def argmin(self, direction: Tree) -> Tree:
        return self.inner.argmin(direction)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    @property
    def parts(self) -> tuple[Any, ...]:
        return (self.inner,)


def as_oracle(lmo: Any) -> Oracle:
    if isinstance(lmo, Oracle):
        return lmo
    if isinstance(lmo, type):
        raise TypeError(f"lmo is the class {lmo.__name__}. Create the oracle: {lmo.__name__}(...).")
    if not callable(getattr(lmo, "argmin", None)) or hasattr(lmo, "dtype"):
        raise TypeError(
            f"lmo must be an oracle with a method argmin(direction), got {type(lmo).__name__}. "
            "Wrap a function in fw.lmo.Custom (JAX code) or fw.lmo.Host (NumPy code), "
            "and a tree of oracles in fw.lmo.Product."
        )
    return _Foreign(lmo)


def name_of(lmo: Any) -> str:
    return type(lmo.inner if isinstance(lmo, _Foreign) else lmo).__name__
