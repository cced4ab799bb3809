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
from jaxfw.lmo.composed.product import Product
from jaxfw.methods.active_set.blended_pairwise import BlendedPairwise
from jaxfw.methods.active_set.step import ActiveSetMethod
from jaxfw.methods.base import Method, as_optional_rule, unserved
from jaxfw.methods.block_coordinate.blocks import OWN_FIELDS, Layout, has_blocks, put
from jaxfw.methods.block_coordinate.orders import ORDERS, visits
from jaxfw.methods.lazy import Lazifiable

_SHARED = ("value", "status", "step_kind", "oracle_calls", "gradient_calls")


class Memory(NamedTuple):
    blocks: list[dict[str, Tree]]
    """For each stack, the fields of the state that every block has for itself."""
    gaps: Array
    """Each block's gap at its latest oracle call."""
    gains: Array
    """How far f fell at each block's latest visit."""


@pytree
class BlockCoordinate(Method):
    """Move one block at a time (Lacoste-Julien, Jaggi, Schmidt and Pletscher, 2013).

    The m blocks are the parts of a `Product`, or the simplices along an `axis`. A step is one round
    of visits, and a visit calls that block's oracle alone. The run stops on the sum of the gaps.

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
        if not has_blocks(problem.lmo):
            raise unserved(self, problem.lmo, "blocks (a Product, or simplices along an axis)")
        layout = self._layout(problem, x)
        if len({tree.real_dtype(stack) for stack in layout.stack(x)}) > 1:
            raise TypeError("BlockCoordinate needs all blocks in one precision. Cast x0.")
        for solvers, stack in zip(layout.solvers, layout.stack(x), strict=True):
            lmo, method = tree.take(solvers, 0).unpack()
            method.validate(replace(problem, lmo=lmo), tree.take(stack, 0))

    def init(self, problem: Problem, state: State) -> State:
        layout = self._layout(problem, state.x)
        whole = layout.shared(problem, state)

        def start(stack: int, row: Array) -> tuple[dict, Array]:
            block, method, own = layout.enter(problem, whole, stack, row)
            memory = block.lmo.init_memory(own.x)
            atom = jax.eval_shape(lambda: block.lmo.search(own.grad, memory, own.x, own.gap).atom)
            own = block.consult(own.replace(atom=tree.zeros_like(atom), oracle_memory=memory))
            return _fields(method.init(block, own), OWN_FIELDS), own.gap

        blocks, gaps = zip(*layout.map(start), strict=True)
        gap = jnp.concatenate(gaps)[np.argsort(np.concatenate(layout.members))]
        return state.replace(
            active_set=None,
            method_state=Memory(list(blocks), jnp.maximum(gap, 0), jnp.zeros_like(gap)),
            oracle_calls=state.oracle_calls + len(gap),
        )

    def step(self, problem: Problem, state: State) -> State:
        layout, memory = self._layout(problem, state.x), state.method_state
        first = layout.shared(problem, state)
        # If a full call has shown more gap than the blocks know of, any of them may have it.
        unknown = jnp.where(state.certified, jnp.maximum(state.gap - memory.gaps.sum(), 0), 0)
        memory = memory._replace(gaps=memory.gaps + unknown / len(memory.gaps))
        every = jnp.stack(_for_each_part(problem.lmo, self.every, "every")).astype(jnp.int32)
        chosen, count = self._round(state.steps, every, memory)

        def visit(stack: int, index: Array, row: Array, whole: Any, memory: Memory) -> tuple:
            block, method, own = layout.enter(problem, whole, stack, row)
            own = own.replace(gap=memory.gaps[index], **tree.take(memory.blocks[stack], row))
            if not method.lazy and self.order == "all":
                own = _consult_with(block, own, block.block(first.whole_grad))
            elif not method.lazy:
                own = block.consult(own)
            own = method.advance(block, own)

            blocks = list(memory.blocks)
            blocks[stack] = put(blocks[stack], row, _fields(own, OWN_FIELDS))
            gaps = memory.gaps.at[index].set(jnp.maximum(own.gap, 0))
            gains = memory.gains.at[index].set(jnp.maximum(whole.value - own.value, 0))
            whole = whole.replace(
                **_fields(own, (*_SHARED, "whole_x", "whole_grad")),
                step_size=jnp.maximum(whole.step_size, own.step_size),
                blocked=whole.blocked | own.blocked,
            )
            return whole, Memory(blocks, gaps, gains)

        def visit_next(carry: tuple) -> tuple:
            turn, whole, memory = carry
            stack, row = layout.addresses[chosen[turn]]
            branches = [functools.partial(visit, s) for s in range(len(layout.members))]
            return turn + 1, *lax.switch(stack, branches, chosen[turn], row, whole, memory)

        _, whole, memory = lax.while_loop(
            lambda carry: (carry[0] < count) & (carry[1].status == Status.RUNNING.value),
            visit_next,
            (jnp.int32(0), first, memory),
        )
        # A run that waits for a costly block has not stalled.
        patience = jnp.maximum(state.monitor.best_gap_step, every.max() - 1)
        return state.replace(
            **_fields(whole, (*_SHARED, "step_size", "blocked")),
            monitor=replace(state.monitor, best_gap_step=patience),
            x=layout.unstack(whole.whole_x),
            grad=layout.unstack(whole.whole_grad),
            gap=memory.gaps.sum(),
            certified=jnp.array(False),
            method_state=memory,
        )

    def refresh(self, problem: Problem, state: State) -> State:
        layout, memory = self._layout(problem, state.x), state.method_state
        whole = layout.shared(problem, state)

        def renew(stack: int, row: Array) -> tuple[dict, Tree]:
            block, method, own = layout.enter(problem, whole, stack, row)
            own = method.refresh(block, own.replace(**tree.take(memory.blocks[stack], row)))
            return _fields(own, OWN_FIELDS), own.x

        blocks, stacks = map(list, zip(*layout.map(renew), strict=True))
        state, _ = problem.jump(state, layout.unstack(stacks))
        return state.replace(method_state=memory._replace(blocks=blocks))

    def _round(self, count: Array, every: Array, memory: Memory) -> tuple[Array, Array]:
        """The blocks to visit, padded, and how many there are."""
        key = jax.random.fold_in(jax.random.key(self.seed), count)
        chosen = visits(self.order, count, memory.gaps, memory.gains, key)
        due = (chosen >= 0) & (count % jnp.broadcast_to(every, memory.gaps.shape)[chosen] == 0)
        return chosen[jnp.flatnonzero(due, size=len(due))], due.sum(dtype=jnp.int32)

    def _layout(self, problem: Problem, x: Tree) -> Layout:
        lmo = problem.lmo
        methods = _for_each_part(lmo, self.method, "method")
        rules = _for_each_part(lmo, self.step_size, "step_size")
        methods = [
            method if rule is None else replace(method, step_size=rule)
            for method, rule in zip(methods, rules, strict=True)
        ]
        if isinstance(lmo, Product):
            return Layout.of_parts(lmo, methods, x)
        return Layout.of_rows(lmo, methods[0], x)


def _is_container(node: Any) -> bool:
    return isinstance(node, dict | list | tuple) and not hasattr(node, "init")


def _each(function: Any, option: Any) -> Any:
    return jax.tree.map(function, option, is_leaf=lambda node: not _is_container(node))


def _for_each_part(lmo: Any, option: Any, name: str) -> list:
    if not _is_container(option):
        return [option] * max(len(lmo.parts), 1)
    try:
        options = lmo.split(option) if isinstance(lmo, Product) else None
    except ValueError:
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
    return replace(method, caching=False) if isinstance(method, ActiveSetMethod) else method


def _fields(state: State, names: tuple[str, ...]) -> dict[str, Tree]:
    return {name: getattr(state, name) for name in names}


def _consult_with(block: Problem, state: State, earlier_grad: Tree) -> State:
    """Take the vertex for an earlier gradient, and its gap for the present one."""
    seen = block.consult(state.replace(grad=earlier_grad))
    gap = tree.vdot(state.grad, tree.sub(state.x, block.vertex(seen)))
    return seen.replace(grad=state.grad, gap=gap, certified=jnp.array(False))
