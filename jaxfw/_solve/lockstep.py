"""The first part of a run under `vmap` on a CPU: the cheap steps, while most members need them.

`Loop.run` then finishes the members that are left, one by one.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import replace
from jaxfw._base.status import Status
from jaxfw._core.state import State
from jaxfw._kernels import work
from jaxfw._kernels.control import batch_mean
from jaxfw._solve.audit import light_audit
from jaxfw._solve.loop import Loop
from jaxfw.lmo.abilities import Tangent, has_dear_search, supports
from jaxfw.methods.base import Stages
from jaxfw.methods.corrective.method import FullyCorrective
from jaxfw.methods.frank_wolfe import FrankWolfe

_LEAD = 1.5  # nobody takes more than so many times the mean number of steps in lockstep
_FIXED_STEPS = 2  # beyond that; they cost less than the start and the audits, which all need


def is_unfinished(state: State) -> Array:
    return (state.status == Status.RUNNING.value) | state.monitor.audit_due


def pays(loop: Loop, state: State) -> bool:
    """At trace time: whether a step is a few passes over x, and an objective without branches.

    Active sets, factorisations and searches cost more under masks than a batch can save.
    """
    lmo, objective = loop.problem.lmo, loop.problem.objective
    return (
        type(loop.method) in (FullyCorrective, FrankWolfe)
        and state.active_set is None
        and not loop.is_watched
        and supports(lmo, Tangent)
        and work.is_light(lmo.tangent, state.x, state.x)
        and not has_dear_search(lmo)
        and work.is_straight(objective.value_and_grad, state.x)
    )


def run(loop: Loop, state: State) -> State:
    """Step until the run ends, needs a rare step or a thorough audit, or gets far ahead."""
    whole = Stages(loop.method, loop.method, lambda _: jnp.array(False))
    common, _, is_rare_due, _ = loop.method.stages(loop.problem, state) or whole
    first = state.steps

    def limit(state: State) -> Array:
        return first + _FIXED_STEPS + (_LEAD * batch_mean(state.steps - first)).astype(first.dtype)

    def can_step(state: State) -> Array:
        is_free = ~state.monitor.audit_due & ~is_rare_due(state)
        return is_unfinished(state) & is_free & (state.steps < limit(state))

    def can_audit(state: State) -> Array:
        return state.monitor.audit_due & ~is_rare_due(state)

    def step(state: State) -> State:
        return Loop(replace(loop.problem, pause_at=limit(state)), common).advance(state)

    def to_next_audit(last: tuple[State, Array]) -> tuple[State, Array]:
        return lax.cond(
            can_audit(state := lax.while_loop(can_step, step, last[0])),
            lambda: light_audit(loop.problem, common, state),
            lambda: (state, last[1]),
        )

    def goes_on(last: tuple[State, Array]) -> Array:
        state, missed = last
        return (can_step(state) | can_audit(state)) & ~missed

    return lax.while_loop(goes_on, to_next_audit, (state, jnp.array(False)))[0]
