"""Whether a state belongs to the problem that it is handed to."""

import jax.numpy as jnp
from jax import Array

from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._solve.feasibility import is_inside


def fits_objective(problem: Problem, state: State) -> Array:
    """Whether f and its gradient at x are those of the state, to half of the digits."""
    value, grad = problem.objective.evaluate(state.x)
    slack = tree.epsilon(state.x) ** 0.5
    same_slope = tree.max_abs(tree.sub(grad, state.grad)) <= slack * tree.max_abs(grad)
    return same_slope & (jnp.abs(value - state.value) <= slack * jnp.abs(value))


def fits_region(problem: Problem, state: State) -> Array:
    """Whether the oracle repeats the state's gap, and x is inside as far as the oracle can tell."""
    lmo, x, grad = problem.region(state.x), state.x, state.grad
    answer = problem.search(grad, lmo.init_memory(x), x, jnp.full_like(state.gap, jnp.inf))
    vertex = lmo.expand(answer.atom, x)
    terms = tree.vdot(tree.absolute(grad), tree.add(tree.absolute(x), tree.absolute(vertex)))
    change = jnp.abs(tree.vdot(grad, tree.sub(x, vertex)) + answer.error - state.gap)
    return (~state.certified | (change <= tree.epsilon(x) ** 0.5 * terms)) & is_inside(lmo, x)
