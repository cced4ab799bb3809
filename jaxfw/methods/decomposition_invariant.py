"""Decomposition-invariant conditional gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.pytree import pytree, static
from jaxfw._core.capacity import default_capacity
from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import InFace, Tangent, supports
from jaxfw.methods.base import Method, require_ability, rule_for
from jaxfw.methods.lazy import Lazifiable
from jaxfw.steps.base import choose_step

_STORED_VERTICES = 128  # by default; each step scores them all


class InFaceMemory(NamedTuple):
    rule: Tree
    phi: Array
    store: Tree
    """The oracle's latest atoms, stacked; None unless the method is lazy."""


@pytree
class DecompositionInvariant(Lazifiable, Method):
    """Pairwise steps with no active set: the away vertex a is the worst one of the face of x.

    It needs an oracle that can search a face (Garber and Meshi, 2016). `advance` has the step.

    Args:
        blended: Prefer steps within the face.
        step_size: A rule from `fw.steps`, a schedule or a number; by default a line search.
        lazy: Try the oracle's earlier vertices before calling it. Faces are still searched.
        kappa: κ ≥ 1. Larger values favour steps within the face, and stored vertices.
        capacity: How many vertices the lazy form stores.

    >>> method = fw.methods.DecompositionInvariant()
    >>> fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), jnp.zeros(4), method=method).x.round(6)
    Array([0.25, 0.25, 0.25, 0.25], dtype=float64)
    """

    blended: bool = static(False)
    step_size: Any = None
    lazy: bool = static(False)
    kappa: Any = 2.0
    capacity: int | None = static(None)

    def validate(self, problem: Problem, x: Tree) -> None:
        require_ability(self, problem.lmo, InFace, "argmin_in_face, max_step and snap")

    def init(self, problem: Problem, state: State) -> State:
        store = None
        if self.lazy:
            count = self.capacity or default_capacity(
                state.replace(active_set=None), _STORED_VERTICES
            )
            checks.require_fits(state.atom, count, "A store of vertices", "capacity")
            store = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), state.atom)
        rule_state = rule_for(self.step_size, problem).init(state.value.dtype)
        memory = InFaceMemory(rule_state, state.gap, store)
        return state.replace(active_set=None, method_state=memory)

    def advance(self, problem: Problem, state: State) -> State:
        """One step, with g = ∇f(x). Lazily, v and Φ are those of `find_lazily`.

        a ← argmax ⟨g, ·⟩ over the face of x,  s ← argmin ⟨g, ·⟩ over that face
        v ← argmin ⟨g, ·⟩ over the region,  Φ ← ⟨g, x − v⟩
        plain:    d ← a − v
        blended:  d ← a − s if κ⟨g, a − s⟩ ≥ Φ, else d ← x − v
        γ ← argmin f(x − γd) over the feasible γ,  x ← x − γd
        """
        lmo, x, g = problem.lmo, state.x, state.grad
        rule_state, phi, store = state.method_state
        a, s = self._ends_of_face(lmo, g, x)
        in_face, source = tree.sub(a, s), x if self.blended else a
        local_gap = tree.vdot(g, in_face)

        if self.lazy:
            scores = lmo.scores(store, g).astype(phi.dtype)
            stored = tree.take(store, select.argmin(scores))
            stored_gap = tree.vdot(g, tree.sub(source, lmo.expand(stored, x)))
            state, v, phi = self.find_lazily(problem, state, phi, local_gap, stored, stored_gap)
            turn = state.oracle_calls % len(scores)
            store = jax.tree.map(lambda held, new: held.at[turn].set(new), store, state.atom)
        else:
            v, phi = state.atom, state.gap
        is_local = self.prefers_local(local_gap, phi)
        d = tree.where(is_local, in_face, tree.sub(source, lmo.expand(v, x)))

        pairwise = is_local | (not self.blended)
        longest = jnp.where(pairwise, lmo.max_step(x, d), 1)
        line = problem.line(state, d, longest, lambda y: _snap_moved(lmo, y, d))
        step, rule_state = choose_step(rule_for(self.step_size, problem), rule_state, line)
        kind = jnp.where(pairwise, StepKind.PAIRWISE.value, StepKind.FRANK_WOLFE.value)
        state = problem.move(state, line, step, kind)
        return state.replace(method_state=InFaceMemory(rule_state, phi, store))

    def refresh(self, problem: Problem, state: State) -> State:
        """Rounding carries x off its face; seen from a vertex of the face, that part is normal."""
        lmo = problem.lmo
        if not supports(lmo, Tangent):
            return state
        offset = tree.sub(state.x, lmo.argmin_in_face(state.grad, state.x))
        drift = tree.sub(offset, lmo.tangent(state.x, offset))
        return problem.jump(state, _snap_moved(lmo, tree.sub(state.x, drift), drift))[0]

    def _ends_of_face(self, lmo: Any, grad: Tree, x: Tree) -> tuple[Tree, Tree]:
        """a and s. The plain form has no local step, which s = a expresses."""
        if not self.blended:
            return (lmo.argmin_in_face(tree.scale(-1, grad), x),) * 2
        signs = jnp.array([-1, 1], jnp.int32)
        ends = lax.map(lambda sign: lmo.argmin_in_face(tree.scale(sign, grad), x), signs)
        return tree.take(ends, 0), tree.take(ends, 1)


def _snap_moved(lmo: Any, y: Tree, d: Tree) -> Tree:
    """Put entries that a move has brought to a bound on it, or the face would never shrink."""
    return jax.tree.map(lambda rate, new, old: jnp.where(rate != 0, new, old), d, lmo.snap(y), y)
