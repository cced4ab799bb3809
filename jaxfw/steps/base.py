"""The step rule protocol, and how rules combine."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxfw._base import checks
from jaxfw._base.pytree import as_node, assign, pytree
from jaxfw._kernels.tree import Tree
from jaxfw.steps.line import MAX_HALVINGS, Line, Step


class StepRule:
    """A pure transform of a proposed step. Any object with these two methods is a rule.

    The first proposal is the longest feasible step, and a rule never lengthens its proposal.

    >>> class Half(fw.steps.StepRule):
    ...     def update(self, step, state, line):
    ...         return step.resized(step.size / 2), state
    >>> method = fw.methods.FrankWolfe(step_size=Half())
    >>> fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), [1, 0], method=method).x
    Array([0.5, 0.5], dtype=float64)
    """

    def init(self, dtype: DTypeLike) -> Tree:
        """What the rule carries from one step to the next, with numbers in this dtype."""
        return None

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        """The step to take in place of `step`, and the next state."""
        raise NotImplementedError(f"{type(self).__name__} must define update(step, state, line).")


@pytree
class Constant(StepRule):
    """γ = size.

    >>> from jaxfw.testing import step_sizes
    >>> step_sizes(fw.steps.Constant(0.25), 2)
    [0.25, 0.25]
    """

    size: Any

    def __post_init__(self) -> None:
        assign(self, size=checks.as_bounded(self.size, "Constant's size", 0))

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        return step.at_most(self.size), state


@pytree
class _Schedule(StepRule):
    schedule: Callable[[Array], ArrayLike]

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        # As an integer, t would divide in float32. Schedules that need one get it as a fallback.
        try:
            size = self.schedule(line.count.astype(step.size.dtype))
        except TypeError:
            size = self.schedule(line.count)
        return step.at_most(jnp.maximum(size, 0)), state


@pytree
class _Chain(StepRule):
    rules: tuple[StepRule, ...]

    def init(self, dtype: DTypeLike) -> Tree:
        return tuple(rule.init(dtype) for rule in self.rules)

    def update(self, step: Step, state: Tree, line: Line) -> tuple[Step, Tree]:
        states = []
        for rule, rule_state in zip(self.rules, state, strict=True):
            step, rule_state = rule.update(step, rule_state, line)
            states.append(rule_state)
        return step, tuple(states)


def chain(*rules: Any) -> StepRule:
    """Feed each rule's step to the next. Numbers and optax schedules count as rules.

    >>> from jaxfw.testing import step_sizes
    >>> step_sizes(fw.steps.chain(fw.steps.OpenLoop(), 0.6), 3)
    [0.6, 0.6, 0.5]
    """
    return _Chain(tuple(map(as_rule, rules)))


def as_rule(rule: Any) -> StepRule:
    if isinstance(rule, type):
        raise TypeError(f"step_size is the class {rule.__name__}. Create it: {rule.__name__}().")
    if hasattr(rule, "init") and hasattr(rule, "update"):
        if any(cls.__module__.startswith("optax.") for cls in type(rule).__mro__):
            raise TypeError(
                "step_size is an optax optimiser, but must be a rule from fw.steps, a number, or a "
                "schedule such as optax.cosine_decay_schedule(...). To train with optax, use "
                "fw.optim.frank_wolfe."
            )
        return rule
    if callable(rule):
        return _Schedule(as_node(rule))
    if isinstance(rule, int | float) or hasattr(rule, "dtype"):
        return Constant(rule)
    raise TypeError(
        f"step_size must be a rule from fw.steps, a schedule of the step count or a number, "
        f"got {rule!r}."
    )


def choose_step(rule: StepRule, state: Tree, line: Line) -> tuple[Step, Tree]:
    """Run a rule from the longest step inside the stated domain; the result is evaluated."""
    longest = Step(_into_domain(line), proposed=False)
    step, state = rule.update(longest, state, line)
    if not isinstance(step, Step):
        raise TypeError(
            f"{type(rule).__name__}.update must return (Step, state). Use step.at_most(size)."
        )
    if step.grad is None:
        step = step.resized(jnp.clip(step.size, 0, line.longest))
    return line.evaluate(step), state


def _into_domain(line: Line) -> Array:
    if line.objective.domain is None:
        return line.longest

    def outside(carry: tuple[Array, int]) -> Array:
        size, rounds = carry
        return ~line.objective.in_domain(line.point(size)) & (rounds < MAX_HALVINGS)

    return lax.while_loop(outside, lambda c: (c[0] / 2, c[1] + 1), (line.longest, 0))[0]
