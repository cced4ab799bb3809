"""Corrections: for a quadratic, a linear system does the work of many local steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import tree
from jaxfw.methods.active_set.weight_space import WeightSpace

_MAX_CYCLES = 64


class _Cycle(NamedTuple):
    weights: Array
    scores: Array
    gained: Array
    """How far f has fallen."""
    goal: Array
    """How far it could fall in the affine hull of all the atoms."""
    arrived: Array
    hopeless: Array
    rounds: Array


def corrected(space: WeightSpace, form: str) -> Array:
    """The weights after a step towards the minimum over the affine hull of the active atoms.

    Both forms move towards that minimiser until a weight reaches 0, drop its atom and aim again.
    "wolfe" keeps whatever this gains. "lp" asks for nonnegative weights that attain the first
    minimum, and changes nothing otherwise; it aims again only since dependent atoms leave a choice.
    """
    margin = 1 - tree.epsilon(space.scores) ** (1 / 3)

    def cycle(c: _Cycle) -> _Cycle:
        here = space.at(c.weights, c.scores)
        shift = space.gram.newton_shift(here.active.mask, c.scores)
        direction = space.gram.times(shift)
        slope, curvature = tree.vdot(shift, c.scores - here.hull.level), tree.vdot(shift, direction)
        size = jnp.minimum(here.active.room(shift).min(), 1)
        reach = c.gained + slope - curvature / 2
        goal = jnp.where(c.rounds == 0, reach, c.goal)
        gained = c.gained + size * (slope - size * curvature / 2)
        hopeless = (reach < margin * goal) & (form == "lp")
        return _Cycle(
            *here.after(shift, direction, size), gained, goal, size == 1, hopeless, c.rounds + 1
        )

    zero, no = jnp.zeros((), space.scores.dtype), jnp.array(False)
    end = lax.while_loop(
        lambda c: ~c.arrived & ~c.hopeless & (c.rounds < _MAX_CYCLES),
        cycle,
        _Cycle(space.active.weights, space.scores, zero, zero, no, no, jnp.int32(0)),
    )
    accepted = (end.gained > 0) & ((end.arrived & ~end.hopeless) | (form == "wolfe"))
    return jnp.where(accepted, end.weights, space.active.weights)
