"""Block-coordinate Frank-Wolfe."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, replace, static
from jaxfw._base.status import Status
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import Blocks, Stack
from jaxfw.methods.active_set.blended_pairwise import BlendedPairwise
from jaxfw.methods.base import Method, as_optional_rule, require_ability
from jaxfw.methods.block_coordinate.blocks import BlockLayout, BlockState
from jaxfw.methods.block_coordinate.orders import ORDERS, visits
from jaxfw.methods.lazy import Lazifiable


class BlockMemory(NamedTuple):
    blocks: list[BlockState]
    """In grouped form."""
    gaps: Array
    """Each block's gap at its latest oracle call."""
    gains: Array
    """How far f fell at each block's latest visit."""


class _Round(NamedTuple):
    turn: Array
    whole: State
    memory: BlockMemory


@pytree
class BlockCoordinate(Method):
    """Move one block at a time (Lacoste-Julien, Jaggi, Schmidt and Pletscher, 2013).

    The m blocks are the parts of a `Product`, or the simplices along an `axis`. A step is one round
    of visits, and a visit calls that block's oracle alone. The run stops on the sum of the gaps.

    The orders "gap" and "progress" draw half of the visits uniformly.

    Args:
        order: "cyclic" visits every block in turn. So does "all", but each oracle sees the gradient
            from the start of the round. "random", "gap" and "progress" draw m blocks: uniformly,
            by their latest gaps, or by how far they last lowered f. A function
            `order(round, gaps, key)` returns block numbers, of which those outside 0, …, m − 1
            are skipped, or m booleans.
        method: For a visit; by default `BlendedPairwise()`.
        step_size: Replaces the step size of the method. Schedules count rounds.
        every: Visit a block only in every r-th round, because its oracle is costly.
        seed: For the draws.

    `method`, `step_size` and `every` are each one value, or a container like that of the `Product`
    with one for each block.

    >>> lmo = fw.lmo.Product({"u": fw.lmo.Simplex(), "v": fw.lmo.Box(0.0, 0.25)})
    >>> f = lambda x: jnp.sum((x["u"] - x["v"]) ** 2)
    >>> method = fw.methods.BlockCoordinate(every={"u": 1, "v": 3})
    >>> fw.minimize(f, lmo, {"u": [1, 0], "v": [0, 0]}, method=method).x["u"].round(6)
    Array([0.5, 0.5], dtype=float64)
    """

    order: Any = static("cyclic")
    method: Any = None
    step_size: Any = None
    every: Any = 1
    seed: Any = 0

    def __post_init__(self) -> None:
        if not callable(self.order) and self.order not in ORDERS:
            raise ValueError(
                f"order must be one of {', '.join(map(repr, ORDERS))}, or a function "
                f"order(round, gaps, key), got {self.order!r}."
            )
        assign(
            self,
            method=_each(_as_block_method, self.method),
            step_size=_each(as_optional_rule, self.step_size),
            every=_each(_as_period, self.every),
        )

    def validate(self, problem: Problem, x: Tree) -> None:
        require_ability(self, problem.lmo, Blocks, "blocks (a Product, or simplices along an axis)")
        layout = self._layout(problem, x)
        if len({tree.real_dtype(group) for group in layout.grouped(x)}) > 1:
            raise TypeError("BlockCoordinate needs all blocks in one precision. Cast x0.")
        for (lmo, method), part in tree.take(
            [*zip(layout.solvers, layout.grouped(x), strict=True)], 0
        ):
            method.unpack().validate(replace(problem, lmo=lmo.unpack()), part)

    def init(self, problem: Problem, state: State) -> State:
        layout = self._layout(problem, state.x)
        whole, threshold = layout.shared(state), problem.threshold(state)

        def start(group: int, row: Array) -> tuple[BlockState, Array]:
            block, method, own = layout.enter(whole, BlockState(), group, row, threshold)
            memory = block.lmo.init_memory(own.x)
            atom = jax.eval_shape(lambda: block.lmo.search(own.grad, memory, own.x, own.gap).atom)
            own = block.consult(own.replace(atom=tree.zeros_like(atom), oracle_memory=memory))
            return BlockState.of(method.init(block, own)), own.gap

        blocks, gaps = zip(*layout.map(start), strict=True)
        gap = jnp.concatenate(gaps)[np.argsort(np.concatenate(layout.members))]
        return state.replace(
            active_set=None,
            method_state=BlockMemory(list(blocks), jnp.maximum(gap, 0), jnp.zeros_like(gap)),
            oracle_calls=state.oracle_calls + len(gap),
        )

    def step(self, problem: Problem, state: State) -> State:
        """One round, with g = ∇f(x) kept up to date.

        choose blocks I from 1, …, m
        for i in I:  vⁱ ← argmin ⟨gⁱ, ·⟩ over block i
                     xⁱ ← xⁱ − γⁱdⁱ by one step of the block's method; Frank-Wolfe has dⁱ = xⁱ − vⁱ
        """
        layout, memory = self._layout(problem, state.x), state.method_state
        first = layout.shared(state).replace(step_size=jnp.zeros_like(state.step_size))
        threshold = problem.threshold(state)
        # If a full call has shown more gap than the blocks know of, any of them may have it.
        unknown = jnp.where(state.certified, jnp.maximum(state.gap - memory.gaps.sum(), 0), 0)
        memory = memory._replace(gaps=memory.gaps + unknown / len(memory.gaps))
        every = jnp.stack(_for_each_stack(problem.lmo.blocks(state.x), self.every, "every"))
        every = every.astype(jnp.int32)[np.repeat(np.arange(len(every)), layout.sizes)]
        chosen, count = self._choose(state.steps, every, memory)

        def visit(group: int, row: Array, i: Array, last: _Round) -> _Round:
            turn, whole, (blocks, gaps, gains) = last
            own_state = tree.take(blocks[group], row)
            block, method, own = layout.enter(whole, own_state, group, row, threshold)
            own = own.replace(gap=gaps[i])
            if not method.lazy and self.order == "all":
                own = _consult_with(block, own, block.part(first.grad))
            elif not method.lazy:
                own = block.consult(own)
            moved = method.advance(block, own)

            memory = BlockMemory(
                block.with_part(blocks, BlockState.of(moved)),
                gaps.at[i].set(jnp.maximum(moved.gap, 0)),
                gains.at[i].set(jnp.maximum(whole.value - moved.value, 0)),
            )
            size, blocked = (
                jnp.maximum(whole.step_size, moved.step_size),
                whole.blocked | moved.blocked,
            )
            moved = moved.replace(step_size=size, blocked=blocked, certified=whole.certified)
            return _Round(turn + 1, BlockState().within(moved), memory)

        def visit_next(last: _Round) -> _Round:
            i = chosen[last.turn]
            group, row = layout.addresses[i]
            branches = [functools.partial(visit, g) for g in range(len(layout.groups))]
            return lax.switch(group, branches, row, i, last)

        _, whole, memory = lax.while_loop(
            lambda last: (last.turn < count) & (last.whole.status == Status.RUNNING.value),
            visit_next,
            _Round(jnp.int32(0), first, memory),
        )
        # A run that waits for a costly block has not stalled.
        waited = jnp.maximum(state.monitor.best_gap_step, every.max() - 1)
        return BlockState(state.atom, state.oracle_memory, memory).within(
            whole,
            x=layout.ungrouped(whole.x),
            grad=layout.ungrouped(whole.grad),
            gap=memory.gaps.sum(),
            monitor=replace(state.monitor, best_gap_step=waited),
            history=state.history,
        )

    def refresh(self, problem: Problem, state: State) -> State:
        layout, memory = self._layout(problem, state.x), state.method_state
        whole, threshold = layout.shared(state), problem.threshold(state)

        def renew(group: int, row: Array) -> tuple[BlockState, Tree]:
            own_state = tree.take(memory.blocks[group], row)
            block, method, own = layout.enter(whole, own_state, group, row, threshold)
            own = method.refresh(block, own)
            return BlockState.of(own), own.x

        blocks, x = map(list, zip(*layout.map(renew), strict=True))
        state, _ = problem.jump(state, layout.ungrouped(x))
        return state.replace(method_state=memory._replace(blocks=blocks))

    def _choose(self, count: Array, every: Array, memory: BlockMemory) -> tuple[Array, Array]:
        """The blocks to visit, padded, and how many there are."""
        key = jax.random.fold_in(jax.random.key(self.seed), count)
        chosen = visits(self.order, count, memory.gaps, memory.gains, key)
        due = (chosen >= 0) & (count % every[chosen] == 0)
        return chosen[jnp.flatnonzero(due, size=len(due))], due.sum(dtype=jnp.int32)

    def _layout(self, problem: Problem, x: Tree) -> BlockLayout:
        blocks = problem.lmo.blocks(x)
        methods = _for_each_stack(blocks, self.method, "method")
        rules = _for_each_stack(blocks, self.step_size, "step_size")
        methods = [
            method if rule is None else replace(method, step_size=rule)
            for method, rule in zip(methods, rules, strict=True)
        ]
        return BlockLayout(problem, x, jax.tree.leaves(blocks, is_leaf=_is_stack), methods)


