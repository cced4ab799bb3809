"""Progress, time limits and Ctrl-C."""

import signal

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw

TARGET = np.array([0.5**0.5, 0.3, -0.5])  # irrational, so that no step lands on the optimum
METHOD = fw.methods.FrankWolfe(step_size=fw.steps.OpenLoop(), lazy=True)


def distance(x):
    return jnp.sum((x - TARGET) ** 2)


def solve(x0=(0.0, 0.0, 1.0), fun=distance, **options):
    return fw.minimize(fun, fw.lmo.Simplex(), x0, method=METHOD, tol=0, **options)


def assert_true_gap(solution):
    x = np.asarray(solution.x)
    g = 2 * (x - TARGET)
    np.testing.assert_allclose(solution.gap, g @ x - g.min(), atol=1e-14)


def test_no_time_means_no_steps():
    solution = solve(timeout=0)
    assert (solution.status, solution.steps) == (fw.Status.TIMEOUT, 0)
    assert_true_gap(solution)
    with pytest.raises(RuntimeError, match="Raise timeout"):
        solution.check()


def test_a_run_that_timed_out_has_a_true_gap_and_goes_on():
    solution = solve(timeout=0.01, max_steps=10**9)
    assert solution.status == fw.Status.TIMEOUT
    assert_true_gap(solution)
    steps = int(solution.steps) + 1
    solver = fw.Solver(
        distance, fw.lmo.Simplex(), method=METHOD, tol=0, max_steps=steps, timeout=np.inf
    )
    assert solver.run(solution.state).steps == steps


def test_the_bar_shows_the_run_and_changes_nothing(capsys):
    watched, plain = solve(progress=True, max_steps=99), solve(max_steps=99)
    chex.assert_trees_all_close(watched.x, plain.x, atol=1e-14)
    assert (watched.status, watched.steps) == (plain.status, plain.steps)
    shown = capsys.readouterr().err
    for part in ("99/99", f"value={float(plain.value):.8g}", "gap=", "atoms=2"):
        assert part in shown


def test_ctrl_c_keeps_the_current_point():
    calls = []

    def value(x):
        calls.append(None)
        if len(calls) == 20:
            signal.raise_signal(signal.SIGINT)
        return np.sum((x - TARGET) ** 2)

    # A shell that starts the tests in the background has them ignore Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        fun = fw.HostObjective(value, lambda x: 2 * (x - TARGET))
        solution = solve(fun=fun, timeout=np.inf, max_steps=10**9)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert solution.status == fw.Status.STOPPED
    assert solution.value < distance(np.array([0.0, 0.0, 1.0]))
    assert_true_gap(solution)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_transformations_are_refused_with_the_reason(transform):
    x0 = jnp.eye(3) if transform is jax.vmap else jnp.eye(3)[0]
    with pytest.raises(TypeError, match="cannot work under jit"):
        transform(lambda x0: solve(x0, timeout=1))(x0)


def test_a_second_ctrl_c_raises():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with fw.Supervisor() as supervisor:
            assert supervisor.status == fw.Status.RUNNING
            signal.raise_signal(signal.SIGINT)
            assert supervisor.status == fw.Status.STOPPED
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)
