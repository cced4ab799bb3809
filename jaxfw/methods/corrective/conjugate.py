"""Conjugate gradients within a face, at one gradient a step and with no line search.

Along the last two moves the gradient is nearly linear. So the minimum in their plane, and the
gradient there, are known without an evaluation, and the next step can start from that point. On a
quadratic, while the face stays, these points are the iterates of conjugate gradients.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.methods.barzilai_borwein import in_units

_LEAST_NEW = 1e-3
"""The share of a move's curvature that the move before must leave unexplained."""


class SecantPair(NamedTuple):
    """A move, and how much it changes the gradient."""

    s: Tree
    y: Tree


class Plane(NamedTuple):
    """The last two moves."""

    ahead: SecantPair
    """From x to the latest minimum."""
    last: SecantPair
    """To that minimum from the one before."""

    @classmethod
    def none(cls, x: Tree) -> "Plane":
        zero = SecantPair(tree.zeros_like(x), tree.zeros_like(x))
        return cls(zero, zero)

    def after(
        self, step: SecantPair, grad: Tree, usable: Array, units: Tree
    ) -> tuple["Plane", Array]:
        """The plane at the end of the step, and the curvature along it; zero if unusable.

        `grad` is the gradient there, within the face.
        """
        new, last = tree.sub(step, self.ahead), self.last
        move = in_units(new.s, units)
        length, bend, cross, last_bend, slope, last_slope = tree.vdots(
            (move, move), new, (new.s, last.y), last, (grad, new.s), (grad, last.s)
        )
        overlap = tree.divide(cross, last_bend)
        own_bend = bend - overlap * cross
        usable &= (own_bend > _LEAST_NEW * bend) & (bend > 0) & (last_bend >= 0)
        along_new = tree.divide(overlap * last_slope - slope, own_bend)
        along_last = -tree.divide(last_slope, last_bend) - overlap * along_new

        ahead = tree.add_scaled(tree.scale(along_new, new), along_last, last)
        plane = tree.where(usable, Plane(ahead, tree.add(new, ahead)), self.none(grad))
        return plane, jnp.where(usable, tree.divide(bend, length), 0)
