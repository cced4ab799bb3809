"""A product region as stacks of equal blocks, and the problem as one block sees it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfw._base.pytree import Packed, pytree, replace, static
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.composed.product import Product
from jaxfw.lmo.simplices import Simplex, UnitSimplex
from jaxfw.steps import Line, Step

OWN_FIELDS = ("atom", "oracle_memory", "method_state", "active_set")
"""The fields of a state that every block has for itself."""


def has_blocks(lmo: Any) -> bool:
    along_axis = isinstance(lmo, Simplex | UnitSimplex) and lmo.axis is not None
    return along_axis or isinstance(lmo, Product)


class Layout(NamedTuple):
    """Blocks that differ in their numbers alone form a stack, and share one compiled step."""

    members: list[list[int]]
    """The blocks in each stack."""
    solvers: list[Packed]
    """For each stack, its oracle and its method, with their numbers stacked."""
    stack: Callable[[Tree], list[Tree]]
    unstack: Callable[[list[Tree]], Tree]

    @classmethod
    def of_rows(cls, lmo: Any, method: Any, x: Array) -> "Layout":
        """One block for each simplex along an axis."""
        count, solver = len(lmo.rows(x)), Packed.of((replace(lmo, axis=None), method))
        solvers = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *jnp.shape(a))), solver)
        return cls(
            [list(range(count))],
            [solvers],
            lambda y: [lmo.rows(y)],
            lambda s: lmo.from_rows(s[0], x),
        )

    @classmethod
    def of_parts(cls, lmo: Product, methods: list, x: Tree) -> "Layout":
        """One block for each part of a product."""
        solvers = [Packed.of(pair) for pair in zip(lmo.parts, methods, strict=True)]
        kinds = [_kind(pair) for pair in zip(solvers, lmo.split(x), strict=True)]
        firsts = [kinds.index(kind) for kind in kinds]
        members = [[i for i, k in enumerate(firsts) if k == first] for first in sorted(set(firsts))]

        def gather(items: list) -> list:
            return [jax.tree.map(lambda *a: jnp.stack(a), *(items[i] for i in m)) for m in members]

        def unstack(stacks: list[Tree]) -> Tree:
            blocks = {}
            for indices, stacked in zip(members, stacks, strict=True):
                leaves, structure = jax.tree.leaves(stacked), tree.structure(stacked)
                for i, *row in zip(indices, *map(jnp.unstack, leaves), strict=True):
                    blocks[i] = structure.unflatten(row)
            return lmo.join([blocks[i] for i in range(len(blocks))])

        return cls(members, gather(solvers), lambda y: gather(lmo.split(y)), unstack)

    @property
    def addresses(self) -> Array:
        """For each block, its stack and its row there."""
        places = {i: (s, row) for s, m in enumerate(self.members) for row, i in enumerate(m)}
        return jnp.array([places[i] for i in range(len(places))], jnp.int32)

    def map(self, function: Callable[[int, Array], Tree]) -> list:
        """For each stack, `function(stack, row)` over its rows."""
        return [
            lax.map(functools.partial(function, stack), jnp.arange(len(members), dtype=jnp.int32))
            for stack, members in enumerate(self.members)
        ]

    def shared(self, problem: Problem, state: State) -> "BlockState":
        """What all blocks share. One rests while its gap is well within its part of the total."""
        zero, no = jnp.zeros_like(state.gap), jnp.array(False)
        share = problem.threshold(state) / (2 * len(self.addresses))
        shared = state.replace(
            **dict.fromkeys((*OWN_FIELDS, "x", "grad", "history")),
            certified=no,
            blocked=no,
            step_size=zero,
            monitor=replace(state.monitor, tolerance=share, rounding=zero),
        )
        x, grad = self.stack(state.x), self.stack(state.grad)
        return BlockState(**vars(shared), whole_x=x, whole_grad=grad)

    def enter(
        self, problem: Problem, whole: "BlockState", stack: int, row: Array
    ) -> tuple["BlockProblem", Any, State]:
        """The problem, the method and the state of one block, but for its own fields."""
        lmo, method = tree.take(self.solvers[stack], row).unpack()
        objective: Any = _StackedObjective(problem.objective, self)
        block = BlockProblem(objective, lmo, stack=stack, row=row)
        x, grad = block.block(whole.whole_x), block.block(whole.whole_grad)
        return block, method, whole.replace(x=x, grad=grad)


def _kind(node: Tree) -> tuple:
    leaves, structure = jax.tree.flatten(node)
    return structure, [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]


def put(stacked: Tree, row: Array, entry: Tree) -> Tree:
    return jax.tree.map(lambda rows, new: rows.at[row].set(new), stacked, entry)


@dataclasses.dataclass(frozen=True)
class _StackedObjective:
    """An `Objective` as a function of the stacks."""

    inner: Objective
    layout: Layout

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def in_domain(self, stacks: Tree) -> Array:
        return self.inner.in_domain(self.layout.unstack(stacks))

    def evaluate(self, stacks: Tree) -> tuple[Array, Tree]:
        value, grad = self.inner.evaluate(self.layout.unstack(stacks))
        return value, self.layout.stack(grad)

    def hessian_times(self, stacks: Tree) -> Tree:
        return self.layout.stack(self.inner.hessian_times(self.layout.unstack(stacks)))


@pytree
class BlockState(State):
    """The state of one block's method. `x` and `grad` are the block's rows of these two."""

    whole_x: Tree = None
    whole_grad: Tree = None


@pytree
class BlockProblem(Problem):
    """One block's oracle, with lines through the whole space: their gradient serves every block."""

    stack: int = static(0)
    row: Any = 0

    def block(self, stacks: list[Tree]) -> Tree:
        return tree.take(stacks[self.stack], self.row)

    def line(self, state: Any, direction: Tree, longest: ArrayLike, snap: Any = None) -> Line:
        return super().line(
            state.replace(x=state.whole_x, grad=state.whole_grad),
            self._with_block(tree.zeros_like(state.whole_x), direction),
            longest,
            snap and (lambda point: self._with_block(point, snap(self.block(point)))),
        )

    def move(self, state: State, line: Line, step: Step, kind: ArrayLike) -> State:
        whole = super().move(state.replace(x=line.x, grad=line.grad), line, step, kind)
        return whole.replace(
            x=self.block(whole.x),
            grad=self.block(whole.grad),
            whole_x=whole.x,
            whole_grad=whole.grad,
        )

    def jump(self, state: State, x: Tree) -> tuple[State, Array]:
        """Blocks jump only to refresh, and the objective is evaluated once they all have."""
        return state.replace(x=x), jnp.array(True)

    def _with_block(self, stacks: list[Tree], block: Tree) -> list[Tree]:
        return [put(s, self.row, block) if i == self.stack else s for i, s in enumerate(stacks)]
