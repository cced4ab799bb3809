"""In a plain call, an active set of no given capacity starts small and grows when it is full."""

import jax.numpy as jnp
from jax import Array

from jaxfw._base.checks import is_from
from jaxfw._base.pytree import pytree, replace
from jaxfw._core.capacity import capacities
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels.tree import Tree
from jaxfw._solve.loop import Loop
from jaxfw.methods.base import Method, steps_next


@pytree
class _SmallStart(Method):
    """Another method's `init`, with the least capacity that holds a warm start."""

    method: Method

    def validate(self, problem: Problem, x: Tree) -> None:
        self.method.validate(problem, x)

    def needs_vertices(self, problem: Problem) -> bool:
        return self.method.needs_vertices(problem)

    def init(self, problem: Problem, state: State) -> State:
        sizes = capacities(state)
        held = 0 if state.active_set is None else state.active_set.capacity
        size = next((size for size in sizes if size >= held), sizes[-1])
        return (_resized(self.method, problem, size) or self.method).init(problem, state)


def starting_small(loop: Loop) -> Loop:
    """The loop to begin with."""
    return replace(loop, method=_SmallStart(loop.with_method().method))


def is_due(loop: Loop, state: State) -> Array:
    """Whether the next step may need a slot that a larger set would have."""
    if state.active_set is None or _roomier(loop, state) is None:
        return jnp.array(False)
    is_full = jnp.all(state.active_set.mask[:-1])
    return is_full & steps_next(state)


def grow(loop: Loop, state: State) -> State:
    """The same x and the same atoms in a larger set. The method's memory starts afresh."""
    loop = loop.with_method()
    return (_roomier(loop, state) or loop.method).init(loop.problem, state)


def _roomier(loop: Loop, state: State) -> Method | None:
    assert state.active_set is not None
    larger = [size for size in capacities(state) if size > state.active_set.capacity]
    return _resized(loop.method, loop.problem, larger[0]) if larger else None


def _resized(method: Method, problem: Problem, capacity: int) -> Method | None:
    """None also for a user's subclass, whose own `init` may rely on the capacity."""
    return method.with_capacity(problem, capacity) if is_from(type(method), "jaxfw") else None
