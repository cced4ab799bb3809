"""Pairwise Frank-Wolfe."""

from jax import Array

from jaxfw._base.pytree import pytree
from jaxfw.methods.active_set.blended_pairwise import BlendedPairwise
from jaxfw.methods.active_set.moves import Hull, HullMove
from jaxfw.methods.active_set.step import ActiveSetMethod


@pytree
class Pairwise(ActiveSetMethod):
    """Shift weight from the worst active vertex to the oracle's (Lacoste-Julien and Jaggi, 2015).

        if lazy and κ⟨∇f, a − s⟩ ≥ Φ:  d ← a − s,  γmax ← w(a)
        else:                          d ← a − v,  γmax ← w(a)

    The rest of the step, the symbols and the options are those of `BlendedPairwise`.

    >>> start = fw.ActiveSet.from_vertices([0.1, 0.9], jnp.eye(2))
    >>> solver = fw.Solver(lambda x: x[0], fw.lmo.Simplex(), method=fw.methods.Pairwise())
    >>> float(solver.step(solver.init(start)).step_size)
    0.1
    """

    advance = BlendedPairwise.advance

    def local_move(self, hull: Hull) -> tuple[HullMove, Array] | None:
        return (hull.pairwise(hull.worst, hull.best), hull.spread) if self.lazy else None

    def vertex_move(self, hull: Hull, slot: Array) -> HullMove:
        return hull.pairwise(hull.worst, slot)
