"""Frank-Wolfe with away steps."""

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree
from jaxfw.methods.active_set.moves import Hull, Move
from jaxfw.methods.active_set.skeleton import ActiveSetMethod


@pytree
class Away(ActiveSetMethod):
    """Step towards the oracle's vertex v or away from the worst active vertex a.

    The away step is taken if ⟨∇f, a − x⟩ exceeds the gap ⟨∇f, x − v⟩ (Wolfe, 1970). The options
    are those of `BlendedPairwise`, but `kappa` applies to the lazy form only.

    >>> start = fw.ActiveSet.from_vertices([0.1, 0.9], jnp.eye(2))
    >>> solver = fw.Solver(lambda x: x[0], fw.lmo.Simplex(), method=fw.methods.Away())
    >>> float(solver.step(solver.init(start)).step_size)
    0.111...
    """

    def local_move(self, hull: Hull) -> tuple[Move, Array]:
        worst = hull.worst
        # Past half the weight, a step towards the best atom gains more and amplifies no rounding.
        promise = jnp.where(hull.active.weights[worst] <= 0.5, hull.scores[worst] - hull.level, 0)
        return hull.away_from(worst), promise

    def prefers_local(self, promise: Array, phi: Array) -> Array:
        return super().prefers_local(promise, phi) if self.lazy else promise > phi
