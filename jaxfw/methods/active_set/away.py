"""Frank-Wolfe with away steps."""

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree
from jaxfw.methods.active_set.blended_pairwise import BlendedPairwise
from jaxfw.methods.active_set.moves import Hull, HullMove
from jaxfw.methods.active_set.step import ActiveSetMethod

# Past half the weight, a step towards the best atom gains more and amplifies no rounding.
_HEAVIEST_AWAY_VERTEX = 0.5


@pytree
class Away(ActiveSetMethod):
    """Step towards the oracle's vertex v or away from the worst active vertex a (Wolfe, 1970).

        if ⟨∇f, a − x⟩ > ⟨∇f, x − v⟩:  d ← a − x,  γmax ← w(a) / (1 − w(a))
        else:                          d ← x − v,  γmax ← 1

    The rest of the step and the options are those of `BlendedPairwise`, but `kappa` applies to the
    lazy form only.

    >>> start = fw.ActiveSet.from_vertices([0.1, 0.9], jnp.eye(2))
    >>> solver = fw.Solver(lambda x: x[0], fw.lmo.Simplex(), method=fw.methods.Away())
    >>> float(solver.step(solver.init(start)).step_size)
    0.111...
    """

    advance = BlendedPairwise.advance

    def local_move(self, hull: Hull) -> tuple[HullMove, Array]:
        a = hull.worst
        light = hull.active.weights[a] <= _HEAVIEST_AWAY_VERTEX
        return hull.away_from(a), jnp.where(light, hull.scores[a] - hull.level, 0)

    def prefers_local(self, promise: Array, phi: Array) -> Array:
        return self.promising(promise, phi) if self.lazy else promise > phi
