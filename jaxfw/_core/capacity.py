"""How many slots an active set gets when the user sets no `capacity`.

Budgets count the numbers in the atoms, and in a matrix of their products.
"""

import math

from jaxfw._core.state import State
from jaxfw._kernels import tree

_FIXED_BUDGET = 2**23  # for a set that cannot grow: 64 MB in float64, for each member of a batch
_LAST_BUDGET = 2**26  # for one that has proved to need it
_FIRST_SLOTS = 127, 255, 511  # of a set that can grow; with the anchor they fill whole tiles
_FIRST_ENTRIES = 2**17  # of its atoms, beyond which to allocate them would slow an easy solve
_GROWTH = 4
_FEWEST_SLOTS = 16  # however large a vertex is


def default_capacity(state: State, most: float = math.inf) -> int:
    """For a set that cannot grow. One from a plain call keeps its shape, as `lax.scan` needs."""
    if state.active_set is not None and state.active_set.capacity in capacities(state):
        return state.active_set.capacity
    return int(min(_within(_FIXED_BUDGET, state), most))


def capacities(state: State) -> list[int]:
    """Those that the set of a plain call grows through."""
    light = [slots for slots in _FIRST_SLOTS if slots * tree.size(state.atom) <= _FIRST_ENTRIES]
    first = max(light, default=_FIRST_SLOTS[0])  # no fewer, since each growth compiles
    sizes, last = [min(first, _within(_FIXED_BUDGET, state))], _within(_LAST_BUDGET, state)
    while sizes[-1] < last:
        sizes.append(min(_GROWTH * (sizes[-1] + 1) - 1, last))
    return sizes


def _within(budget: int, state: State) -> int:
    """Twice what Carathéodory's theorem needs, or the most slots s with s² + s · atom ≤ budget."""
    atom = tree.size(state.atom)
    affordable = (math.isqrt(atom**2 + 4 * budget) - atom) // 2
    return min(2 * tree.dimension(state.x) + 2, max(affordable, _FEWEST_SLOTS))
