"""A `vmap` rule for iterations on a CPU, where members that wait for others are not free.

    for each group that fits the cache:  begin, and step in lockstep for as long as that pays
    for each member that is left:        finish it alone

Alone, a member takes only its own branches and its own number of rounds, as under `lax.map`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree

_GROUP_BYTES = 2**19
_LEAST_GROUP = 8  # fewer members do not share enough to pay for the masks
_SMALL_STATE = 2**14  # bytes; up to here, a step's time goes into starting its kernels
_LARGE_DATA = 2**23  # bytes; beyond the cache, a group saves the time to read what it shares
_SHARING_GROUP = 32  # enough for matrix products to run at full speed


class Iteration(NamedTuple):
    """`finish(begin())`. Each part is a pytree that holds all the tracers that it reads."""

    begin: Callable[[], Tree]
    finish: Callable[[Tree], Tree]
    lockstep: Callable[[Tree], Tree] | None
    """Does a first part of `finish` under `vmap`; None if that would not pay."""


def has_own_schedule() -> bool:
    """Accelerators want the whole batch in lockstep, as does one that is spread over devices."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def scheduled(iteration: Iteration, is_unfinished: Callable[[Tree], Array]) -> Tree:
    """Run the iteration. `finish` must leave a state as it is, unless that is unfinished."""
    if not has_own_schedule():
        return _alone(iteration)
    run = custom_vmap(_alone)

    @run.def_vmap
    def _(size: int, batched: list, iteration: Iteration) -> tuple[Tree, Tree]:
        flags = jax.tree.leaves(batched)
        # A further `vmap` takes one such batch after another.
        whole = sequential_vmap(lambda it: _solved(_Batch(it, flags, size), is_unfinished))
        states = whole(iteration)
        return states, jax.tree.map(lambda _: True, states)

    return run(iteration)


def _alone(iteration: Iteration) -> Tree:
    return iteration.finish(iteration.begin())


class _Batch(NamedTuple):
    iteration: Iteration
    is_batched: list[bool]
    """For each leaf."""
    size: int

    def member(self, index: Array) -> Iteration:
        return self._with(lambda stacked: select.at(stacked, index))

    def state_shapes(self) -> Tree:
        return jax.eval_shape(lambda: self._with(lambda a: jnp.zeros(a.shape[1:], a.dtype)).begin())

    def _with(self, one_of: Callable[[Array], Array]) -> Iteration:
        leaves, structure = jax.tree.leaves(self.iteration), tree.structure(self.iteration)
        pairs = zip(leaves, self.is_batched, strict=True)
        return structure.unflatten(one_of(leaf) if own else leaf for leaf, own in pairs)

    def group_size(self) -> int:
        """Small members fill the cache; others go together only to read large data once."""
        data = jax.tree.leaves(self.iteration.begin)  # these come first among the leaves
        pairs = list(zip(data, self.is_batched, strict=False))
        own, shared = (_bytes([leaf for leaf, flag in pairs if flag == f]) for f in (True, False))
        state = _bytes(self.state_shapes())
        member = state + own // self.size
        most = _GROUP_BYTES // member if state <= _SMALL_STATE else 1
        if shared >= max(_LARGE_DATA, _SHARING_GROUP * member):
            most = _SHARING_GROUP
        if self.iteration.lockstep is None or min(most, self.size) < _LEAST_GROUP:
            return 1
        return -(-self.size // -(-self.size // most))


def _solved(batch: _Batch, is_unfinished: Callable[[Tree], Array]) -> Tree:
    if batch.size == 0:
        return jax.tree.map(lambda a: jnp.zeros((0, *a.shape), a.dtype), batch.state_shapes())
    if (width := batch.group_size()) == 1:
        return lax.map(lambda index: _alone(batch.member(index)), jnp.arange(batch.size))

    def opening(index: Array) -> Tree:
        member: Any = batch.member(index)
        return member.lockstep(member.begin())

    # The last group is filled up with copies, since a smaller one would compile again.
    groups = jnp.minimum(jnp.arange(-(-batch.size // width) * width), batch.size - 1)
    states = lax.map(jax.vmap(opening), groups.reshape(-1, width))
    states = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: batch.size], states)

    unfinished = jax.vmap(is_unfinished)(states)
    (left,) = jnp.nonzero(unfinished, size=batch.size)

    def finish(turn: Array, states: Tree) -> Tree:
        index = left[turn]
        end = batch.member(index).finish(jax.tree.map(lambda leaf: select.at(leaf, index), states))
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), states, end
        )

    return lax.fori_loop(0, unfinished.sum(), finish, states)


def _bytes(arrays: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(arrays))
