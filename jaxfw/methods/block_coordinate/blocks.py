"""A product region as groups of equal blocks, and the problem as one block sees it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfw._base.pytree import pytree, static
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import Stack
from jaxfw.steps import Line, Step


class BlockState(NamedTuple):
    """What each block has for itself. All share the rest of a `State`."""

    atom: Tree = None
    oracle_memory: Tree = None
    method_state: Tree = None
    active_set: Any = None

    @classmethod
    def of(cls, state: State) -> "BlockState":
        return cls(state.atom, state.oracle_memory, state.method_state, state.active_set)

    def within(self, state: State, **changes: Any) -> State:
        return state.replace(**self._asdict(), **changes)


class BlockLayout:
    """The blocks in groups that differ in their numbers alone, and so share one compiled visit.

    In grouped form, a variable is a list with the blocks of each group along a leading axis.
    """

    def __init__(self, problem: Problem, x: Tree, stacks: list[Stack], methods: list) -> None:
        self.problem, self.like = problem, x
        self.sizes = [stack.size for stack in stacks]
        pairs = zip(stacks, methods, strict=True)
        solvers = [(s.oracles, Stack.of_copies(method, s.size).oracles) for s, method in pairs]
        kinds = list(map(_kind, solvers, problem.lmo.to_blocks(x)))
        firsts = np.array([kinds.index(kind) for kind in kinds])
        self.groups = [np.flatnonzero(firsts == first) for first in np.unique(firsts)]
        """The oracle's stacks in each group."""
        self.members = [np.flatnonzero(np.repeat(firsts, self.sizes) == g[0]) for g in self.groups]
        """The block numbers in each group."""
        self.solvers = self._gathered(solvers)

    @property
    def addresses(self) -> Array:
        """For each block, its group and its row there."""
        places = {int(i): (g, row) for g, m in enumerate(self.members) for row, i in enumerate(m)}
        return jnp.array([places[i] for i in range(len(places))], jnp.int32)

    def grouped(self, x: Tree) -> list[Tree]:
        return self._gathered(self.problem.lmo.to_blocks(x))

    def ungrouped(self, groups: list[Tree]) -> Tree:
        stacks = {}
        for indices, group in zip(self.groups, groups, strict=True):
            pieces = [jnp.split(leaf, len(indices)) for leaf in jax.tree.leaves(group)]
            for i, *leaves in zip(indices, *pieces, strict=True):
                stacks[i] = tree.structure(group).unflatten(leaves)
        return self.problem.lmo.from_blocks([stacks[i] for i in sorted(stacks)], self.like)

    def map(self, function: Callable[[int, Array], Tree]) -> list:
        """For each group, `function(group, row)` over its rows."""
        return [
            lax.map(functools.partial(function, group), jnp.arange(len(members), dtype=jnp.int32))
            for group, members in enumerate(self.members)
        ]

    def shared(self, state: State) -> State:
        """What all blocks share, with x and its gradient in grouped form."""
        x, grad, no = self.grouped(state.x), self.grouped(state.grad), jnp.array(False)
        return BlockState().within(state, x=x, grad=grad, history=None, certified=no, blocked=no)

    def enter(
        self, whole: State, own: BlockState, group: int, row: Array, threshold: Array
    ) -> tuple["BlockProblem", Any, State]:
        """The problem, the method and the state of one block."""
        lmo, method = (packed.unpack() for packed in tree.take(self.solvers[group], row))
        objective: Any = _GroupedObjective(self.problem.objective, self)
        # A block rests while its gap is well within its share of the threshold.
        share = threshold / (2 * sum(self.sizes))
        block = BlockProblem(objective, lmo, share, whole=whole, group=group, row=row)
        return block, method, own.within(whole, x=block.part(whole.x), grad=block.part(whole.grad))

    def _gathered(self, stacks: list[Tree]) -> list[Tree]:
        groups = ([stacks[i] for i in indices] for indices in self.groups)
        return [jax.tree.map(lambda *rows: jnp.concatenate(rows), *group) for group in groups]


def _kind(*nodes: Tree) -> tuple:
    leaves, structure = jax.tree.flatten(nodes)
    return structure, [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]


@dataclasses.dataclass(frozen=True)
class _GroupedObjective:
    """An `Objective` of a variable in grouped form."""

    inner: Objective
    layout: BlockLayout

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def in_domain(self, groups: Tree) -> Array:
        return self.inner.in_domain(self.layout.ungrouped(groups))

    def evaluate(self, groups: Tree) -> tuple[Array, Tree]:
        value, grad = self.inner.evaluate(self.layout.ungrouped(groups))
        return value, self.layout.grouped(grad)

    def hessian_times(self, groups: Tree) -> Tree:
        return self.layout.grouped(self.inner.hessian_times(self.layout.ungrouped(groups)))


@pytree
class BlockProblem(Problem):
    """One block's oracle, with lines through the whole space: their gradient serves every block."""

    whole: Any = None
    group: int = static(0)
    row: Any = 0

    def part(self, groups: list[Tree]) -> Tree:
        return tree.take(groups[self.group], self.row)

    def with_part(self, groups: list[Tree], part: Tree) -> list[Tree]:
        changed = jax.tree.map(
            lambda rows, new: rows.at[self.row].set(new), groups[self.group], part
        )
        return [*groups[: self.group], changed, *groups[self.group + 1 :]]

    def threshold(self, state: State) -> Array:
        return self.tol

    def line(self, state: State, direction: Tree, longest: ArrayLike, snap: Any = None) -> Line:
        return super().line(
            state.replace(x=self.whole.x, grad=self.whole.grad),
            self.with_part(tree.zeros_like(self.whole.x), direction),
            longest,
            snap and (lambda point: self.with_part(point, snap(self.part(point)))),
        )

    def move(self, state: State, line: Line, step: Step, kind: ArrayLike) -> State:
        """A visit ends with its one move, so the result has the whole x and its gradient."""
        return super().move(state.replace(x=line.x, grad=line.grad), line, step, kind)

    def jump(self, state: State, x: Tree) -> tuple[State, Array]:
        """Blocks jump only to refresh, and the objective is evaluated once they all have."""
        return state.replace(x=x), jnp.array(True)
