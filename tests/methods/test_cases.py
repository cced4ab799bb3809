"""Published trajectories, and small inputs on which Frank-Wolfe codes are known to go wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw import methods, steps
from jaxfw.testing import line_through

SIMPLEX = fw.lmo.Simplex()
E1 = np.eye(100)[0]


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def solve(method, x0, target=0.0, lmo=SIMPLEX, **options):
    return fw.minimize(distance, lmo, x0, (np.asarray(target, float),), method=method, **options)


def stepper(method, target):
    return fw.Solver(distance, SIMPLEX, (np.asarray(target, float),), method=method, tol=1e-12)


def on_corners(*weights):
    return fw.ActiveSet.from_vertices(np.array(weights), np.eye(len(weights)))


def test_published_open_loop_trajectory():
    solution = solve(methods.FrankWolfe(steps.OpenLoop()), E1, tol=0, max_steps=101)
    assert abs(solution.value - 0.013144220996494113) <= 1e-15


def test_published_short_step_trajectory():
    for k in (1, 2, 10, 98, 99):
        solution = solve(methods.FrankWolfe(steps.ShortStep(2.0)), E1, tol=1e-12, max_steps=k)
        assert abs(solution.value - 1 / (k + 1)) <= 1e-15
    assert solution.status == fw.Status.CONVERGED


def test_published_away_trajectory():
    solution = solve(methods.Away(lambda t: 2 / (t + 3)), E1, tol=0, max_steps=101)
    assert abs(solution.value - 0.013030545869576256) <= 1e-15


@pytest.mark.parametrize(
    "method",
    [
        methods.BlendedPairwise(),
        *(
            pytest.param(method, marks=pytest.mark.slow)
            for method in (methods.FrankWolfe(), methods.Away(), methods.DecompositionInvariant())
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_published_k_sparse_optimum(method):
    solution = solve(method, np.zeros(100), 1.0, fw.lmo.KSparse(40), tol=1e-7).check()
    assert abs(solution.value - 36) <= 1e-7


def test_published_callback_stops_with_eleven_atoms():
    lmo = fw.lmo.KSparse(5, 2.0)
    solution = fw.minimize(
        lambda x: jnp.sum((x - 1) ** 2) / 2,
        lmo,
        lmo.argmin(np.ones(100)),
        method=methods.BlendedPairwise(),
        callback=lambda state: state.active_set.size <= 10,
    )
    assert (solution.status, solution.state.active_set.size) == (fw.Status.STOPPED, 11)


@pytest.mark.parametrize(("method", "size"), [(methods.Pairwise(), 0.1), (methods.Away(), 1 / 9)])
def test_the_away_weight_caps_the_step(method, size):
    solver = stepper(method, [-1, 2])
    state = solver.step(solver.init(on_corners(0.1, 0.9)))
    np.testing.assert_allclose(state.step_size, size, rtol=1e-15)
    np.testing.assert_allclose(state.x, [0, 1], atol=1e-16)
    assert (state.status, state.active_set.size) == (fw.Status.CONVERGED, 1)


def test_a_pairwise_step_changes_two_weights():
    solver = stepper(methods.Pairwise(0.2), [0, 1, 0.2])
    state = solver.step(solver.init(on_corners(0.5, 0.3, 0.2)))
    np.testing.assert_allclose(state.active_set.weights[:3], [0.3, 0.5, 0.2], rtol=1e-15)


@pytest.mark.parametrize(
    "rule",
    [
        steps.Adaptive(),
        steps.Secant(),
        steps.GoldenSection(),
        steps.Backtracking(),
        steps.Exact(),
        steps.ShortStep(2.0),
        steps.Monotonic(),
    ],
    ids=lambda rule: type(rule).__name__,
)
def test_steps_stay_between_zero_and_the_longest(rule):
    @jax.jit
    def size(direction):
        line = line_through(fw.Quadratic(2.0, [4.0, -6.0]), jnp.array([1.0, 0.0]), direction)
        return rule.update(steps.Step(line.longest, proposed=False), rule.init(float), line)[0].size

    assert [size(sign * np.array([1.0, -1.0])) for sign in (1, -1, 0)] == [1, 0, 0]


@pytest.mark.parametrize(
    "rule",
    [None, pytest.param(steps.Adaptive(), marks=pytest.mark.slow)],
    ids=["default", "Adaptive"],
)
def test_a_trial_point_outside_the_domain_is_harmless(rule):
    method = methods.FrankWolfe(rule)
    solution = fw.minimize(lambda x: -jnp.log(x).sum(), SIMPLEX, [0.9, 0.1], method=method)
    np.testing.assert_allclose(solution.check().x, [0.5, 0.5], atol=1e-8)


def test_a_warm_started_search_does_not_stick():
    line = line_through(lambda x: x @ x, jnp.array([1.0, 0.0]), jnp.array([1.0, -1.0]))
    step, _ = steps.Secant().update(steps.Step(line.longest), jnp.array(1e-9), line)
    np.testing.assert_allclose(step.size, 0.5, rtol=1e-6)


def test_an_open_loop_rule_does_not_leave_the_optimum():
    solution = solve(methods.FrankWolfe(steps.OpenLoop()), [0.5, 0.5], [0.5, 0.5])
    assert (solution.status, solution.steps, solution.gap) == (fw.Status.CONVERGED, 0, 0)
    np.testing.assert_array_equal(solution.x, [0.5, 0.5])


class TestLazyStep:
    """At x = (½, ½, 0) with the gradient (0.75, 0.65, 0): local gap 0.1, gap 0.7."""

    solver = stepper(methods.BlendedPairwise(lazy=True), [0.125, 0.175, 0.0])

    def start(self, phi, stored):
        state = self.solver.init(on_corners(0.5, 0.5, 0.0))
        active = state.active_set
        if stored:
            active, _ = active.admit(SIMPLEX, state.atom)
        else:
            second = jax.tree.map(lambda a: a.at[2:].set(a[1]), active.atoms)
            active = fw.ActiveSet(
                active.weights, second, active.anchor, active.cursor, active.encoding
            )
        memory = state.method_state._replace(phi=jnp.float64(phi))
        return state.replace(method_state=memory, active_set=active, certified=jnp.array(False))

    @pytest.mark.parametrize("stored", [False, True])
    def test_a_good_vertex_leaves_phi_alone_and_a_stored_one_is_free(self, stored):
        before = self.start(1.0, stored)
        after = self.solver.step(before)
        assert (after.step_kind, after.method_state.phi) == (fw.StepKind.FRANK_WOLFE, 1)
        assert after.x[2] > 0
        assert after.oracle_calls - before.oracle_calls == (not stored)

    def test_a_local_step_adds_no_atom(self):
        before = self.start(0.15, False)
        after = self.solver.step(before)
        assert (after.step_kind, after.active_set.size) == (fw.StepKind.PAIRWISE, 2)
        assert after.oracle_calls == before.oracle_calls

    def test_phi_falls_to_the_gap(self):
        np.testing.assert_allclose(self.solver.step(self.start(2.0, False)).method_state.phi, 0.7)


def test_a_warm_start_keeps_no_stale_products():
    method, target = methods.BlendedPairwise(lazy=True), np.array([0, 0.4, 0.6])
    first = fw.minimize(fw.Quadratic(2.0, [-2.0, 0.0, 0.0]), SIMPLEX, np.ones(3) / 3, method=method)
    second = fw.minimize(fw.Quadratic(6.0, -6 * target), SIMPLEX, first.check(), method=method)
    np.testing.assert_allclose(second.check().x, target, atol=1e-8)


@pytest.mark.parametrize("form", [pytest.param("lp", marks=pytest.mark.slow), "wolfe"])
def test_a_correction_needs_no_zero_gradient(form):
    method = methods.BlendedPairwise(step_size=0.0, correction=form)
    solution = fw.minimize(fw.Quadratic(2.0), SIMPLEX, on_corners(0.9, 0.1), method=method)
    assert (solution.check().steps, solution.state.step_kind) == (1, fw.StepKind.CORRECTION)
    np.testing.assert_allclose(solution.decomposition()[0], [0.5, 0.5], rtol=1e-14)


def test_blocks_stop_on_the_sum_of_their_gaps():
    # Each block's gap is 1 at the start, which is 0.6 times the tolerance.
    x0, lmo = np.tile([1.0, 0.0], (4, 1)), fw.lmo.Simplex(axis=1)
    solution = solve(methods.BlockCoordinate(), x0, [[0.75, 0.25]], lmo, tol=1 / 0.6).check()
    grad = 2 * (solution.x - np.array([[0.75, 0.25]]))
    assert solution.steps > 0
    assert np.sum(grad * solution.x) - grad.min(1).sum() <= 1 / 0.6


def test_momentum_starts_at_the_first_gradient_and_weights_the_past_by_rho():
    target = np.array([0.2, 0.5, 0.3])
    solver = stepper(methods.FrankWolfe(0.5, momentum=0.9), target)
    state = solver.init([1.0, 0.0, 0.0])
    x, average = np.array([1.0, 0.0, 0.0]), None
    for _ in range(6):
        grad = 2 * (x - target)
        average = grad if average is None else 0.9 * average + 0.1 * grad
        x = (x + np.eye(3)[np.argmin(average)]) / 2
        state = solver.step(state)
        np.testing.assert_allclose(state.x, x, atol=1e-15)


def test_an_open_end_of_a_range_is_refused_and_shown_as_open():
    with pytest.raises(ValueError, match=r"momentum must lie in \[0, 1\), got 1"):
        methods.FrankWolfe(momentum=1)
    with pytest.raises(ValueError, match=r"ell must lie in \(0, inf\), got inf"):
        steps.OpenLoop(np.inf)
