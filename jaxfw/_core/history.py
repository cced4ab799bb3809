"""A record of a run, in arrays of fixed length."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import pytree, replace
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree

DEFAULT_LENGTH = 2048
_MAX_PATH_DIMENSION = 3


@pytree
class History:
    """The first `size` entries of each array describe the run; the rest repeat the last of them.

    Entry 0 is the start. If `max_steps` fits, there is one entry for each step. If not, the first
    half of the entries still follow every step, and the others are spaced geometrically.

    >>> method = fw.methods.FrankWolfe()
    >>> run = fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), [1, 0], method=method, history=4)
    >>> int(run.history.size), run.history.value
    (2, Array([1. , 0.5, 0.5, 0.5], dtype=float64))
    """

    steps: Array
    value: Array
    gap: Array
    """The gap at the latest oracle call, which a lazy method may have made some steps before."""
    oracle_calls: Array
    atoms: Array | None
    """The size of the active set, for methods that keep one."""
    x: Tree
    """The iterates, if the variable has at most three entries."""
    size: Any = None

    @classmethod
    def empty(cls, state: Any, length: int) -> "History":
        entry = _entry(state)
        checks.require_fits(entry, length, "A history", "history")
        columns = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (length, *leaf.shape)), entry)
        return replace(columns, size=jnp.int32(1))

    def record(self, state: Any, max_steps: Array) -> "History":
        """Add the state, or let it replace the last entry if that is not yet due to be kept."""
        last = self.size - 1
        grows = (state.steps > self.steps[last]) & (self._slot(state.steps, max_steps) > last)
        slot = jnp.minimum(last + grows.astype(jnp.int32), len(self.steps) - 1)
        columns = replace(self, size=None)
        columns = jax.tree.map(lambda column, new: column.at[slot].set(new), columns, _entry(state))
        return replace(columns, size=slot + 1)

    def padded(self) -> "History":
        slots = jnp.minimum(jnp.arange(len(self.steps), dtype=jnp.int32), self.size - 1)
        return replace(tree.take(replace(self, size=None), slots), size=self.size)

    def _slot(self, steps: Array, max_steps: Array) -> Array:
        length = len(self.steps)
        half, t = length // 2, steps.astype(jnp.float32)
        share = jnp.log(jnp.maximum(t / half, 1)) / jnp.log1p(max_steps.astype(jnp.float32) / half)
        spaced = half + jnp.ceil((length - 1 - half) * share).astype(jnp.int32)
        return jnp.where(max_steps < length, steps, jnp.minimum(steps, spaced))


def _entry(state: Any) -> History:
    atoms = None if state.active_set is None else state.active_set.size
    x = state.x if tree.size(state.x) <= _MAX_PATH_DIMENSION else None
    return History(state.steps, state.value, state.gap, state.oracle_calls, atoms, x)
