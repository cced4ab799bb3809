"""Derivatives of a solve against closed forms, under every transformation, and their refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import jaxfw as fw
from jaxfw import lmo
from jaxfw._solve import entries
from tests.compilations import compilations
from tests.solve.derivatives.projected import PROJECTED

THETA = np.array([0.6, 0.3, -1.0])
NEAREST = np.array([0.65, 0.35, 0.0])
JACOBIAN = np.array([[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])
SQUARE = lmo.Custom(lambda g: jnp.where(g < 0, 1.0, 0.0))
SIMPLEX = lmo.Simplex()


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def project(target, region=SIMPLEX, x0=None, method=PROJECTED, **options):
    x0 = jnp.zeros_like(target) if x0 is None else x0
    return fw.minimize(distance, region, x0, (target,), method=method, **options)


@pytest.mark.parametrize("jacobian", [jax.jacrev, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_x_moves_within_its_face(jacobian):
    assert_allclose(jacobian(lambda t: project(t, method=None).x)(THETA), JACOBIAN, atol=1e-12)


@pytest.mark.parametrize(
    ("region", "weights", "corners"),
    [
        (lmo.Box(0, 1), [0.28, 0.42, 0.12, 0.18], [[0, 0], [0, 1], [1, 0], [1, 1]]),
        (SQUARE, [0.7, 0.3], [[0, 0], [1, 1]]),
        pytest.param(
            lmo.Polytope(np.ones((65, 2)), np.full(65, 2), bounds=(0, 1)),
            [0.7, 0.3],
            [[0, 0], [1, 1]],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["dependent atoms", "atoms that span less than the face", "an in-face oracle"],
)
def test_the_face_is_not_that_of_the_atoms(region, weights, corners):
    start, target = fw.ActiveSet.from_vertices(weights, corners), np.dot(weights, corners)

    def solve(target):
        solution = project(target, region, start, fw.methods.BlendedPairwise())
        return solution.x, solution

    jacobian, solution = jax.jit(jax.jacrev(solve, has_aux=True))(target)
    assert (solution.steps, solution.state.active_set.size) == (0, len(weights))
    assert_allclose(jacobian, np.eye(2), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("has_faces", "cases"),
    [(False, [0, 1, 2, 3, 4]), (True, [0, 161, 229, 236, 260])],
    ids=["argmin alone", "a path outside the face ties within the tolerance"],
)
def test_the_face_of_a_path_polytope_in_float32(has_faces, cases):
    cells = np.arange(36).reshape(6, 6)
    edges = np.concatenate([np.c_[c[:-1].ravel(), c[1:].ravel()] for c in (cells, cells.T)])
    incidence = np.eye(36)[edges[:, 0]].T - np.eye(36)[edges[:, 1]].T
    paths = lmo.ShortestPath(edges, 0, 35)
    region = paths if has_faces else lmo.Custom(lambda costs: paths.argmin(costs))

    def flow(target):
        x = project(target, region, method=None).x
        return x, x

    differentiate, rng = jax.jit(jax.jacrev(flow, has_aux=True)), np.random.default_rng(0)
    for target in rng.normal(size=(max(cases) + 1, len(edges)))[cases].astype(np.float32):
        jacobian, x = map(np.asarray, differentiate(target))
        circulations = null_space(np.r_[incidence, np.diag(x < 1e-5)])
        assert_allclose(jacobian, circulations @ circulations.T, atol=1e-5)


def test_a_matrix_variable_under_jit():
    corner = jax.jit(jax.grad(lambda t: project(t, lmo.Birkhoff()).x[0, 0]))
    assert_allclose(corner(np.array([[0.7, 0.3], [0.3, 0.7]])), [[0.25, -0.25], [-0.25, 0.25]])


def test_closed_over_tracers_of_floats_and_integers():
    @jax.jit
    def first(target, side, order):
        cube = lmo.Custom(lambda g: jnp.where(g < 0, side, 0.0))
        return fw.minimize(lambda x: distance(x, target[order]), cube, np.zeros(3)).x[:2].sum()

    by_target, by_side = jax.grad(first, (0, 1))(THETA, 0.5, jnp.array([1, 0, 2]))
    assert_allclose([*by_target, by_side], [0, 1, 0, 1], atol=1e-9)


@pytest.mark.parametrize(
    "hessian",
    [
        lambda f: jax.jit(jax.vmap(jax.hessian(f))),
        pytest.param(lambda f: jax.vmap(jax.jacrev(jax.jit(jax.grad(f)))), marks=pytest.mark.slow),
        pytest.param(lambda f: jax.vmap(jax.jacrev(jax.jacfwd(f))), marks=pytest.mark.slow),
    ],
)
def test_the_hessian_of_the_value(hessian):
    found = hessian(lambda t: project(t).value)(np.stack([THETA, THETA[::-1]]))
    assert_allclose(found, np.eye(3) - [JACOBIAN, JACOBIAN[::-1, ::-1]], atol=1e-9)


def test_a_failed_solve_has_zero_derivatives_and_spares_its_batch():
    def loss(shared, weights, radii):
        def solve(weight, radius):
            def fun(x):
                return weight * distance(x, shared)

            return fw.minimize(fun, lmo.Simplex(radius), np.zeros(3), method=PROJECTED, tol=1e-13)

        solutions = jax.vmap(solve)(weights, radii)
        return jnp.sum(solutions.x[:, 0] + solutions.value), solutions.status

    gradient = jax.jit(jax.grad(loss, (0, 2), has_aux=True))
    (by_shared, by_radii), status = gradient(
        THETA, np.array([1, np.nan, 1]), np.array([1, 1, -1.0])
    )
    assert list(status) == [fw.Status.CONVERGED, fw.Status.NON_FINITE, fw.Status.INFEASIBLE]
    assert_allclose(by_shared, JACOBIAN[0] + THETA - NEAREST, atol=1e-9)
    assert_allclose(by_radii, [0.5 + 0.05, 0, 0], atol=1e-9)


@pytest.mark.slow
def test_a_scan_of_warm_starts():
    def path(target):
        def solve(earlier, radius):
            solution = project(target, lmo.Simplex(radius), earlier)
            return solution, solution.x[0]

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(project, target))
        return jax.lax.scan(solve, blank, np.array([1.0, 1.1]))[1].sum()

    assert_allclose(jax.jit(jax.grad(path))(THETA), 2 * JACOBIAN[0], atol=1e-9)


def test_a_linear_objective_follows_the_curvature_of_the_region_at_any_scale():
    def best(costs):
        method = fw.methods.FrankWolfe(fw.steps.OpenLoop())
        return fw.minimize(jnp.vdot, lmo.L2Ball(), np.zeros(3), (costs,), method=method).x

    jacobian, unit = jax.jit(jax.jacrev(best)), THETA / np.linalg.norm(THETA)
    for scale in (1e-9, 1, 1e9):
        assert_allclose(jacobian(scale * unit) * scale, np.outer(unit, unit) - np.eye(3), atol=1e-8)


def test_a_hessian_that_is_singular_on_the_face_and_infinite_off_it():
    @jax.custom_vjp
    def opaque(x):
        return x

    opaque.defvjp(lambda x: (x, None), lambda _, weight: (weight,))

    def total(target):
        def fun(x):
            return distance(opaque(x[0] + x[1]), target) + x[2] ** 1.5 + x[2]

        return fw.minimize(fun, lmo.Box(0, 1), np.full(3, 0.1), method=PROJECTED).x.sum()

    assert_allclose(jax.jit(jax.value_and_grad(total))(0.8), (0.8, 1), atol=1e-7)


@pytest.mark.parametrize(
    "region",
    [SIMPLEX, pytest.param(lmo.ConvexHull(np.eye(3, dtype=np.float32)), marks=pytest.mark.slow)],
)
def test_float32_under_strict_rules(region):
    method = PROJECTED if region is SIMPLEX else None
    gradient = jax.jit(jax.grad(lambda t, region: project(t, region, None, method).x[0], (0, 1)))
    arguments = THETA.astype(np.float32), region
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans():
        found, _ = gradient(*arguments)
        gradient.trace(*arguments).lower(lowering_platforms=("cuda", "tpu"))
    assert found.dtype == np.float32
    assert_allclose(found, JACOBIAN[0], atol=1e-5)


def test_a_plain_call_compiles_once_and_nothing_for_derivatives(monkeypatch):
    class Cube:
        def argmin(self, direction):
            return jnp.where(direction < 0, 1.0, 0.0)

        def project(self, y):
            return jnp.clip(y, 0, 1)

    monkeypatch.delattr(entries, "differentiable")
    region, method = Cube(), fw.methods.FrankWolfe(fw.steps.OpenLoop())
    project(THETA, region, method=method, max_steps=3)
    with compilations() as compiled:
        project(2 * THETA, region, method=method, max_steps=4)
    assert compiled == []


HOST_DISTANCE = fw.HostObjective(lambda x, t: np.sum((x - t) ** 2) / 2, lambda x, t: x - t)


def on_host(target, radius):
    return fw.minimize(HOST_DISTANCE, lmo.Simplex(radius), np.zeros(3), (target,), method=PROJECTED)


def test_a_host_objective_has_a_derivative_by_the_region():
    assert_allclose(jax.jit(jax.grad(lambda r: on_host(THETA, r).value))(1.0), 0.05, atol=1e-7)


def in_host_cube(side):
    return project(THETA, lmo.Host(lambda g, side: side * (g < 0), (side,)), method=None)


@pytest.mark.parametrize(
    ("transform", "function", "message"),
    [
        (jax.jacfwd, lambda t: on_host(t * THETA, 1.0).value, "args of a HostObjective"),
        (jax.grad, lambda t: on_host(THETA, t).x[0], "need second derivatives"),
        (jax.jacfwd, lambda t: in_host_cube(t).value, "numbers of this Host"),
        (jax.grad, lambda t: project(t * THETA, history=4).history.value[0], "the history"),
    ],
)
def test_a_missing_rule_raises_at_trace_time(transform, function, message):
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(transform(function), 1.0)
