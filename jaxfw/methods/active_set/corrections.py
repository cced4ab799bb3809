"""Quadratic corrections: a linear system does the work of many local steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import replace
from jaxfw._core.active_set import ActiveSet
from jaxfw._kernels import tree
from jaxfw.methods.active_set.gram import Gram

_MAX_CYCLES = 64  # each costs a factorisation, and the next correction can go on from there


class _Cycle(NamedTuple):
    weights: Array
    scores: Array
    decrease: Array
    """How far f has fallen."""
    goal: Array
    """How far it could fall in the affine hull of all the atoms."""
    arrived: Array
    infeasible: Array
    number: Array


def corrected(active: ActiveSet, gram: Gram, scores: Array, form: str) -> Array:
    """The weights w after a correction (Halbey et al., 2025), by Wolfe's minor cycles.

        repeat:  λ ← a solution of ⟨AVλ + b, vᵢ − v₁⟩ = 0 and Σλ = 1, over the active atoms
                 w ← the point of [w, λ] nearest to λ with w ≥ 0, which drops an atom unless it is λ
        until w = λ

    "wolfe" keeps what this gains. "lp" stands for the linear program that adds λ ≥ 0 to the first
    system: it keeps w only if that solves the program. So it gives up once a drop has raised the
    minimum, which with dependent atoms may miss a solution that other drops would find. With
    independent atoms and a strictly convex f, it is exactly the paper's correction. Where f has no
    minimum on the affine hull, nothing changes.
    """
    same_minimum = 1 - tree.epsilon(scores) ** (1 / 3)  # a singular system keeps few digits

    def cycle(last: _Cycle) -> _Cycle:
        here = replace(active, weights=last.weights)
        shift = gram.newton_shift(here.mask, last.scores)  # w − λ
        score_change = gram.times(shift)
        slope = tree.vdot(shift, last.scores - jnp.sum(last.weights * last.scores))
        curvature = tree.vdot(shift, score_change)
        size = jnp.minimum(here.room(shift).min(), 1)
        attainable = last.decrease + slope - curvature / 2
        goal = jnp.where(last.number == 0, attainable, last.goal)
        return _Cycle(
            weights=here.shifted(shift, size).weights,
            scores=last.scores - size * score_change,
            decrease=last.decrease + size * (slope - size * curvature / 2),
            goal=goal,
            arrived=size == 1,
            infeasible=(attainable < same_minimum * goal) & (form == "lp"),
            number=last.number + 1,
        )

    zero, no = jnp.zeros((), scores.dtype), jnp.array(False)
    start = _Cycle(active.weights, scores, zero, zero, no, no, jnp.int32(0))
    end = lax.while_loop(
        lambda last: ~last.arrived & ~last.infeasible & (last.number < _MAX_CYCLES), cycle, start
    )
    accepted = (end.decrease > 0) & ((end.arrived & ~end.infeasible) | (form == "wolfe"))
    return jnp.where(accepted, end.weights, active.weights)
