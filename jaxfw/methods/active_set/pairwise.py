"""Pairwise Frank-Wolfe, plain and blended."""

from jax import Array

from jaxfw._base.pytree import pytree
from jaxfw.methods.active_set.moves import Hull, Move
from jaxfw.methods.active_set.skeleton import ActiveSetMethod


@pytree
class Pairwise(ActiveSetMethod):
    """Shift weight from the worst active vertex to the oracle's (Lacoste-Julien and Jaggi, 2015).

    The lazy form shifts it to the best active vertex while that promises enough. The options are
    those of `BlendedPairwise`.

    >>> start = fw.ActiveSet.from_vertices([0.1, 0.9], jnp.eye(2))
    >>> solver = fw.Solver(lambda x: x[0], fw.lmo.Simplex(), method=fw.methods.Pairwise())
    >>> float(solver.step(solver.init(start)).step_size)
    0.1
    """

    def local_move(self, hull: Hull) -> tuple[Move, Array] | None:
        return (hull.pairwise(hull.worst, hull.best), hull.spread) if self.lazy else None

    def vertex_move(self, hull: Hull, slot: Array) -> Move:
        return hull.pairwise(hull.worst, slot)


@pytree
class BlendedPairwise(ActiveSetMethod):
    """Pairwise steps within the active set, and a Frank-Wolfe step when those promise too little.

    With the worst and best active vertices a and s, the local step is taken if
    κ⟨∇f, a − s⟩ ≥ ⟨∇f, x − v⟩ (Tsuji, Tanaka and Pokutta, 2022). It keeps few atoms.

    Args:
        step_size: A rule from `fw.steps`, a schedule or a number; by default a line search.
        lazy: Avoid oracle calls. Under `vmap`, a call that one member needs is made for all.
        kappa: κ ≥ 1. Larger values favour local steps, and so sparser decompositions.
        capacity: The number of slots for atoms; by default from the dimension and a memory budget.
        pivoting: Keep the atoms affinely independent, so that there are at most dim + 1.
        correction: For a `fw.Quadratic`, now and then aim at the minimum over the affine hull of
            the atoms. "lp" goes there if the weights stay nonnegative; "wolfe" goes as far as it
            can, drops atoms and aims again.
        caching: Let a lazy method with exact steps on a `fw.Quadratic` keep the products
            ⟨vᵢ, Avⱼ⟩, so that a step among known atoms costs O(capacity), whatever the dimension.

    >>> method = fw.methods.BlendedPairwise(lazy=True)
    >>> fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), jnp.zeros(4), method=method).x.round(6)
    Array([0.25, 0.25, 0.25, 0.25], dtype=float64)
    """

    def local_move(self, hull: Hull) -> tuple[Move, Array]:
        return hull.pairwise(hull.worst, hull.best), hull.spread
