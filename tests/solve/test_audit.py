"""The verdict trusts neither the method, nor the start, nor a state that it is handed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw import Status
from jaxfw.lmo import Box, Simplex

pytestmark = pytest.mark.defaults
single = np.float32


def distance(x, target):
    return jnp.sum((x - target) ** 2)


class Unclipped(fw.steps.StepRule):
    def update(self, step, state, line):
        return line.evaluate(step.resized(line.slope / (2 * line.squared_length))), state


class Averaged(fw.methods.Method):
    """Changes x after the last look at f."""

    def step(self, problem, state):
        new = problem.consult(problem.jump(state, problem.vertex(state))[0])
        return new.replace(x=(state.x + new.x) / 2)


class Boastful(fw.methods.Method):
    def step(self, problem, state):
        return state.replace(gap=0 * state.gap, grad=0 * state.grad, certified=jnp.array(True))


def solve(method, region=Simplex):
    return fw.minimize(distance, region(), single([1, 0]), (single([-1, 2]),), method=method)


def test_a_step_beyond_the_region_is_mended():
    np.testing.assert_array_equal(solve(fw.methods.FrankWolfe(Unclipped())).check().x, [0, 1])


def test_or_else_has_no_certificate():
    class Segment(fw.lmo.Oracle):
        def argmin(self, direction):
            return Simplex().argmin(direction)

        def contains(self, x):
            return Simplex().contains(x)

    solution = solve(fw.methods.FrankWolfe(Unclipped()), Segment)
    assert (solution.status, solution.gap) == (Status.STALLED, np.inf)


def test_value_and_gap_are_those_of_the_returned_point():
    solution = solve(Averaged())
    np.testing.assert_allclose(solution.check().x, [0, 1], atol=1e-4)
    assert solution.value == pytest.approx(float(distance(solution.x, single([-1, 2]))), rel=1e-6)


def test_a_claimed_gap_counts_for_nothing():
    solution = solve(Boastful())
    assert (solution.status, solution.gap) == (Status.STALLED, 8)


@pytest.mark.parametrize(("upper", "outside"), [(1e6, -20), (1e4, -0.2), (1e3, -1e-6)])
def test_a_start_just_outside_a_wide_box_is_moved_in(upper, outside):
    target = single([outside, 3])
    solution = fw.minimize(distance, Box(0.0, upper), target, (target,), tol=1e-6)
    np.testing.assert_array_equal(solution.check().x, [0, 3])


def test_rounded_weights_stay_the_start():
    x0 = single([0.333, 0.333, 0.333])
    solution = fw.minimize(distance, Simplex(), x0, (single([1, 0, 0]),), max_steps=0)
    np.testing.assert_allclose(solution.x, 1 / 3, rtol=1e-6)


def cube(direction, side):
    return jnp.where(direction < 0, side, 0)


class TestAStateOfAnotherProblem:
    first, last = np.eye(3, dtype=single)[[0, 2]]

    @pytest.mark.parametrize(
        "method", [None, pytest.param(fw.methods.BlendedPairwise(), marks=pytest.mark.slow)]
    )
    @pytest.mark.parametrize(("target", "radius"), [(last, 1.0), (first, 0.5), (2 * first, 2.0)])
    def test_is_only_a_start(self, method, target, radius):
        old = fw.minimize(distance, Simplex(), 0 * target + 1 / 3, (self.first,), method=method)
        new = fw.Solver(distance, Simplex(radius), (target,), method=method).run(old.state)
        np.testing.assert_allclose(new.check().x, radius * (target > 0), atol=1e-6)
        assert new.steps >= old.steps

    @pytest.mark.slow
    def test_also_where_the_oracle_cannot_test_membership(self):
        def solver(side, method):
            return fw.Solver(distance, fw.lmo.Custom(cube, (side,)), (single(3),), method=method)

        wide = solver(2.0, fw.methods.FrankWolfe())
        old = wide.run(wide.init(self.first))
        for method in (fw.methods.FrankWolfe(), fw.methods.Away()):
            np.testing.assert_array_equal(solver(1.0, method).run(old.state).check().x, 1)


@pytest.mark.slow
def test_a_projection_without_a_derivative_does_without_the_newton_step():
    class Cube(fw.lmo.Oracle):
        def argmin(self, direction):
            return cube(direction, 1.0)

        def project(self, y):
            return jax.pure_callback(lambda y: np.clip(y, 0, 1), y, y, vmap_method="sequential")

    solution = fw.minimize(distance, Cube(), np.zeros(3, single), (single([0.3, 2, -1]),))
    np.testing.assert_allclose(solution.check().x, [0.3, 1, 0], atol=1e-5)
