"""Cartesian products of regions."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, replace
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import Stack, admits, for_branching, is_open, reduced_costs, truncated
from jaxfw.lmo.base import Answer, Oracle, Requirement, as_oracle


def _is_oracle(node: Any) -> bool:
    return hasattr(node, "argmin")


@pytree
class Product(Oracle):
    """C₁ × C₂ × …: a pytree of oracles, each for the matching subtree of the variable.

    It has the abilities that all its parts have, and an atom is a list of their atoms.

    >>> lmo = fw.lmo.Product({"w": fw.lmo.Simplex(), "b": fw.lmo.Box(-1.0, 1.0)})
    >>> lmo.argmin({"w": jnp.array([2.0, 1.0]), "b": jnp.array(3.0)})
    {'b': Array(-1., dtype=float64), 'w': Array([0., 1.], dtype=float64)}
    """

    oracles: Any

    def __post_init__(self) -> None:
        assign(self, oracles=jax.tree.map(as_oracle, self.oracles, is_leaf=_is_oracle))
        if not self.parts:
            raise ValueError("Product needs at least one oracle.")

    @property
    def parts(self) -> tuple[Any, ...]:
        return tuple(jax.tree.leaves(self.oracles, is_leaf=_is_oracle))

    def split(self, x: Tree) -> list[Tree]:
        """The blocks of a variable, in the order of `parts`."""
        try:
            return tree.structure(self.oracles, is_leaf=_is_oracle).flatten_up_to(x)
        except (TypeError, ValueError):
            names = jax.tree.map(lambda lmo: type(lmo).__name__, self.oracles, is_leaf=_is_oracle)
            raise ValueError(
                f"Product has the structure {names}, but the variable has {checks.describe(x)}. "
                "Give one oracle for each block, in the same kind of container. None stands for "
                "no block, not for a free one: give that Box(-inf, inf)."
            ) from None

    def join(self, blocks: list[Tree]) -> Tree:
        """The inverse of `split`."""
        return tree.structure(self.oracles, is_leaf=_is_oracle).unflatten(blocks)

    def blocks(self, like: Tree) -> Tree:
        """Each part is one block."""
        return self.join([Stack.of_copies(part, 1) for part in self.parts])

    def to_blocks(self, x: Tree) -> list[Tree]:
        return tree.take(self.split(x), None)

    def from_blocks(self, stacks: list[Tree], like: Tree) -> Tree:
        return self.join(jax.tree.map(lambda rows: rows.squeeze(0), list(stacks)))

    def _each(self, call: Callable[..., Any], *columns: list) -> list:
        return [call(*row) for row in zip(self.parts, *columns, strict=True)]

    def _blockwise(self, method: str, *variables: Tree) -> list:
        blocks = map(self.split, variables)
        return self._each(lambda part, *block: getattr(part, method)(*block), *blocks)

    def argmin(self, direction: Tree) -> Tree:
        return self.join(self._blockwise("argmin", direction))

    def argmin_atom(self, direction: Tree) -> Tree:
        return self._blockwise("argmin_atom", direction)

    def expand(self, atom: Tree, like: Tree) -> Tree:
        return self.join(self._each(lambda part, *a: part.expand(*a), atom, self.split(like)))

    def compress(self, vertex: Tree) -> Tree:
        return self._blockwise("compress", vertex)

    def scores(self, atoms: Tree, direction: Tree) -> Array:
        return tree.total(
            self._each(lambda part, *a: part.scores(*a), atoms, self.split(direction))
        )

    def combine(self, atoms: Tree, weights: Array, like: Tree) -> Tree:
        def combine_block(part: Oracle, stacked: Tree, block: Tree) -> Tree:
            return part.combine(stacked, weights.astype(tree.real_dtype(block)), block)

        return self.join(self._each(combine_block, atoms, self.split(like)))

    def init_memory(self, like: Tree) -> Tree:
        return self._blockwise("init_memory", like)

    def search(self, direction: Tree, memory: Tree, x: Tree, enough: Array) -> Answer:
        # No block's gap is negative, so one that exceeds `enough` settles it for the sum.
        def search_block(part: Oracle, costs: Tree, warm: Tree, block: Tree) -> Answer:
            return part.search(costs, warm, block, jnp.asarray(enough, tree.real_dtype(block)))

        answers = self._each(search_block, self.split(direction), memory, self.split(x))
        atoms, memories, exact, errors, statuses = map(list, zip(*answers, strict=True))
        error = tree.total(jnp.asarray(error, tree.real_dtype(x)) for error in errors)
        status = jnp.array(statuses, jnp.int32).max()
        return Answer(atoms, memories, tree.all_true(exact), error, status)

    def requirements(self) -> Iterator[Requirement]:
        for part in self.parts:
            yield from part.requirements()

    def validate(self, x: Tree) -> None:
        self._blockwise("validate", x)

    def explain_failure(self) -> str | None:
        return next(filter(None, (part.explain_failure() for part in self.parts)), None)

    def contains(self, x: Tree) -> Array:
        return tree.all_true(self._blockwise("contains", x))

    def is_open(self) -> bool | None:
        return is_open(*self.parts)

    def truncated(self, reach: Array) -> "Product":
        return replace(self, oracles=self.join([truncated(part, reach) for part in self.parts]))

    def argmin_in_face(self, direction: Tree, x: Tree) -> Tree:
        return self.join(self._blockwise("argmin_in_face", direction, x))

    def max_step(self, x: Tree, direction: Tree) -> Array:
        return tree.ravel(self._blockwise("max_step", x, direction)).min()

    def snap(self, x: Tree) -> Tree:
        return self.join(self._blockwise("snap", x))

    def project(self, y: Tree) -> Tree:
        return self.join(self._blockwise("project", y))

    def tangent(self, x: Tree, direction: Tree) -> Tree:
        return self.join(self._blockwise("tangent", x, direction))

    def widths(self, like: Tree) -> Tree:
        return self.join(
            list(map(tree.broadcast, self._blockwise("widths", like), self.split(like)))
        )

    def metric_step(
        self, x: Tree, direction: Tree, weights: Tree, prices: list | None = None
    ) -> tuple[Tree, list]:
        blocks = (*map(self.split, (x, direction, weights)), prices or [None] * len(self.parts))
        steps = self._each(lambda part, *block: part.metric_step(*block), *blocks)
        return self.join([point for point, _ in steps]), [own for _, own in steps]

    def metric_tangent(self, x: Tree, weights: Tree) -> Callable[[Tree], Tree]:
        maps = self._blockwise("metric_tangent", x, weights)
        return lambda force: self.join(list(map(operator.call, maps, self.split(force))))

    def dual_prices(self, direction: Tree) -> Tree:
        """The prices of each part, in the product's structure."""
        return self.join(self._blockwise("dual_prices", direction))

    def reduced_costs(self, direction: Tree) -> Tree:
        return self.join(self._each(reduced_costs, self.split(direction)))

    def within(self, lower: Tree, upper: Tree) -> "Product":
        return Product(self.join(list(map(as_oracle, self._blockwise("within", lower, upper)))))

    def for_branching(self, like: Tree, integer: Tree, bounded: Tree) -> "Product":
        blocks = map(self.split, (like, integer, bounded))
        return Product(self.join(self._each(for_branching, *blocks)))

    def admits(self, x: Tree, integer: Tree) -> bool:
        return all(self._each(admits, self.split(x), self.split(integer)))
