"""The method that the loop drives: many sampled steps from one full gradient to the next."""

from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import pytree, replace, static
from jaxfw._base.status import Status, flag
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.state import State, StepKind
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw._solve.sharding import View, views_of
from jaxfw.methods import Method
from jaxfw.steps.line import Line, Step
from jaxfw.stochastic.estimators import Estimator

_CLOSING_PASSES = 2  # the full gradient at the end of an epoch, and that of the loop's verdict


class EpochMemory(NamedTuple):
    rule: Tree
    sampled: Array
    """The gradients of batches so far, in passes over the data."""
    steps: Array
    """Those of the last epoch."""


def passes(state: State) -> Array:
    sampled = state.method_state.sampled
    return sampled + state.gradient_calls.astype(sampled.dtype)


@pytree
class Epochs(Method):
    """Step by the full gradient, then by estimates until they have cost `check_every` passes.

    The loop sees only the ends of an epoch, where the value, the gradient and the gap are true.
    An epoch with no room for a sampled step is one step of plain Frank-Wolfe.
    """

    estimator: Estimator
    sampler: Any
    key: Array
    check_every: Any
    max_passes: Any
    batch_share: float = static()
    """The size of a batch, as a share of the data."""

    def init(self, problem: Problem, state: State) -> State:
        rule = self.estimator.step_size.init(state.value.dtype)
        memory = EpochMemory(rule, jnp.zeros((), float), jnp.zeros_like(state.steps))
        return state.replace(active_set=None, method_state=memory)

    def step(self, problem: Problem, state: State) -> State:
        budget = jnp.minimum(self.check_every, self.max_passes - passes(state) - _CLOSING_PASSES)
        max_steps = jnp.asarray(problem.max_steps).astype(jnp.int32)
        cost = self.batch_share * self.estimator.gradients_per_batch

        def count(here: State) -> Array:
            return self.estimator.batch_count(here.steps.astype(here.value.dtype))

        def goes_on(carry: tuple[State, Array]) -> Array:
            here, drawn = carry
            affordable = cost * (drawn + count(here)).astype(budget.dtype) <= budget
            return affordable & (here.steps < max_steps) & (here.status == Status.RUNNING.value)

        def sampled_step(carry: tuple[State, Array]) -> tuple[State, Array]:
            here, drawn = carry
            estimate = self.estimator.estimate(
                lambda x: self._gradient(problem.objective, x, here.steps, count(here)), here, state
            )
            finite = tree.all_finite(estimate)
            here = here.replace(
                grad=tree.where(finite, estimate, here.grad),
                status=flag(here.status, ~finite, Status.NON_FINITE),
            )
            return self._towards(problem, problem.consult(here, jnp.inf)), drawn + count(here)

        first = self._towards(problem, state.replace(history=None))
        end, drawn = lax.while_loop(goes_on, sampled_step, (first, jnp.int32(0)))

        sampled = end.method_state.sampled + cost * drawn.astype(budget.dtype)
        state = state.replace(
            status=end.status,
            step_size=end.step_size,
            step_kind=jnp.int32(StepKind.FRANK_WOLFE),
            oracle_calls=end.oracle_calls,
            oracle_memory=end.oracle_memory,
            method_state=EpochMemory(end.method_state.rule, sampled, end.steps - state.steps),
        )
        state, finite = problem.jump(state, end.x)
        state = state.replace(status=flag(state.status, ~finite, Status.NON_FINITE))
        state = problem.consult(state, jnp.inf)
        spent = (passes(state) + _CLOSING_PASSES > self.max_passes) & ~problem.halted(state)
        return state.replace(status=flag(state.status, spent, Status.MAX_STEPS))

    def steps_taken(self, state: State) -> Array:
        return state.method_state.steps

    def views(self, objective: Objective) -> list[View]:
        """The loss of the batch that a key draws, with its gradient."""
        data, *args = objective.args

        def on_batch(x: Tree, key: Array) -> tuple[Array, Tree]:
            return replace(objective, args=(self.sampler(key, data), *args)).evaluate(x)

        return [View(on_batch, (self.key,))]

    def _gradient(self, objective: Objective, x: Tree, step: Array, count: Array) -> Tree:
        """The mean gradient of this step's `count` batches; infinite where their loss is."""
        (on_batch,) = views_of(self, objective)
        key = jax.random.fold_in(self.key, step)

        def add_batch(index: Array, total: Tree) -> Tree:
            value, grad = on_batch(x, jax.random.fold_in(key, index))
            outside = jnp.where(jnp.isfinite(value), 0, jnp.inf)
            return jax.tree.map(lambda a, b: a + b + outside.astype(a.dtype), total, grad)

        total = lax.fori_loop(jnp.int32(0), count, add_batch, tree.zeros_like(x))
        return tree.scale(1 / count.astype(tree.real_dtype(x)), total)

    def _towards(self, problem: Problem, here: State) -> State:
        """Move towards the oracle's last vertex, without a look at the objective."""
        direction, one = tree.sub(here.x, problem.vertex(here)), jnp.ones_like(here.value)
        line = Line(Objective(_unseen), here.x, direction, here.value, here.grad, one, here.steps)
        memory = here.method_state
        step, rule = self.estimator.step_size.update(Step(one, proposed=False), memory.rule, line)
        size = jnp.where(here.status == Status.RUNNING.value, jnp.clip(step.size, 0, 1), 0)
        return here.replace(
            x=line.point(size),
            steps=here.steps + 1,
            step_size=size,
            method_state=memory._replace(rule=rule),
        )


def _unseen(x: Tree) -> NoReturn:
    raise TypeError(
        "A stochastic method cannot search a line, since each trial would cost a pass over the "
        "data. Give step_size a schedule, or a rule such as fw.steps.OpenLoop() or ShortStep."
    )
