"""A rank that adapts under static shapes: a few widths, each compiled once."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels.control import batch_maximum

T = TypeVar("T")

_SMALL = 64  # up to here a full factorisation is as fast as a narrow one
_PATIENCE = 3  # steps of the next width that may be wasted on a width that is too narrow
_REJECTIONS = 4  # trials that use up that patience


class Rung(NamedTuple):
    """A place on the ladder."""

    level: Array
    strain: Array
    """The share of the patience that has gone on steps that filled the width."""


class Ladder(NamedTuple):
    """Rising widths. A step costs about in proportion to its width."""

    widths: tuple[int, ...]
    full_rank: int

    @classmethod
    def of(cls, rank: int, shape: tuple[int, ...], entries: int) -> "Ladder":
        """From `rank` up to factors of twice the variable's size: full rank, if it is dense."""
        full_rank = min(shape)
        if full_rank <= _SMALL:
            return cls((full_rank,), full_rank)
        top = min(full_rank, max(4 * rank, 2 * entries // sum(shape)))
        middle = math.isqrt(rank * top) // 8 * 8  # whole SIMD registers
        widths = (rank, middle) if middle >= 3 * rank else (rank,) if top >= 3 * rank else ()
        return cls((*widths, top), full_rank)

    def holding(self, rank: Array) -> Rung:
        """The lowest rung with room to spare for this rank."""
        level = sum((rank >= width).astype(jnp.int32) for width in self.widths[:-1])
        return Rung(jnp.int32(level), jnp.float32(0))

    def at(self, rung: Rung, function: Callable[[int], T]) -> T:
        """`function(width)`. Under `vmap` only the widest rung in use runs, for every problem."""
        branches = [functools.partial(function, width) for width in self.widths]
        return lax.switch(batch_maximum(rung.level), branches)

    def is_tight(self, rung: Rung, rank: Array) -> Array:
        """Whether a wider step might have had a higher rank."""
        width = self._width(rung.level)
        return (rank >= width) & (width < self.full_rank)

    def after_trial(self, rung: Rung, rank: Array, accepted: Array, settled: Array) -> Rung:
        """Climb if steps keep filling the width, or have `settled` in it; descend if they fit."""
        below, width, above = (self._width(rung.level + i).astype(jnp.float32) for i in (-1, 0, 1))
        wasted = jnp.where(accepted, width / (_PATIENCE * above), 1 / _REJECTIONS)
        tight = self.is_tight(rung, rank) & (width < above)
        strain = jnp.where(tight, rung.strain + wasted, 0)
        climbs = tight & (settled | (strain >= 1))
        descends = accepted & (below < width) & (rank.astype(jnp.float32) <= 0.75 * below)
        level = rung.level + climbs.astype(jnp.int32) - descends.astype(jnp.int32)
        return Rung(level, jnp.where(climbs, 0, strain))

    def _width(self, level: Array) -> Array:
        level = jnp.clip(level, 0, len(self.widths) - 1)
        return lax.select_n(level, *map(jnp.int32, self.widths))
