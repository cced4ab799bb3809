"""A plain call, outside all transformations: the host compiles each part when it is first due.

Most of a solve's code serves steps that an easy problem never takes, and compiling it takes far
longer than solving. The parts run in the order of `Loop.run`, so the answer is the same.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.checks import is_from
from jaxfw._base.programs import Call
from jaxfw._base.pytree import replace
from jaxfw._base.status import Status
from jaxfw._core.state import State
from jaxfw._solve import entries, growth
from jaxfw._solve.loop import Loop
from jaxfw._solve.solution import Solution
from jaxfw.methods.base import Stages


class Next(enum.IntEnum):
    """What the common part hands over to."""

    END = 0
    THOROUGH_AUDIT = 1
    GROWTH = 2
    START_IN_THE_DOMAIN = 3
    RARE_STEPS = 4
    """The numbers that follow stand for its shortcuts."""


def solve(call: Call, start: Any) -> Solution:
    """The whole run from this start. `call` holds the loop."""
    begin = _with_small_start(entries.begin_lightly)
    run = call.in_stages(begin, common_steps, (start,))
    state, searched = run(begin, start), False
    parts: dict[int, Callable] = {Next.THOROUGH_AUDIT: thorough_audit, Next.GROWTH: growth.grow}
    while True:
        solution, following = run(common_steps, state)
        if (following := int(following)) == Next.START_IN_THE_DOMAIN and not searched:
            state, searched = run(_with_small_start(entries.begin), start), True
        elif following in (Next.END, Next.START_IN_THE_DOMAIN):
            return solution
        else:
            part = parts.get(following) or _rare_part(following - Next.RARE_STEPS)
            state = run(part, solution.state)


@functools.cache  # programs are known by their function
def _with_small_start(begin: Callable[..., State]) -> Callable[..., State]:
    return functools.wraps(begin)(lambda loop, *start: begin(growth.starting_small(loop), *start))


def common_steps(loop: Loop, state: State) -> tuple[Solution, Array]:
    """Run until the end, or until another part is due."""
    loop = loop.with_method()
    stages = _stages(loop, state)
    common = loop if stages is None else replace(loop, method=stages.common)
    is_due = (lambda _: jnp.array(False)) if stages is None else stages.is_due
    state, wants_audit = common.run_lightly(state, lambda s: is_due(s) | growth.is_due(loop, s))
    following = jnp.where(wants_audit, Next.THOROUGH_AUDIT.value, Next.END.value)
    following = jnp.where(growth.is_due(loop, state), Next.GROWTH.value, following)
    has_no_start = (state.status == Status.NON_FINITE.value) & jnp.isinf(state.value)
    following = jnp.where(has_no_start, Next.START_IN_THE_DOMAIN.value, following)
    for number, (_, applies) in enumerate(_rare_parts(stages), Next.RARE_STEPS):
        following = jnp.where(applies(state), number, following)
    return Solution.of(loop, state), following


@functools.cache
def _rare_part(number: int) -> Callable[[Loop, State], State]:
    def rare_steps(loop: Loop, state: State) -> State:
        loop = loop.with_method()
        method, applies = _rare_parts(_stages(loop, state))[number]
        return lax.while_loop(applies, replace(loop, method=method).advance, state)

    return rare_steps


def _rare_parts(stages: Stages | None) -> tuple:
    return () if stages is None else ((stages.rare, stages.is_due), *stages.shortcuts)


def thorough_audit(loop: Loop, state: State) -> State:
    return loop.with_method().audit(state)


def _stages(loop: Loop, state: State) -> Stages | None:
    """None if someone would see the run between two parts, or a subclass has its own step."""
    is_whole = loop.is_watched or not is_from(type(loop.method), "jaxfw")
    return None if is_whole else loop.method.stages(loop.problem, state)
