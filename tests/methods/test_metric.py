"""The default call on variables in unlike units, and on objectives steep at the boundary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxfw as fw
from jaxfw.lmo import Birkhoff, Box, KSparse, L1Ball, Product, Simplex

slow = pytest.mark.slow
single = np.float32
N = 12
dtypes = pytest.mark.parametrize("dtype", [single, pytest.param(np.float64, marks=slow)])


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


def free_energy(x, costs, temperature):
    return jnp.sum(x * (costs + temperature * jnp.log(x)))


# Units


@dtypes
@pytest.mark.parametrize("kind", ["separable", "easy", "correlated"])
def test_rescaling_a_box_problem_at_most_triples_its_gradients(kind, dtype):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        A = np.eye(3 * N, N) if kind == "separable" else rng.normal(size=(3 * N, N))
        A += (kind == "correlated") * 10 * rng.normal(size=(3 * N, 1))
        b = A @ rng.normal(size=N) + rng.normal(size=3 * N)
        least, counts = 2 * optimize.lsq_linear(A, b, (-1, 1), "bvls").cost, []
        for units in (np.ones(N), 10 ** rng.permutation(np.linspace(-6, 6, N))):
            box, args = Box(dtype(-units), dtype(units)), (dtype(A / units), dtype(b))
            fit = fw.minimize(squares, box, np.zeros(N, dtype), args).check()
            assert fit.value == pytest.approx(least, rel=1e-3 if dtype is single else 1e-7)
            counts.append(fit.state.gradient_calls)
        assert counts[1] <= 3 * counts[0]


@slow
@pytest.mark.defaults
def test_many_variables_in_unlike_units_in_one_wide_box():
    rng = np.random.default_rng(0)
    A, units = rng.normal(size=(900, 300)), 10 ** rng.uniform(-6, 6, 300)
    b = A @ rng.normal(size=300) + rng.normal(size=900)
    fit = fw.minimize(
        squares, Box(-1e7, 1e7), np.zeros(300, single), (single(A / units), single(b))
    )
    assert fit.check().value == pytest.approx(np.linalg.lstsq(A, b)[1][0], rel=1e-3)
    assert fit.state.gradient_calls <= 1000


@slow
@pytest.mark.defaults
@pytest.mark.parametrize("upper", [[1e3, 1e-3, 100], [1e4, 1, 1e4]], ids=["tight", "loose"])
def test_fits_an_exponential_decay(upper):
    t = np.linspace(0, 1e-3, 100, dtype=single)
    y = 500 * np.exp(-t / 2e-4) + 20

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-t / p[1]) + p[2] - y) ** 2)

    fit = fw.minimize(misfit, Box([0, 1e-5, 0], upper), single([300, 5e-4, 0]))
    np.testing.assert_allclose(fit.check().x, [500, 2e-4, 20], rtol=1e-3)


@slow
@pytest.mark.parametrize("lmo", [L1Ball(2.0), KSparse(3, 0.5)], ids=["l1", "k-sparse"])
def test_curvatures_of_any_size_in_a_ball(lmo):
    rng = np.random.default_rng(0)
    h, target = 10 ** rng.uniform(-6, 6, N), rng.normal(size=N)

    def sizes(log_price):
        return np.clip(abs(target) - np.exp(log_price) / h, 0, lmo.radius)

    price = optimize.brentq(lambda p: sizes(p).sum() - lmo.k * lmo.radius, -40, 40, xtol=1e-14)
    fit = fw.minimize(lambda x: h @ (x - target) ** 2 / 2, lmo, np.zeros(N)).check()
    assert fit.value == pytest.approx(h @ (sizes(price) - abs(target)) ** 2 / 2, rel=1e-7)
    assert fit.steps <= 100


# Steep boundaries

WEIGHTS = np.logspace(0, -30, N) / np.logspace(0, -30, N).sum()
STEEP = {  # each has its minimum at x = w
    "entropy": lambda x, w: jnp.sum(x * (jnp.log(x) - jnp.log(w))),
    "log": lambda x, w: -jnp.sum(w * jnp.log(x)),
    "root": lambda x, w: -jnp.sum(jnp.sqrt(w) * jnp.sqrt(x)),
    "divergence": lambda x, w: jnp.sum(jax.scipy.special.kl_div(x, w)),
}


@dtypes
@pytest.mark.parametrize(
    "name", [*list(STEEP)[:2], *(pytest.param(n, marks=slow) for n in list(STEEP)[2:])]
)
def test_optimal_entries_span_thirty_orders(name, dtype):
    fit = fw.minimize(STEEP[name], Simplex(), np.zeros(N, dtype), (dtype(WEIGHTS),)).check()
    np.testing.assert_allclose(fit.x, WEIGHTS, atol=2e-5 if dtype is single else 1e-9)
    assert fit.steps <= 200


@slow
@pytest.mark.parametrize("dtype", [single, np.float64])
def test_derivatives_of_a_softmax_with_a_total_for_each_row(dtype):
    rng = np.random.default_rng(0)
    costs, R = np.stack([-np.log(WEIGHTS), rng.normal(size=N)]), rng.normal(size=(2, N))
    totals = np.array([2.0, 50.0])

    def score(costs, totals):
        x = fw.minimize(free_energy, Simplex(totals, axis=1), 0 * costs, (costs, 1.0)).x
        return jnp.sum(dtype(R) * x)

    p = special.softmax(-costs, axis=1)
    mean = (p * R).sum(1)
    by_costs, by_totals = jax.grad(score, (0, 1))(dtype(costs), dtype(totals))
    close = 1e-3 if dtype is single else 1e-7
    np.testing.assert_allclose(by_costs, totals[:, None] * p * (mean[:, None] - R), atol=close)
    np.testing.assert_allclose(by_totals, mean, atol=close)


def balanced(costs, temperature):
    """The fixed point of Sinkhorn's iteration. Newton's method finds it where that would crawl."""
    shifts, identity = np.zeros(len(costs)), np.eye(len(costs))
    for cooled in np.repeat(np.geomspace(1, temperature, 8), 60):
        plan = special.softmax((shifts - costs) / cooled, axis=1)
        excess = plan.sum(0) - 1
        damping = (1e-14 + abs(excess).max() / 10) * identity
        fall = np.linalg.solve(np.diag(plan.sum(0)) - plan.T @ plan + damping, excess)
        shifts -= cooled * fall / max(1, abs(fall).max())
    assert abs(excess).max() < 1e-12
    return plan


@slow
@pytest.mark.parametrize(
    ("dtype", "tol", "close"), [(single, 1e-5, 1e-4), (np.float64, 1e-12, 1e-9)]
)
def test_entropic_assignment_agrees_with_sinkhorn(dtype, tol, close):
    @jax.jit
    def solve(costs, temperature, R):
        def score(costs):
            uniform = jnp.full_like(costs, 1 / 8)
            fit = fw.minimize(free_energy, Birkhoff(), uniform, (costs, temperature), tol=tol)
            return jnp.sum(R * fit.x), fit

        return jax.grad(score, has_aux=True)(costs)

    for seed, temperature in enumerate([1, 0.3, 0.1, 0.05, 0.02, 0.02, 0.02]):
        costs, R = dtype(np.random.default_rng(seed).normal(size=(2, 8, 8)))
        slopes, fit = solve(costs, dtype(temperature), R)
        plan, *ends = (balanced(costs + h * R.astype(float), temperature) for h in (0, 1e-6, -1e-6))
        value = np.sum(plan * costs + temperature * special.xlogy(plan, plan))
        assert fit.check().value == pytest.approx(value, abs=close)
        np.testing.assert_allclose(fit.x, plan, atol=close)
        # The Jacobian is symmetric, so the gradient of ⟨R, x⟩ is the derivative along R.
        np.testing.assert_allclose(
            slopes, (ends[0] - ends[1]) / 2e-6, atol=1e-6 + close / temperature
        )


@slow
def test_an_entropy_at_both_bounds_of_a_box_beside_a_simplex():
    costs = single(np.linspace(-40, 40, N))

    def fun(x):
        return (
            free_energy(x["on"], costs, 1)
            + free_energy(1 - x["on"], 0, 1)
            + free_energy(x["p"], costs, 1)
        )

    zeros = np.zeros(N, single)
    lmo = Product({"on": Box(0, 1), "p": Simplex()})
    x = fw.minimize(fun, lmo, {"on": zeros, "p": zeros}).check().x
    np.testing.assert_allclose(x["on"], special.expit(-costs), atol=1e-3)
    np.testing.assert_allclose(x["p"], special.softmax(-costs), atol=1e-3)


@slow
@pytest.mark.parametrize("dtype", [single, np.float64])
def test_an_entropy_beside_a_term_that_couples_the_entries(dtype):
    rng = np.random.default_rng(0)
    A, best = 3 * rng.normal(size=(20, 200)), special.softmax(-rng.uniform(0, 69, 200))
    costs = -0.1 * np.log(best)

    def fun(x):
        return squares(x, dtype(A), dtype(A @ best)) + free_energy(x, dtype(costs), 0.1)

    fit = fw.minimize(fun, Simplex(), np.zeros(200, dtype)).check()
    np.testing.assert_allclose(fit.x, best, atol=1e-4 if dtype is single else 1e-8)


@slow
def test_an_entropy_on_the_host():
    costs = -np.log(WEIGHTS)
    fun = fw.HostObjective(lambda x: x @ (costs + np.log(x)), lambda x: costs + np.log(x) + 1)
    with np.errstate(all="ignore"):
        fit = fw.minimize(fun, Simplex(), np.full(N, 1 / N), tol=1e-9).check()
    np.testing.assert_allclose(fit.x, WEIGHTS, atol=1e-8)


@slow
def test_a_plain_call_a_loop_over_steps_and_a_batch_take_the_same_steps():
    costs, x0 = np.stack([-np.log(WEIGHTS), np.linspace(0, 0.1, N)]), np.full(N, 1 / N)
    batch = jax.vmap(lambda c: fw.minimize(free_energy, Simplex(), x0, (c, 1.0)))(costs)
    plain = fw.minimize(free_energy, Simplex(), x0, (costs[0], 1.0))
    solver = fw.Solver(free_energy, Simplex(), args=(costs[0], 1.0))
    state = solver.init(x0)
    while state.status == fw.Status.RUNNING:
        state = solver.step(state)
    assert plain.steps == state.steps == batch.steps[0]
    np.testing.assert_allclose(batch.x, special.softmax(-costs, axis=1), atol=1e-9)


# Linear objectives


@pytest.mark.defaults
def test_a_linear_objective_takes_one_step_also_with_forbidden_entries():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        forbidden = (rng.random((N, N)) < 0.5) & ~np.eye(N, dtype=bool)[rng.permutation(N)]
        costs = single(np.where(forbidden, 1e15, rng.uniform(1, 100, (N, N))))
        uniform = np.full((N, N), 1 / N, single)
        fit = fw.minimize(jnp.vdot, Birkhoff(), uniform, (costs,)).check()
        assert fit.value == pytest.approx(
            costs[optimize.linear_sum_assignment(costs)].sum(), rel=1e-6
        )
        assert fit.steps == 1
