"""A region seen in fewer coordinates."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import as_node, assign, pytree, replace
from jaxfw._kernels import segments, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import is_open, truncated
from jaxfw.lmo.base import Answer, Oracle, Requirement, as_oracle, feasibility_slack
from jaxfw.lmo.inputs import as_integers, as_labels


@pytree
class Subspace(Oracle):
    """{deflate(v) : v in the region of `lmo`}, for linear maps with deflate(inflate(y)) = y.

    If the region and the objective f share a symmetry, and inflate ∘ deflate averages over it,
    then minimising f(inflate(y)) here solves the full problem, with the same gap. Directions reach
    `lmo` through the transpose of `deflate`, which accounts for the multiplicities. An atom is a
    deflated vertex, so all the vertices of one orbit share it.

    >>> lmo = fw.lmo.Subspace.from_orbits(fw.lmo.Simplex(), [0, 0, 1])
    >>> lmo.inflate(lmo.argmin(jnp.array([3.0, 2.0])))
    Array([0.5, 0.5, 0. ], dtype=float64)
    """

    lmo: Any
    deflate: Callable[[Tree], Tree]
    inflate: Callable[[Tree], Tree]

    def __post_init__(self) -> None:
        if not (callable(self.deflate) and callable(self.inflate)):
            raise TypeError(
                "Subspace needs two linear functions, deflate and inflate. "
                "To build them from a symmetry, use Subspace.from_orbits."
            )
        assign(
            self,
            lmo=as_oracle(self.lmo),
            deflate=as_node(self.deflate),
            inflate=as_node(self.inflate),
        )

    @classmethod
    def from_orbits(cls, lmo: Any, orbits: Any, signs: Any = None) -> "Subspace":
        """The points whose entries agree within each orbit of a symmetry of the region.

        Args:
            lmo: The oracle of the full region, whose variable is one array.
            orbits: An integer label for each entry of that array. The reduced variable is a vector
                with the common value of each orbit, in the order of the labels.
            signs: For a symmetry that also flips signs: an entry is its sign times the orbit's
                value. An orbit that the symmetry forces to vanish has signs 0.
        """
        orbits = as_integers(orbits, "Subspace's orbits")
        signs = np.ones_like(orbits) if signs is None else as_integers(signs, "Subspace's signs")
        if signs.shape != orbits.shape or np.any(abs(signs) > 1):
            raise ValueError(f"Subspace's signs must be -1, 0 or 1, in the shape {orbits.shape}.")
        labels = as_labels(orbits, "Subspace's orbits")
        sizes = np.maximum(np.bincount(labels, abs(signs).ravel()), 1).astype(np.int32)
        symmetry = labels.reshape(orbits.shape), signs, sizes
        return cls(lmo, *(jax.tree_util.Partial(f, *symmetry) for f in (_average, _repeat)))

    @property
    def parts(self) -> tuple[Any, ...]:
        return (self.lmo,)

    def argmin(self, direction: Tree) -> Tree:
        direction = tree.as_inexact(direction)
        return tree.cast(self.deflate(self.lmo.argmin(self._pull_back(direction))), direction)

    def init_memory(self, like: Tree) -> Tree:
        return self.lmo.init_memory(self.inflate(like))

    def search(self, direction: Tree, memory: Tree, x: Tree, enough: Array) -> Answer:
        full = self.inflate(x)
        answer = self.lmo.search(self._pull_back(direction), memory, full, enough)
        return answer._replace(atom=tree.cast(self.deflate(self.lmo.expand(answer.atom, full)), x))

    def contains(self, x: Tree) -> Array:
        """Without the symmetry this may reject points of the region, but it accepts no others."""
        x = tree.as_inexact(x)
        full = self.inflate(x)
        lost = tree.max_abs(tree.sub(tree.cast(self.deflate(full), x), x))
        return self.lmo.contains(full) & (lost <= feasibility_slack(x) * tree.max_abs(x))

    def is_open(self) -> bool | None:
        return is_open(self.lmo)

    def truncated(self, reach: Array) -> "Subspace":
        return replace(self, lmo=truncated(self.lmo, reach))

    def requirements(self) -> Iterator[Requirement]:
        return self.lmo.requirements()

    def validate(self, x: Tree) -> None:
        full = self.inflate(x)
        self.lmo.validate(full)
        checks.require_like(self.deflate(full), x, "Subspace's deflate(inflate(x))")

    def explain_failure(self) -> str | None:
        return self.lmo.explain_failure()

    def _pull_back(self, direction: Tree) -> Tree:
        """The full direction G with ⟨G, v⟩ = ⟨direction, deflate(v)⟩ for every v."""
        reduced, transpose = jax.vjp(self.deflate, self.inflate(direction))
        (full,) = transpose(tree.cast(jax.tree.map(jnp.conj, direction), reduced))
        return jax.tree.map(jnp.conj, full)


def _average(labels: Array, signs: Array, sizes: Array, x: Array) -> Array:
    x = tree.as_inexact(x)
    checks.require_like(x, labels, "The point given to deflate")
    return segments.sums(signs.astype(x.dtype) * x, labels, len(sizes)) / sizes.astype(x.dtype)


def _repeat(labels: Array, signs: Array, sizes: Array, y: Array) -> Array:
    y = tree.as_inexact(y)
    if jnp.shape(y) != sizes.shape:
        raise ValueError(
            f"Subspace has {len(sizes)} orbits, but the variable has {checks.describe(y)}. "
            "Use one entry for each orbit, such as lmo.deflate(x0)."
        )
    return signs.astype(y.dtype) * y[labels]