def _is_stack(node: Any) -> bool:
    return isinstance(node, Stack)


def _is_container(node: Any) -> bool:
    return isinstance(node, dict | list | tuple) and not hasattr(node, "init")


def _each(function: Any, option: Any) -> Any:
    return jax.tree.map(function, option, is_leaf=lambda node: not _is_container(node))


def _for_each_stack(blocks: Tree, option: Any, name: str) -> list:
    structure = tree.structure(blocks, is_leaf=_is_stack)
    if not _is_container(option):
        return [option] * structure.num_leaves
    try:
        options = structure.flatten_up_to(option)
    except (TypeError, ValueError):
        options = None
    if options is None or any(map(_is_container, options)):
        raise ValueError(
            f"BlockCoordinate's {name} does not match the blocks. Give one value, or use a Product "
            "and give one for each of its oracles, in the same kind of container."
        )
    return options


def _as_period(rounds: Any) -> Any:
    return rounds if checks.is_traced(rounds) else checks.as_size(rounds, "every")


def _as_block_method(method: Any) -> Lazifiable:
    method = BlendedPairwise() if method is None else method
    if not isinstance(method, Lazifiable) or any(
        getattr(method, option, None) is not None for option in ("momentum", "correction")
    ):
        raise TypeError(
            "The method for a block must be FrankWolfe, Away, Pairwise, BlendedPairwise, Blended "
            f"or DecompositionInvariant, with no momentum and no correction, got {method!r}."
        )
    # Cached scores would go out of date whenever another block moves.
    return replace(method, caching=False) if hasattr(method, "caching") else method


def _consult_with(block: Problem, state: State, earlier_grad: Tree) -> State:
    """Take the vertex for an earlier gradient, and its gap for the present one."""
    seen = block.consult(state.replace(grad=earlier_grad))
    gap = tree.vdot(state.grad, tree.sub(state.x, block.vertex(seen)))
    return seen.replace(grad=state.grad, gap=gap, certified=jnp.array(False))
