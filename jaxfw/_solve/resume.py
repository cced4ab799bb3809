"""Whether a state belongs to the problem that it is handed to."""

import jax.numpy as jnp
from jax import Array

from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw.lmo.abilities import Membership, supports


def fits_objective(problem: Problem, state: State) -> Array:
    """Whether f and its gradient at x are those of the state, to half of the digits."""
    value, grad = problem.objective.evaluate(state.x)
    slack = tree.epsilon(state.x) ** 0.5
    same_slope = tree.max_abs(tree.sub(grad, state.grad)) <= slack * tree.max_abs(grad)
    return same_slope & (jnp.abs(value - state.value) <= slack * jnp.abs(value))


def fits_region(problem: Problem, state: State) -> Array:
    """Whether the oracle repeats the state's gap, and x is inside as far as the oracle can tell."""
    asked = problem.consult(state, jnp.inf)
    extent = tree.add(tree.absolute(state.x), tree.absolute(problem.vertex(asked)))
    slack = tree.epsilon(state.x) ** 0.5 * tree.vdot(tree.absolute(state.grad), extent)
    fits = ~state.certified | (jnp.abs(asked.gap - state.gap) <= slack)
    return fits & problem.lmo.contains(state.x) if supports(problem.lmo, Membership) else fits
