"""A state that orbax has saved goes on exactly as if nothing had happened."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw

ocp = pytest.importorskip("orbax.checkpoint")

slow = pytest.mark.slow
N, CHUNK, TOTAL = 36, 10, 40
rng = np.random.default_rng(0)
A = rng.normal(size=(N, N)) * np.geomspace(1, 1e-3, N)[:, None]
B = A @ rng.dirichlet(np.ones(N))

RUNS = {
    "default": (None, fw.lmo.Simplex(), (N,)),
    "lazy": (fw.methods.BlendedPairwise(fw.steps.Adaptive(), lazy=True), fw.lmo.Simplex(), (N,)),
    "hull": (fw.methods.FullyCorrective(capacity=8), fw.lmo.Birkhoff(), (6, 6)),
    "spectral": (None, fw.lmo.NuclearBall(0.2), (6, 6)),
    "blocks": (fw.methods.BlockCoordinate(), fw.lmo.Simplex(1 / 6, axis=1), (6, 6)),
}


def loss(x, A, b):
    return jnp.sum(jnp.cosh(A @ x.ravel() - b) - 1)


def solver_for(name):
    method, lmo, shape = RUNS[name]
    solver = fw.Solver(loss, lmo, (A, B), method=method, tol=0, history=64)
    return solver, solver.init(np.zeros(shape))


def advanced(solver, state, steps):
    for _ in range(steps):
        state = solver.step(state)
    return state


def assert_same_bits(state, expected):
    assert jax.tree.structure(state) == jax.tree.structure(expected)
    for leaf, model in zip(jax.tree.leaves(state), jax.tree.leaves(expected), strict=True):
        assert (leaf.dtype, np.asarray(leaf).tobytes()) == (
            model.dtype,
            np.asarray(model).tobytes(),
        )


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "default" else slow) for name in RUNS]
)
def test_resumes_bit_for_bit(name, tmp_path):
    solver, first = solver_for(name)
    paused = advanced(solver, first, CHUNK)
    assert paused.status == fw.Status.RUNNING
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", paused)
        checkpointer.wait_until_finished()
        assert_same_bits(checkpointer.restore(tmp_path / "state", first), paused)
        restored = solver.restore(checkpointer.restore(tmp_path / "state"))
    # Back to where a fresh state lives, so that both runs share one compiled step.
    restored = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), restored)
    assert_same_bits(restored, paused)
    assert_same_bits(advanced(solver, restored, TOTAL), advanced(solver, paused, TOTAL))


def work(folder, waits):
    """The loop of a job that may be killed at any time."""
    solver, state = solver_for("lazy")
    with ocp.CheckpointManager(folder) as manager:
        if (latest := manager.latest_step()) is not None:
            state = solver.restore(manager.restore(latest, args=ocp.args.StandardRestore()))
        began = int(state.steps)
        while state.steps < TOTAL:
            state = advanced(solver, state, CHUNK)
            manager.save(int(state.steps), args=ocp.args.StandardSave(state))
            if waits and state.steps == 2 * CHUNK:  # the second save is still under way
                print("kill me", flush=True)
                sys.stdin.read()
    return began, state


@slow
def test_resumes_bit_for_bit_after_the_process_is_killed(tmp_path):
    code = f"import conftest; from {__name__} import work; work({str(tmp_path)!r}, waits=True)"
    with subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as job:
        message = job.stdout.readline()
        job.kill()
    assert message == "kill me\n"
    began, state = work(tmp_path, waits=False)
    assert began in (CHUNK, 2 * CHUNK)
    assert_same_bits(state, advanced(*solver_for("lazy"), TOTAL))


@slow
def test_the_default_method_takes_up_an_active_set_over_a_polytope():
    """Release 0.1.0 stored one, since its `Polytope` had no projection."""
    f, budget = fw.Quadratic(1.0, -np.array([0.3, 0.5, 0.6])), fw.lmo.Polytope([[1, 1, 1]], [1])
    earlier = fw.Solver(f, budget, method=fw.methods.FullyCorrective(capacity=6))
    saved = jax.device_get(earlier.step(earlier.init(np.zeros(3))))
    solver = fw.Solver(f, budget)
    state = solver.restore(vars(saved))
    np.testing.assert_array_equal(state.active_set.weights, saved.active_set.weights)
    np.testing.assert_allclose(advanced(solver, state, 5).x, np.array([5, 11, 14]) / 30)
