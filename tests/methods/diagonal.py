"""`Spectral` on a simplex, read as the diagonal matrices of a spectraplex, for the common suite."""

import jax.numpy as jnp

import jaxfw as fw
from jaxfw._base.pytree import pytree, replace


@pytree
class Diagonals(fw.lmo.Spectraplex):
    def matrix_shape(self, like):
        return like.shape * 2

    def project_fully(self, y):
        return super().project_fully(jnp.diag(y))

    def assemble(self, factors, like):
        return jnp.diag(super().assemble(factors, like))

    def least_within(self, direction, factors):
        return super().least_within(jnp.diag(direction), factors)


def on_diagonals(problem):
    return replace(problem, lmo=Diagonals(problem.lmo.radius))


@pytree
class SpectralOnDiagonals(fw.methods.Spectral):
    def validate(self, problem, x):
        super().validate(on_diagonals(problem), x)

    def init(self, problem, state):
        return super().init(on_diagonals(problem), state)

    def step(self, problem, state):
        return super().step(on_diagonals(problem), state)

    def refresh(self, problem, state):
        return state
