"""Ways to estimate the gradient from batches."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import assign, pytree
from jaxfw._base.schedule import as_schedule, value_at
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.steps.base import as_rule


def _default_step(t: Array) -> Array:
    """Always short of 1, since a loss may be infinite at a vertex."""
    return 2 / (t + 8)


def _default_momentum(t: Array) -> Array:
    return 1 - 4 / (t + 8) ** (2 / 3)


@pytree
class Estimator:
    """What the stochastic methods share. `VarianceReduced` describes the options."""

    step_size: Any = None
    batches: Any = 1
    gradients_per_batch: ClassVar[int] = 1

    def __post_init__(self) -> None:
        assign(self, step_size=as_rule(_default_step if self.step_size is None else self.step_size))
        assign(self, batches=as_schedule(self.batches, "batches", 1, float("inf")))

    def batch_count(self, t: Array) -> Array:
        return jnp.ceil(jnp.clip(value_at(self.batches, t), 1, 2**24)).astype(jnp.int32)

    def estimate(self, gradient: Callable[[Tree], Tree], here: State, anchor: State) -> Tree:
        """The direction for the oracle at `here.x`.

        `gradient` is the mean over this step's batches, `here.grad` the previous estimate, and
        `anchor` the state at the last full gradient.
        """
        raise NotImplementedError


@pytree
class Minibatch(Estimator):
    """The gradient of the batches alone. It converges only if `batches` grows (Hazan and Luo).

    The options are those of `VarianceReduced`.

    Once a batch would cost more than `check_every`, every step uses the full gradient.

    >>> method = fw.stochastic.Minibatch(batches=lambda t: 1 + t**2 / 100)
    >>> int(method.batch_count(jnp.array(20.0)))
    5
    """

    def estimate(self, gradient: Callable[[Tree], Tree], here: State, anchor: State) -> Tree:
        return gradient(here.x)


@pytree
class Momentum(Estimator):
    """d ← ρd + (1 − ρ)g, which converges with a constant batch (Mokhtari, Hassani and Karbasi).

    `momentum` is ρ: a number or a function of t, by default 1 − 4/(t + 8)^(2/3). The average starts
    afresh from each full gradient. The other options are those of `VarianceReduced`.

    >>> round(fw.stochastic.Momentum().momentum(992), 6)
    0.96
    """

    momentum: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        momentum = _default_momentum if self.momentum is None else self.momentum
        assign(self, momentum=as_schedule(momentum, "momentum", 0, 1, below=True))

    def estimate(self, gradient: Callable[[Tree], Tree], here: State, anchor: State) -> Tree:
        rho = value_at(self.momentum, here.steps.astype(here.value.dtype))
        fresh = gradient(here.x)
        return tree.add_scaled(fresh, rho, tree.sub(here.grad, fresh))


@pytree
class VarianceReduced(Estimator):
    """d = ∇f(x̃) + g(x) − g(x̃), where x̃ has the last full gradient (SVRF of Hazan and Luo).

    Both g come from the same batches, so the noise vanishes as x settles. This is the default.

    Args:
        step_size: A number, a schedule of the step count t = 0, 1, …, or a rule from `fw.steps`
            that does not evaluate the objective. By default 2/(t + 8).
        batches: How many batches a step averages: a number or a function of t, rounded up. This
            is how a batch grows while every shape stays the same.

    >>> def loss(x, batch):
    ...     return jnp.mean((x - batch) ** 2)
    >>> method, data = fw.stochastic.VarianceReduced(), jnp.linspace(0, 1, 1000)
    >>> fw.stochastic.minimize(
    ...     loss, fw.lmo.Box(0.0, 2.0), 0.0, data, key=jax.random.key(0), method=method, tol=1e-3
    ... ).x.round(2)
    Array(0.5, dtype=float64)
    """

    gradients_per_batch: ClassVar[int] = 2

    def estimate(self, gradient: Callable[[Tree], Tree], here: State, anchor: State) -> Tree:
        return tree.add(anchor.grad, tree.sub(gradient(here.x), gradient(anchor.x)))
