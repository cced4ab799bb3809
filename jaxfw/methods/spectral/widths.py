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


class Level(NamedTuple):
    """Which width is in use."""

    number: Array
    waste: Array
    """The share of the patience that has gone on steps that filled the width."""


class Widths(NamedTuple):
    """Rising widths. A step costs about in proportion to its width."""

    each: tuple[int, ...]
    full_rank: int

    @classmethod
    def of(cls, rank: int, shape: tuple[int, ...], entries: int) -> "Widths":
        """From `rank` up to factors of twice the variable's size: full rank, if it is dense."""
        full_rank = min(shape)
        if full_rank <= _SMALL:
            return cls((full_rank,), full_rank)
        top = min(full_rank, max(4 * rank, 2 * entries // sum(shape)))
        middle = math.isqrt(rank * top) // 8 * 8  # whole SIMD registers
        widths = (rank, middle) if middle >= 3 * rank else (rank,) if top >= 3 * rank else ()
        return cls((*widths, top), full_rank)

    def holding(self, rank: Array) -> Level:
        """The least width with room to spare for this rank."""
        index = sum((rank >= width).astype(jnp.int32) for width in self.each[:-1])
        return Level(jnp.int32(index), jnp.float32(0))

    def at(self, level: Level, function: Callable[[int], T]) -> T:
        """`function(width)`. Under `vmap` the greatest width in use runs, for every problem."""
        branches = [functools.partial(function, width) for width in self.each]
        return lax.switch(batch_maximum(level.number), branches)

    def is_tight(self, level: Level, rank: Array) -> Array:
        """Whether a wider step might have had a higher rank."""
        width = self._width(level.number)
        return (rank >= width) & (width < self.full_rank)

    def after_trial(self, level: Level, rank: Array, accepted: Array, settled: Array) -> Level:
        """Widen if steps keep filling the width, or have `settled` in it; narrow if they fit."""
        below, width, above = (
            self._width(level.number + i).astype(jnp.float32) for i in (-1, 0, 1)
        )
        wasted = jnp.where(accepted, width / (_PATIENCE * above), 1 / _REJECTIONS)
        tight = self.is_tight(level, rank) & (width < above)
        waste = jnp.where(tight, level.waste + wasted, 0)
        widens = tight & (settled | (waste >= 1))
        narrows = accepted & (below < width) & (rank.astype(jnp.float32) <= 0.75 * below)
        index = level.number + widens.astype(jnp.int32) - narrows.astype(jnp.int32)
        return Level(index, jnp.where(widens, 0, waste))

    def _width(self, index: Array) -> Array:
        index = jnp.clip(index, 0, len(self.each) - 1)
        return lax.select_n(index, *map(jnp.int32, self.each))
