"""Alternating projections."""

from typing import Any

from jax import Array

from jaxfw._base.pytree import pytree
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.norms import euclidean
from jaxfw._kernels.tree import Tree
from jaxfw._solve.rounds import RoundMethod, absorb
from jaxfw.intersection import blocks as geometry
from jaxfw.methods import Method


@pytree
class AlternatingProjections(RoundMethod):
    """For `find_point`: project the mean of the other blocks onto each region in turn.

    With two regions this is von Neumann's method. In round t = 0, 1, … a projection is solved by
    `inner`, in at most `inner_steps` steps, to 1/(t² + 1) of a region's share of the current gap.

    >>> lmos = [fw.lmo.Box(0.0, 1.0), fw.lmo.Box(1.0, 2.0)]
    >>> fw.intersection.find_point(lmos, 0.0, method=fw.intersection.AlternatingProjections()).x
    Array(1., dtype=float64)
    """

    inner: Method | None = None
    inner_steps: Any = 1000

    def validate(self, problem: Problem, x: Tree) -> None:
        if not isinstance(problem.objective.fun, geometry.Spread):
            raise TypeError(
                "AlternatingProjections ignores the objective, so it serves only "
                "fw.intersection.find_point. Use method=None."
            )

    def init(self, problem: Problem, state: State) -> State:
        atoms = [
            self.begin_round(self._projection(region, block, 0.0), block).active_set
            for region, block in zip(problem.lmo.parts, state.x, strict=True)
        ]
        return state.replace(active_set=None, method_state=atoms)

    def step(self, problem: Problem, state: State) -> State:
        blocks, atoms = list(state.x), list(state.method_state)
        t = state.steps.astype(state.gap.dtype)
        tolerance = state.gap / (2 * len(blocks) * (t**2 + 1))
        for i, region in enumerate(problem.lmo.parts):
            target = geometry.mean((*blocks[:i], *blocks[i + 1 :]))
            inner = self.solve_round(
                self._projection(region, target, tolerance), blocks[i], atoms[i]
            )
            blocks[i], atoms[i], state = inner.x, inner.active_set, absorb(state, inner)
        moved = euclidean(tree.sub(tuple(blocks), state.x)) > 0
        state, _ = problem.jump(state, tuple(blocks))
        return problem.consult(state.replace(method_state=atoms, step_size=moved.astype(t.dtype)))

    def _projection(self, region: Any, target: Tree, tolerance: Any) -> Problem:
        objective = Objective(_half_squared_distance, (target,))
        return Problem(objective, region, tolerance, max_steps=self.inner_steps)


def _half_squared_distance(x: Tree, target: Tree) -> Array:
    difference = tree.sub(x, target)
    return tree.vdot(difference, difference) / 2
