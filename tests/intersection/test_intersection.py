"""Intersections, judged by closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxfw as fw
from jaxfw.intersection import (
    AlternatingLinear,
    AlternatingProjections,
    SplitConditionalGradient,
    find_point,
    minimize,
)
from jaxfw.lmo import Box, L1Ball, L2Ball, Simplex

TARGET = np.array([0.9, 0.5, 0.3, 0.1, -0.4])
slow = pytest.mark.slow


def loss(x, target, curvature=1.0, scale=1.0):
    return scale * (curvature * x @ x / 2 - target @ x)


def capped(cap, curvature=1.0, scale=1.0, **options):
    lmos = [Simplex(), Box(0.0, cap)]
    return minimize(loss, lmos, np.zeros(5), (TARGET, curvature, scale), **options)


def projection(cap):
    shift = scipy.optimize.brentq(
        lambda s: np.clip(TARGET - s, 0, cap).sum() - 1, -2, 2, xtol=1e-15
    )
    return np.clip(TARGET - shift, 0, cap)


def true_gap(x, grad, cap):
    return (
        grad @ x - scipy.optimize.linprog(grad, A_eq=np.ones((1, 5)), b_eq=[1], bounds=(0, cap)).fun
    )


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("cap", [0.2, 0.3, 0.45, 2.0])
def test_the_default_needs_no_penalty(cap, scale):
    solution = capped(cap, scale=scale).check()
    np.testing.assert_allclose(solution.x, projection(cap), atol=1e-7)
    assert solution.distance == pytest.approx(np.linalg.norm(np.subtract(*solution.blocks)))
    assert solution.distance < 1e-7


def test_a_linear_and_a_constant_objective():
    linear = capped(0.3, curvature=0.0).check()
    np.testing.assert_allclose(linear.x, [0.3, 0.3, 0.3, 0.1, 0], atol=1e-8)
    assert capped(0.3, scale=0.0).check().x.max() <= 0.3 + 1e-7


@pytest.mark.parametrize("rounds", [0, 1, 3, 6])
def test_the_gap_bounds_the_true_gap_however_the_run_ends(rounds):
    solution = capped(0.3, max_steps=rounds)
    x = np.asarray(solution.x)
    assert solution.status == fw.Status.MAX_STEPS
    assert solution.gap >= true_gap(x, x - TARGET, 0.3) - 1e-12


@pytest.mark.parametrize("cap", [0.05, 0.1999])
def test_disjoint_regions_come_with_a_separating_hyperplane(cap):
    solution = capped(cap)
    assert solution.status == fw.Status.INFEASIBLE and solution.gap == np.inf
    assert solution.distance == pytest.approx(np.sqrt(5) * (0.2 - cap), rel=1e-6)
    normal, offset = map(np.asarray, solution.hyperplane)
    assert normal.min() > offset > cap * np.maximum(normal, 0).sum()
    with pytest.raises(RuntimeError, match=r"distance=.*do not meet"):
        solution.check()


@slow
@pytest.mark.parametrize("method", [None, AlternatingLinear(), SplitConditionalGradient()])
def test_the_penalty_never_ends(method):
    solution = minimize(jnp.square, [Box(0.0, 1.0), Box(0.5, 2.0)], 0.0, method=method, tol=1e-7)
    assert solution.check().x == pytest.approx(0.5, abs=1e-7)


@slow
@pytest.mark.parametrize("weight", [0.1, 1.0])
def test_a_constant_penalty_leaves_the_blocks_apart(weight):
    method = AlternatingLinear(penalty=weight)
    solution = minimize(loss, [L1Ball(), Simplex()], np.zeros(10), (np.zeros(10), 2), method=method)
    np.testing.assert_allclose(solution.blocks[0], 0.1 / (1 + 2 * weight), atol=1e-6)
    np.testing.assert_allclose(solution.blocks[1], 0.1, atol=1e-6)
    assert solution.status != fw.Status.CONVERGED


@slow
def test_three_regions_one_of_them_curved():
    solution = minimize(loss, [Simplex(), Box(0.0, 0.35), L2Ball(0.52)], np.zeros(5), (TARGET,))
    judge = scipy.optimize.minimize(
        lambda x: loss(x, TARGET),
        np.full(5, 0.2),
        jac=lambda x: x - TARGET,
        bounds=[(0, 0.35)] * 5,
        constraints=[
            {"type": "eq", "fun": lambda x: x.sum() - 1},
            {"type": "ineq", "fun": lambda x: 0.52**2 - x @ x},
        ],
        tol=1e-14,
    )
    np.testing.assert_allclose(solution.check().x, judge.x, atol=1e-5)


@slow
def test_vmap_in_float32_with_one_empty_problem():
    target = TARGET.astype(np.float32)

    def solve(cap, scale):
        return minimize(lambda x: scale * loss(x, target), [Simplex(), Box(0.0, cap)], 0 * target)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        batch = jax.jit(jax.vmap(solve))(np.float32([0.3, 0.1, 0.3]), np.float32([1, 1, np.nan]))
    outcomes = [fw.Status.CONVERGED, fw.Status.INFEASIBLE, fw.Status.NON_FINITE]
    assert batch.status.tolist() == outcomes and batch.x.dtype == np.float32
    np.testing.assert_allclose(batch.x[0], projection(0.3), atol=1e-3)


@slow
def test_only_the_value_has_a_derivative():
    def solve(target, cap=0.3):
        return minimize(loss, [Simplex(), Box(0.0, cap)], np.zeros(5), (target,))

    np.testing.assert_allclose(
        jax.grad(lambda t: solve(t).value)(TARGET), -projection(0.3), atol=1e-7
    )
    with pytest.raises(TypeError, match="only the value has a derivative"):
        jax.eval_shape(jax.grad(lambda t: solve(t).x[0]), TARGET)
    with pytest.raises(TypeError, match="no derivative by the numbers"):
        jax.eval_shape(jax.grad(lambda cap: solve(TARGET, cap).value), 0.3)


@pytest.mark.parametrize("method", [None, pytest.param(AlternatingProjections(), marks=slow)])
def test_find_point(method):
    def solve(lower):
        return find_point([Box(-1.0, 0.0), Box(lower, 2.0)], np.full(10, 5.0), method=method)

    batch = jax.jit(jax.vmap(solve))(np.array([1.0, 0.0, -0.5]))
    assert batch.status.tolist() == [fw.Status.INFEASIBLE, *[fw.Status.CONVERGED] * 2]
    np.testing.assert_allclose(
        [block[0] for block in batch.blocks], [[0] * 10, [1] * 10], atol=1e-7
    )
    np.testing.assert_allclose(batch.distance, [np.sqrt(10), 0, 0], atol=1e-7)
    assert batch.x[2].min() >= -0.5 - 1e-7 and batch.x.max() <= 0
    normal, offset = (np.asarray(part[0]) for part in batch.hyperplane)
    assert np.minimum(-normal, 0).sum() > offset > np.maximum(normal, 2 * normal).sum()


@slow
def test_regions_that_meet_in_pairs_but_not_all_three():
    edges = [fw.lmo.ConvexHull(np.delete(np.eye(3), i, 0)) for i in range(3)]
    solution = find_point(edges, np.zeros(3))
    assert solution.status == fw.Status.INFEASIBLE and solution.offsets.sum() > 0
    np.testing.assert_allclose(sum(solution.normals), 0, atol=1e-12)
    for i, (normal, offset) in enumerate(zip(solution.normals, solution.offsets, strict=True)):
        assert np.delete(normal, i).min() >= offset - 1e-12


def test_bad_input():
    boxes = [Box(0.0, 1.0), Box(0.5, 2.0)]
    with pytest.raises(TypeError, match="two or more oracles"):
        minimize(jnp.square, boxes[0], 0.0)
    with pytest.raises(TypeError, match="goes inside"):
        minimize(jnp.square, boxes, 0.0, method=fw.methods.Away())
    with pytest.raises(TypeError, match="find_point has none"):
        find_point(boxes, 0.0, method=AlternatingLinear())
    with pytest.raises(TypeError, match="no option rtol"):
        find_point(boxes, 0.0, rtol=0.1)
    with pytest.raises(ValueError, match="penalty must lie in"):
        AlternatingLinear(penalty=-1.0)
