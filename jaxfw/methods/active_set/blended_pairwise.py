"""Blended pairwise conditional gradients. The other active-set methods vary its step.

The code works on slots of the active set, so a and s are indices. Beside the paper's pseudo-code:

    S₀ ← {x₀}       `ActiveSetMethod.init`; a start that is no vertex becomes the anchor
    aₜ, sₜ          `hull.worst` and `hull.best`, in `local_move`
    vₜ              `state.atom`; `Lazifiable.step` calls the oracle after `advance`, so that the
                    loop sees the gap at the new x
    the test        `prefers_local(local_gap, phi)`; unless the method is lazy, `phi` is the gap
    dₜ              `hull.pairwise(a, s)` or `hull.toward(slot)`
    S ∪ {vₜ}        `admit`, before the line search and with weight 0
    the bound on γ  `longest` in `search_and_move`: the step at which the first weight reaches 0
    γₜ              the step rule: `Exact` for a `Quadratic`, and else `Secant`, an approximate one
    the drop step   `ActiveSet.shifted` leaves a weight of exactly 0, and S is the slots with weight
"""

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw.methods.active_set.moves import Hull, HullMove, either
from jaxfw.methods.active_set.step import ActiveSetMethod, admit, apply_options, search_and_move


@pytree
class BlendedPairwise(ActiveSetMethod):
    """Pairwise steps within the active set, and a Frank-Wolfe step when their gap is too small.

    With the worst and best active vertices a and s, the local step is taken if
    κ⟨∇f, a − s⟩ ≥ ⟨∇f, x − v⟩ (Tsuji, Tanaka and Pokutta, 2022). It keeps few atoms.

    Pivoting merges vertices into the anchor where rounding hides a dependence. With it, a set that
    cannot grow has at most 1,023 slots by default.

    Caching, corrections and pivoting keep a matrix of capacity² numbers, and pay for all of it.
    Caching is off if you set a capacity above 4,096, and with a `domain`.

    Cached steps run in bursts that update x once. A `callback`, `history` or `Solver.step` sees x
    at every step, and so gets ordinary steps.

    Args:
        step_size: A rule from `fw.steps`, a schedule or a number; by default a line search.
        lazy: Avoid oracle calls. Under `vmap`, a call that one member needs is made for all.
        kappa: κ ≥ 1. Larger values favour local steps, and so sparser decompositions.
        capacity: The number of slots for atoms; by default enough, as far as memory allows.
        pivoting: Keep the atoms affinely independent, so that there are at most dim + 1.
        correction: For a `fw.Quadratic`, now and then aim at the minimum over the affine hull of
            the atoms. "lp" goes there if it finds nonnegative weights, by linear systems and with
            no LP solver; "wolfe" goes as far as it can, drops atoms and aims again.
        caching: Let a lazy method with exact steps on a `fw.Quadratic` keep the products
            ⟨vᵢ, Avⱼ⟩, so that a step among known atoms costs O(capacity), whatever the dimension.

    >>> method = fw.methods.BlendedPairwise(lazy=True)
    >>> fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), jnp.zeros(4), method=method).x.round(6)
    Array([0.25, 0.25, 0.25, 0.25], dtype=float64)
    """

    def local_move(self, hull: Hull) -> tuple[HullMove, Array]:
        a, s = hull.worst, hull.best
        return hull.pairwise(a, s), hull.scores[a] - hull.scores[s]

    def advance(self: ActiveSetMethod, problem: Problem, state: State) -> State:
        """One step, with g = ∇f(x) and the active set S with weights w.

        1. a ← argmax ⟨g, ·⟩ over S,  s ← argmin ⟨g, ·⟩ over S
        2. v ← argmin ⟨g, ·⟩ over the region,  Φ ← ⟨g, x − v⟩
           lazily, v may be a stored vertex, and Φ is an estimate: see `find_lazily`
        3. if κ⟨g, a − s⟩ ≥ Φ:  d ← a − s,  γmax ← w(a)
           else:                d ← x − v,  γmax ← 1,  S ← S ∪ {v}
        4. γ ← argmin f(x − γd) over [0, γmax],  x ← x − γd,  drop from S what has no weight left

        The other active-set methods borrow this function, with moves of their own. Their
        `local_move` may be None.
        """
        # 1. The gap ⟨g, a − s⟩ of the local step.
        hull = Hull.at(problem.lmo, state)
        _, local_gap = self.local_move(hull) or (None, jnp.zeros_like(state.gap))

        # 2. Unless the method is lazy, `Lazifiable.step` has called the oracle at this x.
        if self.lazy:
            phi = state.method_state.phi
            state, v, phi = self.find_lazily(problem, state, phi, local_gap, *hull.best_stored())
        else:
            v, phi = state.atom, state.gap
        state = state.replace(method_state=state.method_state._replace(phi=phi))

        # 3. The branches differ in d and γmax alone, so one line search serves both.
        # `admit` may change the slots, so the local move is formed again after it.
        is_local = self.prefers_local(local_gap, phi)
        state, hull, slot = admit(self, problem, state, hull, v, when=~is_local)
        local, _ = self.local_move(hull) or (None, None)
        move = either(is_local, local, self.vertex_move(hull, slot))

        # 4. After the step come cached steps, corrections and pivoting, where they are on.
        state = search_and_move(problem, state, move, self.rule(problem, move))
        return apply_options(self, problem, state)
