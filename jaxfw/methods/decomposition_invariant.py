"""Decomposition-invariant conditional gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.pytree import pytree, static
from jaxfw._core.active_set import default_capacity
from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import InFace, Tangent, supports
from jaxfw.methods.active_set.moves import snap_moved
from jaxfw.methods.base import require_ability, rule_for
from jaxfw.methods.lazy import Lazifiable
from jaxfw.steps.base import choose_step

_STORED_VERTICES = 128


class Memory(NamedTuple):
    rule: Tree
    phi: Array
    store: Tree
    """The oracle's latest atoms, stacked; None unless the method is lazy."""


@pytree
class DecompositionInvariant(Lazifiable):
    """Pairwise steps with no active set: the away vertex a is the worst one of the face of x.

    The plain form moves along v − a, where v is the oracle's vertex (Garber and Meshi, 2016). The
    blended form moves along s − a, where s is the best vertex of the face, if
    κ⟨∇f, a − s⟩ ≥ ⟨∇f, x − v⟩, and else towards v. Both need an oracle that can search a face.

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
            count = self.capacity or min(default_capacity(state.atom, state.x), _STORED_VERTICES)
            checks.require_fits(state.atom, count, "A store of vertices", "capacity")
            store = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), state.atom)
        rule_state = rule_for(self.step_size, problem).init(state.value.dtype)
        return state.replace(active_set=None, method_state=Memory(rule_state, state.gap, store))

    def advance(self, problem: Problem, state: State) -> State:
        lmo, x, grad = problem.lmo, state.x, state.grad
        rule_state, phi, store = state.method_state
        worst, best = self._ends_of_face(lmo, grad, x)
        local = tree.sub(worst, best)
        promise, source = tree.vdot(grad, local), x if self.blended else worst

        if self.lazy:
            scores = lmo.scores(store, grad).astype(phi.dtype)
            stored = tree.take(store, select.argmin(scores))
            offer = tree.vdot(grad, tree.sub(source, lmo.expand(stored, x)))
            state, atom, phi = self.find_lazily(problem, state, phi, promise, stored, offer)
            turn = state.oracle_calls % len(scores)
            store = jax.tree.map(lambda held, new: held.at[turn].set(new), store, state.atom)
        else:
            atom, phi = state.atom, state.gap
        stays_local = self.prefers_local(promise, phi)
        direction = tree.where(stays_local, local, tree.sub(source, lmo.expand(atom, x)))

        pairwise = stays_local | (not self.blended)
        longest = jnp.where(pairwise, lmo.max_step(x, direction), 1)
        line = problem.line(state, direction, longest, lambda y: snap_moved(lmo, y, direction))
        step, rule_state = choose_step(rule_for(self.step_size, problem), rule_state, line)
        kind = jnp.where(pairwise, StepKind.PAIRWISE.value, StepKind.FRANK_WOLFE.value)
        state = problem.move(state, line, step, kind)
        return state.replace(method_state=Memory(rule_state, phi, store))

    def refresh(self, problem: Problem, state: State) -> State:
        """Rounding carries x off its face; seen from a vertex of the face, that part is normal."""
        lmo = problem.lmo
        if not supports(lmo, Tangent):
            return state
        offset = tree.sub(state.x, lmo.argmin_in_face(state.grad, state.x))
        drift = tree.sub(offset, lmo.tangent(state.x, offset))
        return problem.jump(state, snap_moved(lmo, tree.sub(state.x, drift), drift))[0]

    def _ends_of_face(self, lmo: Any, grad: Tree, x: Tree) -> tuple[Tree, Tree]:
        """a and s. The plain form has no local step, which s = a expresses."""
        if not self.blended:
            return (lmo.argmin_in_face(tree.scale(-1, grad), x),) * 2
        signs = jnp.array([-1, 1], jnp.int32)
        ends = lax.map(lambda sign: lmo.argmin_in_face(tree.scale(sign, grad), x), signs)
        return tree.take(ends, 0), tree.take(ends, 1)
