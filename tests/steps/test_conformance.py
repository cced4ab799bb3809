"""The one suite that every step rule passes. A new rule joins by one line."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfw as fw
from jaxfw import steps
from jaxfw.testing import check_step_rule, line_through

SEARCHES = {
    "Adaptive": steps.Adaptive(),
    "Adaptive-given": steps.Adaptive(lipschitz=1e-3),
    "Adaptive-zeroth": steps.Adaptive(zeroth_order=True),
    "Secant": steps.Secant(),
    "GoldenSection": steps.GoldenSection(),
    "Backtracking": steps.Backtracking(),
    "Monotonic": steps.Monotonic(),
    "chain-monotonic": steps.chain(steps.OpenLoop(), steps.Monotonic()),
    "chain-searches": steps.chain(steps.InDomain(), steps.Secant(), steps.Backtracking()),
    "Exact": steps.Exact(),
}
OTHERS = {
    "OpenLoop": steps.OpenLoop(),
    "OpenLoop-function": steps.OpenLoop(lambda t: 2 + jnp.sqrt(t)),
    "Logarithmic": steps.Logarithmic(),
    "InverseSqrt": steps.InverseSqrt(),
    "Constant": steps.Constant(1e-3),
    "ShortStep": steps.ShortStep(2.0),
    "InDomain": steps.chain(steps.OpenLoop(), steps.InDomain()),
    "optax": optax.cosine_decay_schedule(0.5, 3000),
}
RULES = SEARCHES | OTHERS


@pytest.mark.parametrize("name", RULES)
def test_contract(name):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        check_step_rule(RULES[name], descends=name in SEARCHES)


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_drives_a_solve(name):
    target = np.array([0.5, 0.3, 0.2])
    solution = fw.minimize(
        fw.Quadratic(2.0, -2 * target),
        fw.lmo.Simplex(),
        [1, 0, 0],
        method=fw.methods.BlendedPairwise(step_size=RULES[name]),
        tol=1e-9,
        max_steps=3000,
    )
    np.testing.assert_allclose(solution.x, target, atol=2e-2 if name in OTHERS else 1e-3)


def first_step(rule, fun, x, direction, state=None):
    line = line_through(fun, jnp.array(x), jnp.array(direction))
    state = rule.init(float) if state is None else jnp.array(state)
    return line, line.evaluate(
        rule.update(steps.Step(line.longest, proposed=False), state, line)[0]
    )


@pytest.mark.parametrize("name", [name for name in SEARCHES if name != "Exact"])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: -jnp.log(x).sum(),
        lambda x: jnp.exp(3000 * (x[1] - 0.2)) - x[1],
        lambda x: x[1] ** 2 / 2 - jnp.sin(8.5 * (x[1] - 0.1)) + 4 * x[1],
    ],
    ids=["barrier", "overflow", "nonconvex"],
)
def test_searches_descend_on_hostile_lines(name, fun):
    line, step = first_step(SEARCHES[name], fun, [0.9, 0.1], [0.9, -0.9])
    assert step.size > 0
    assert step.value < line.value


@pytest.mark.parametrize("name", ["Adaptive", "Secant", "GoldenSection", "Backtracking", "Exact"])
def test_a_minimum_beyond_the_end_gives_the_longest_step(name):
    distance = fw.Quadratic(2.0, np.array([4.0, -6.0]))
    assert first_step(SEARCHES[name], distance, [1.0, 0.0], [1.0, -1.0])[1].size == 1


@pytest.mark.parametrize("previous", [1e-9, 1e-30, 0.3, np.inf])
@pytest.mark.parametrize("scale", [1.0, 1e-30])
def test_secant_forgets_a_tiny_previous_step(previous, scale):
    _, step = first_step(steps.Secant(), lambda x: scale * x @ x, [1.0, 0.0], [1.0, -1.0], previous)
    np.testing.assert_allclose(step.size, 0.5, rtol=1e-6)
    assert step.evaluations <= 3


def test_monotonic_keeps_its_halvings():
    # f rises beyond γ = 0.2, so 2/(t + 2) is halved three times at t = 0 and stays halved.
    rule, sizes = steps.Monotonic(), []
    state, x = rule.init(float), jnp.array([0.1])
    for t in range(3):
        line = line_through(lambda x: x @ x, x, jnp.ones(1), count=t)
        step, state = rule.update(steps.Step(line.longest, proposed=False), state, line)
        sizes.append(step.size)
    np.testing.assert_allclose(sizes, [2.0 ** (1 - 3) / (2 + t) for t in range(3)])


def test_the_checker_rejects_a_rule_that_overshoots():
    class TooLong(steps.StepRule):
        def update(self, step, state, line):
            return step.resized(2 * step.size), state

    with pytest.raises(AssertionError, match="outside"):
        check_step_rule(TooLong())
