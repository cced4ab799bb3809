"""Blended conditional gradients."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxfw._base.pytree import pytree, static
from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.methods.active_set.blended_pairwise import BlendedPairwise
from jaxfw.methods.active_set.moves import Hull, HullMove
from jaxfw.methods.active_set.step import ActiveSetMethod
from jaxfw.steps import Line, Step, StepRule


@pytree
class Blended(ActiveSetMethod):
    """Gradient descent on all the weights at once (Braun, Pokutta, Tu and Wright, 2019).

        cᵢ ← ⟨∇f, vᵢ⟩ for the active vertices,  δ ← c − mean(c)
        if max c − min c > Φ:  d ← Σ δᵢvᵢ,  γmax ← min wᵢ / δᵢ over δᵢ > 0
                               γ ← γmax if f does not rise there, else by line search
        else:                  d ← x − v for a lazy v;  if none has a gap of Φ/κ, Φ ← gap / 2

    It is lazy by nature. The rest of the step and the options are those of `BlendedPairwise`.

    >>> method = fw.methods.Blended()
    >>> fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), jnp.zeros(4), method=method).x.round(6)
    Array([0.25, 0.25, 0.25, 0.25], dtype=float64)
    """

    lazy: bool = static(True)

    advance = BlendedPairwise.advance

    def init(self, problem: Problem, state: State) -> State:
        state = super().init(problem, state)
        return state.replace(method_state=state.method_state._replace(phi=state.gap / 2))

    def local_move(self, hull: Hull) -> tuple[HullMove, Array]:
        mask = hull.active.mask
        # Measured from the best score and scaled, so that the shift sums to 0 to rounding.
        excess = tree.divide(jnp.where(mask, hull.scores - hull.scores[hull.best], 0), hull.spread)
        shift = jnp.where(mask, excess - excess.sum() / mask.sum(dtype=excess.dtype), 0)
        return hull.along(shift, StepKind.DESCENT), hull.spread

    def prefers_local(self, promise: Array, phi: Array) -> Array:
        return promise > phi

    def lowered(self, phi: Array, gap: Array) -> Array:
        return gap / 2

    def rule(self, problem: Problem, move: HullMove | None = None) -> StepRule:
        descends = move is not None and move.kind == StepKind.DESCENT.value
        return _DropFirst(super().rule(problem), descends)


@pytree
class _DropFirst(StepRule):
    """Go all the way, and so drop an atom, if that does not raise f; else ask the rule."""

    rule: StepRule
    enabled: Any

    def init(self, dtype: DTypeLike) -> Tree:
        return self.rule.init(dtype)

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        end = lax.cond(self.enabled, line.evaluate, line.stay, step)

        def search() -> tuple[Step, Tree]:
            proposal = Step(step.size, evaluations=end.evaluations, proposed=step.proposed)
            found, new_state = self.rule.update(proposal, state, line)
            return line.evaluate(found), new_state

        return lax.cond(self.enabled & (line.change(end) <= 0), lambda: (end, state), search)
