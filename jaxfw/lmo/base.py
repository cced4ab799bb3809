"""What every oracle is: `argmin`, and defaults for everything that follows from it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfw._base import checks
from jaxfw._base.pytree import Packed, assign, pytree, static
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
    variable. A subclass of a built-in oracle that overrides `argmin` or `argmin_atom` is another
    region, and has only the abilities that it defines itself.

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
        checks.require_like(vertex, direction, f"The vertex from {name_of(self)}.argmin")
        return tree.cast(vertex, direction)

    def expand(self, atom: Tree, like: Tree) -> Tree:
        """The vertex that an atom stands for, shaped like the variable `like`."""
        return atom

    def compress(self, vertex: Tree) -> Tree:
        """The atom of a vertex, given in floating point. For any other point, any atom."""
        return vertex

    def scores(self, atoms: Tree, direction: Tree) -> Array:
        """⟨direction, vᵢ⟩ for atoms stacked along a leading axis."""
        if type(self).expand is not Oracle.expand:
            return jax.vmap(lambda atom: tree.vdot(direction, self.expand(atom, direction)))(atoms)

        def products(rows: Array, leaf: Array) -> Array:
            return jnp.real(tree.matmul(rows.reshape(len(rows), -1), jnp.conj(leaf).ravel()))

        return tree.total(jax.tree.leaves(jax.tree.map(products, atoms, direction)))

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

        def vertex(packed: Packed) -> Tree:
            lmo, costs = packed.unpack()
            return lmo.expand(lmo.argmin_atom(costs), costs)

        # Along explicit mesh axes, each gather and scatter would ask for a layout.
        layout = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding, direction)
        if any(any(sharding.spec) for sharding in jax.tree.leaves(layout)):
            return jax.sharding.auto_axes(vertex, out_sharding=layout)(Packed.of((self, direction)))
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
        assign(self, radius=self._as_radius(f"{type(self).__name__}'s radius"))
        super().__post_init__()

    def _as_radius(self, name: str) -> Any:
        return checks.as_scalar(self.radius, name)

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
            return f"{name_of(lmo)}: {message}"
    return None


def _own_or(default: Callable[..., Any]) -> Callable[..., Any]:
    """A method that calls its namesake in `self.inner`, if there is one."""

    def method(self: Any, *args: Any) -> Any:
        own = getattr(self.inner, default.__name__, None)
        return own(*args) if callable(own) else default(self, *args)

    return method


def _defines(lmo: Any, *methods: str) -> bool:
    return all(callable(getattr(lmo, name, None)) for name in methods)


@pytree
class _Foreign(Oracle):
    """An object that is no `Oracle`, with defaults for what it lacks. An atom is a vertex."""

    inner: Any

    argmin = _own_or(Oracle.argmin)
    init_memory = _own_or(Oracle.init_memory)
    requirements = _own_or(Oracle.requirements)
    validate = _own_or(Oracle.validate)
    explain_failure = _own_or(Oracle.explain_failure)

    def search(self, direction: Tree, memory: Tree, x: Tree, enough: Array) -> Answer:
        if not _defines(self.inner, "search"):
            return super().search(direction, memory, x, enough)
        answer, source = self.inner.search(direction, memory, x, enough), f"{name_of(self)}.search"
        if not isinstance(answer, Answer):
            raise TypeError(f"{source} must return a fw.lmo.Answer, got {type(answer).__name__}.")
        vertex = _own_or(Oracle.expand)(self, answer.atom, x)
        checks.require_like(vertex, x, f"The vertex from {source}")
        return answer._replace(atom=tree.cast(vertex, x))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    @property
    def parts(self) -> tuple[Any, ...]:
        parts = getattr(self.inner, "parts", ())
        return tuple(parts) if isinstance(parts, tuple | list) and _are_oracles(parts) else ()


@pytree
class _CompactForeign(_Foreign):
    """The same, for an object that has atoms of its own."""

    argmin_atom = _own_or(CompactOracle.argmin_atom)
    expand = _own_or(CompactOracle.expand)
    compress = _own_or(CompactOracle.compress)
    scores = _own_or(CompactOracle.scores)
    combine = _own_or(CompactOracle.combine)
    search = _own_or(CompactOracle.search)


@pytree
class _Overriding:
    """A subclass with another region than its parent, as a plain object with only what still holds.

    The subclass itself stays whole, so its calls to `super()` find all that they need.
    """

    oracle: Oracle
    identity: int | None = static()
    """Tells instances apart for `jit`, where the comparison that they inherit would not."""

    def argmin(self, direction: Tree) -> Tree:
        direction = tree.as_inexact(direction)
        if _is_built_in(_owner(self.oracle, "argmin")):
            return self.oracle.expand(self.oracle.argmin_atom(direction), direction)
        return self.oracle.argmin(direction)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "oracle":
            raise AttributeError(name)
        owner = _owner(self.oracle, name)
        is_parent = issubclass(owner, Oracle) or _is_built_in(owner)  # not a user's mixin
        inherited = is_parent and owner in _lineage(self.oracle)[1:]
        if inherited and name not in vars(self.oracle) and (owner is Oracle or name not in _KEPT):
            raise AttributeError(f"{name_of(self)} overrides its parent's argmin, but not {name}.")
        return getattr(self.oracle, name)


_KEPT = ("validate", "requirements", "explain_failure", "expand", "init_memory")
"""What a parent says about numbers, shapes and formats, and not about its region."""


def _are_oracles(parts: Any) -> bool:
    return all(_defines(part, "argmin") and not hasattr(part, "dtype") for part in parts)


def _is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("jaxfw.")


def _owner(lmo: Oracle, name: str) -> type:
    return next((cls for cls in type(lmo).__mro__ if name in vars(cls)), object)


def _lineage(lmo: Oracle) -> tuple[type, ...]:
    """The classes of an oracle, from the last one that said how to find a vertex."""
    classes = type(lmo).__mro__
    return classes[min(classes.index(_owner(lmo, name)) for name in ("argmin", "argmin_atom")) :]


def _overrides_region(lmo: Oracle) -> bool:
    """Whether a user's class replaces a way to find vertices that inherited methods still take."""
    latest, *earlier = _lineage(lmo)
    parents = [cls for cls in earlier if cls not in (Oracle, CompactOracle)]
    return not _is_built_in(latest) and (
        any(_is_built_in(cls) and {"argmin", "argmin_atom"} & vars(cls).keys() for cls in parents)
        or _owner(lmo, "argmin_atom") in parents
    )


def as_oracle(lmo: Any) -> Oracle:
    """Any object with `argmin` as an `Oracle`, all of whose methods describe one region."""
    if isinstance(lmo, Oracle):
        if not _overrides_region(lmo):
            return lmo
        unseen = vars(lmo).keys() - getattr(lmo, "__dataclass_fields__", {}).keys()
        lmo = _Overriding(lmo, id(lmo) if unseen and jax.tree_util.all_leaves([lmo]) else None)
    if isinstance(lmo, type):
        raise TypeError(f"lmo is the class {lmo.__name__}. Create the oracle: {lmo.__name__}(...).")
    if not _are_oracles([lmo]):
        raise TypeError(
            f"lmo must be an oracle with a method argmin(direction), got {type(lmo).__name__}. "
            "Wrap a function in fw.lmo.Custom (JAX code) or fw.lmo.Host (NumPy code), "
            "and a tree of oracles in fw.lmo.Product."
        )
    return (_CompactForeign if _defines(lmo, "argmin_atom", "expand") else _Foreign)(lmo)


def name_of(lmo: Any) -> str:
    lmo = lmo.inner if isinstance(lmo, _Foreign) else lmo
    return type(lmo.oracle if isinstance(lmo, _Overriding) else lmo).__name__
