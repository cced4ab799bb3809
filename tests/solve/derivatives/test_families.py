"""Derivatives of x and of the value against finite differences, for every family of oracles."""

# ruff: noqa: E501

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw import lmo
from jaxfw.lmo.abilities import Projection, supports
from tests.solve.derivatives.projected import PROJECTED

N = 6
RNG = np.random.default_rng(0)
RAMP, WAVE = np.linspace(0.5, 1.5, N), np.cos(np.arange(N))
POINTS, DRIFT = RNG.normal(size=(2, 10, N))
ROWS, TILT = RNG.uniform(size=(2, 3, N))
SQUARE = RNG.normal(size=(N, N))
CLIQUE = np.array(list(itertools.combinations(range(4), 2)))
VECTOR, COMPLEX, TALL, MATRIX = (
    np.zeros(N),
    np.zeros(4, complex),
    np.zeros((4, 3)),
    np.zeros((4, 4)),
)


def cube(g, side):
    return jnp.where(g < 0, side, -side)


def sphere(g, widths):
    return -(widths**2) * g / jnp.linalg.norm(widths * g)


def best_two(g):
    return np.isin(np.arange(len(g)), np.argsort(g)[:2])


# For each name: the region as a function of a number near 1, and a variable.
# fmt: off
QUICK = {
    "NuclearBall": (lambda t: lmo.NuclearBall(2 * t), TALL),
    "ConvexHull": (lambda t: lmo.ConvexHull(POINTS + (t - 1) * DRIFT), VECTOR),
}
SLOW = {
    "Simplex": (lambda t: lmo.Simplex(2 * t), VECTOR),
    "KSparse": (lambda t: lmo.KSparse(2, t), VECTOR),
    "L1Ball-complex": (lambda t: lmo.L1Ball(t), COMPLEX),
    "LpBall": (lambda t: lmo.LpBall(3 * t, t / 2), VECTOR),
    "Ellipsoid": (lambda t: lmo.Ellipsoid(SQUARE @ SQUARE.T + t * np.eye(N), t * WAVE, t), VECTOR),
    "Birkhoff": (lambda t: lmo.Birkhoff(), MATRIX),
    "SpectralBall": (lambda t: lmo.SpectralBall(t), TALL),
    "Spectraplex": (lambda t: lmo.Spectraplex(2 * t), MATRIX),
    "Fantope": (lambda t: lmo.Fantope(2), MATRIX),
    "SpanningTree": (lambda t: lmo.SpanningTree(CLIQUE), VECTOR),
    "Matching": (lambda t: lmo.Matching(CLIQUE), VECTOR),
    "ShortestPath": (lambda t: lmo.ShortestPath(CLIQUE, 0, 3), VECTOR),
    "Permutahedron": (lambda t: lmo.Permutahedron(t * WAVE + RAMP), VECTOR),
    "Polytope": (lambda t: lmo.Polytope(ROWS + (t - 1) * TILT, t * RAMP[:3] / 2, bounds=(-1, 1)), VECTOR),
    "Polytope-many-rows": (lambda t: lmo.Polytope(jnp.tile(ROWS + (t - 1) * TILT, (22, 1)), t * jnp.tile(RAMP[:3], 22) / 2 + np.arange(66) // 3, bounds=(-1, 1)), VECTOR),
    "Custom-flat": (lambda t: lmo.Custom(cube, (t * RAMP / 2,)), VECTOR),
    "Custom-curved": (lambda t: lmo.Custom(sphere, (RAMP**t / 2,)), VECTOR),
    "Host": (lambda t: lmo.Host(best_two), VECTOR),
    "Subspace": (lambda t: lmo.Subspace.from_orbits(lmo.L1Ball(2 * t), [0, 0, 1, 2, 2, 3, 4, 5]), VECTOR),
    "Product": (lambda t: lmo.Product({"a": lmo.Box(-t / 2, t * RAMP), "b": lmo.L2Ball(t)}), {"a": VECTOR, "b": TALL}),
}
# fmt: on
SECOND_ORDER = {"Simplex", "NuclearBall", "ConvexHull", "Ellipsoid", "Custom-curved"}


def flat(x):
    vector = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])
    return jnp.concatenate([vector.real, vector.imag]) if jnp.iscomplexobj(vector) else vector


def objective(x, mixing, target):
    """Strongly convex, with a Hessian that is neither diagonal nor constant."""
    return jnp.sum((flat(x) - target) ** 2) / 2 + jnp.sum(jnp.logaddexp(0, mixing @ flat(x)))


def solver(region, like):
    """The value and x, as functions of two numbers: one moves the region, one the objective."""
    size = sum(leaf.view(float).size for leaf in jax.tree.leaves(like))
    rng = np.random.default_rng(1)
    mixing, (target, turn) = rng.normal(size=(3, size)) / 2, rng.normal(size=(2, size))
    method = PROJECTED if supports(region(1.0), Projection) else None

    def solve(numbers):
        args = (numbers[1] * mixing, target + (numbers[1] - 1) * turn)
        solution = fw.minimize(objective, region(numbers[0]), like, args, method=method, tol=1e-14)
        return solution.value, (flat(solution.x), solution.gap)

    return solve


def forward(solve, numbers):
    """The value, x and the value's gradient, with their derivatives in forward mode."""

    def results(numbers):
        (value, (x, gap)), gradient = jax.value_and_grad(solve, has_aux=True)(numbers)
        both = jnp.concatenate([value[None], x, gradient])
        return both, (both, gap)

    return jax.jacfwd(results, has_aux=True)(numbers)


def reverse(solve, numbers):
    """The value and x, with their derivatives in reverse mode."""

    def results(numbers):
        value, (x, gap) = solve(numbers)
        return jnp.append(value, x), (jnp.append(value, x), gap)

    return jax.jacrev(results, has_aux=True)(numbers)


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_derivatives_match_finite_differences(name):
    mode = forward if name in SECOND_ORDER else reverse
    differentiate = jax.jit(functools.partial(mode, solver(*(QUICK | SLOW)[name])))
    jacobian, (_, gap) = differentiate(np.ones(2))
    assert gap < 1e-11
    of_x = jacobian[1:-2] if mode is forward else jacobian[1:]
    assert np.abs(of_x[:, 1]).max() > 1e-3, "x is stuck at a vertex, which tests little"
    # Short steps stay on one face. On a sphere there is none to leave, and a gap bounds only the
    # square of the error in x, which a short step would magnify.
    length = 1e-2 if name == "Custom-curved" else 5e-4
    for column, step in enumerate(length * np.eye(2)):
        samples = np.stack([differentiate(1 + k * step)[1][0] for k in (-2, -1, 1, 2)])
        slope = np.array([1, -8, 8, -1]) @ samples / (12 * length)
        np.testing.assert_allclose(jacobian[:, column], slope, atol=1e-5)
