"""The ℓ1 ball that fits a box."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._base.pytree import pytree
from jaxfw._base.status import Status
from jaxfw._kernels import norms, select, tree
from jaxfw._kernels.roots import increasing_root
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.balls.sparse import L1Ball
from jaxfw.lmo.base import CompactOracle, Requirement, face_slack, feasibility_slack
from jaxfw.lmo.box import HasBounds
from jaxfw.lmo.budget import Picks

_UNIT = L1Ball(1.0)


@pytree
class Diamond(HasBounds, CompactOracle):
    """{Σ |xᵢ − cᵢ| / hᵢ ≤ 1}, for the centre c and the half-widths h of `Box(lower, upper)`.

    Its vertices are the centres of the box's facets.

    >>> fw.lmo.Diamond([-4, -1], [4, 1]).argmin(jnp.array([1.0, 2.0]))
    Array([-4.,  0.], dtype=float64)
    """

    lower: Any
    upper: Any

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        for bound in jax.tree.leaves((self.lower, self.upper)):
            message = "a bound is infinite, so the region is unbounded. Give finite bounds."
            yield Requirement(abs(bound) < np.inf, message, Status.ORACLE_FAILED)

    def contains(self, x: Tree) -> Array:
        x = tree.as_inexact(x)
        entries, slack, (centre, half) = tree.ravel(x), feasibility_slack(x), self._frame(x)
        away = jnp.maximum(jnp.abs(entries - centre) - face_slack(x) * jnp.abs(centre), 0)
        used = jnp.where(away == 0, 0, tree.divide(away, half, jnp.inf))
        # The sum cannot see a small step past a bound that is much nearer to 0 than the centre is.
        boxed = jnp.abs(entries - self._boxed(entries, x)) <= slack * jnp.abs(entries)
        return (used.sum() <= 1 + slack) & boxed.all()

    def argmin_atom(self, direction: Tree) -> Picks:
        return _UNIT.argmin_atom(self._frame(direction)[1] * tree.ravel(direction))

    def expand(self, atom: Picks, like: Tree) -> Tree:
        centre, half = self._frame(like)
        return tree.unravel(self._boxed(centre + half * _UNIT.expand(atom, centre), like), like)

    def compress(self, vertex: Tree) -> Picks:
        centre, half = self._frame(vertex)
        return _UNIT.compress(tree.divide(tree.ravel(vertex) - centre, half))

    def scores(self, atoms: Picks, direction: Tree) -> Array:
        costs, (centre, half) = tree.ravel(direction), self._frame(direction)
        return tree.vdot(costs, centre) + _UNIT.scores(atoms, half * costs)

    def combine(self, atoms: Picks, weights: Array, like: Tree) -> Tree:
        centre, half = self._frame(like)
        total = weights.sum().astype(centre.dtype)
        return tree.unravel(total * centre + half * _UNIT.combine(atoms, weights, centre), like)

    def project(self, y: Tree) -> Tree:
        y = tree.as_inexact(y)
        self.validate(y)
        centre, half = self._frame(y)
        offset = jnp.where(half > 0, tree.ravel(y) - centre, 0)
        nearest = lax.cond(
            tree.divide(jnp.abs(offset), half).sum() > 1,
            lambda: centre + norms.signs(offset) * half * _shares(jnp.abs(offset), half),
            lambda: jnp.where(half > 0, tree.ravel(y), centre),
        )
        return tree.unravel(self._boxed(nearest, y), y)

    def _boxed(self, entries: Array, like: Tree) -> Array:
        return tree.clip(entries, *self.bounds(like))

    def _frame(self, x: Tree) -> tuple[Array, Array]:
        lower, upper = self.bounds(x)
        return (lower + upper) / 2, (upper - lower) / 2


def _shares(sizes: Array, half: Array) -> Array:
    """max(sizes · half − θ, 0) / half², with θ such that they sum to one."""
    unit = norms.peak(half)
    half = tree.divide(half, unit)
    breaks = sizes * half
    top = select.argmax(breaks)
    # Counted down from the top break, θ keeps its digits however far away the point is.
    depths, rates = tree.divide(breaks[top] - breaks, unit), tree.divide(1.0, half**2)

    def shares(top_share: Array) -> Array:
        above = top_share * half[top] ** 2 - depths
        return jnp.where(above > 0, above * rates, 0)

    one = jnp.ones_like(unit)
    found = shares(increasing_root(lambda share: shares(share).sum() - 1, 0 * one, one))
    return tree.divide(found, found.sum())
