"""The checkpoints and the exported functions of every release open, whole."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq

import jaxfw as fw
from tests.releases import cases
from tests.releases.cases import TARGET, WEIGHTS

ocp = pytest.importorskip("orbax.checkpoint")
slow = pytest.mark.slow

for thing in (cases.Cube, cases.Corners, cases.cube_vertex):
    fw.allow_in_exports(thing)


def shrunk(target, total, most=np.inf, weights=WEIGHTS):
    """The minimiser of the loss over 0 ≤ x ≤ most with Σx = total, and its multiplier."""

    def at(price):
        return np.clip(target - price / weights, 0, most)

    price = brentq(lambda price: at(price).sum() - total, -100, 100, xtol=1e-14)
    return at(price), price


ON_SIMPLEX, PRICE = shrunk(TARGET, 1)
IN_CUBE = np.clip(TARGET, 0, 0.5)
IN_BALL = np.sign(TARGET) * shrunk(abs(TARGET), 2)[0]
OPTIMA = {
    **dict.fromkeys(["pairwise", "invariant", "projected", "compact", "difference"], ON_SIMPLEX),
    **dict.fromkeys(["blended", "plain", "function"], IN_CUBE),
    **dict.fromkeys(["away", "layer"], IN_BALL),
    "blended_pairwise": np.sign(TARGET) * shrunk(abs(TARGET), 1.5, 0.5)[0],
    "blocks": np.r_[shrunk(TARGET[:4], 1, weights=WEIGHTS[:4])[0], IN_CUBE[4:]],
}


def quick(names, *chosen):
    return [pytest.param(name, marks=[] if name in chosen else slow) for name in names]


def checkpoint(folder, target=None):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(folder, target)


def load(stored, name):
    return jax.export.deserialize(bytearray((stored / f"{name}.export").read_bytes())).call


def assert_same_arrays(tree, saved):
    """Orbax turns classes into dicts, which sort their keys."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        found = saved
        for key in path:
            found = found[
                key.idx if hasattr(key, "idx") else jax.tree_util.keystr([key], simple=True)
            ]
        np.testing.assert_array_equal(leaf, found, strict=True)


def assert_optimal(solution, name):
    solution.check()
    if name in OPTIMA:
        np.testing.assert_allclose(cases.flat(solution.x), OPTIMA[name], atol=1e-4)


@pytest.mark.parametrize("forgetful", [False, True], ids=["whole", "other_memory"])
@pytest.mark.parametrize("name", quick(cases.RUNS, "blended_pairwise"))
def test_a_checkpoint_keeps_its_run_and_goes_on(stored, name, forgetful):
    saved, solver = checkpoint(stored / name), cases.solver_for(name)
    if forgetful:
        saved["method_state"] = {"unknown": np.zeros(2)}
    state = solver.restore(saved, like=cases.start_of(name) if name == "layer" else None)
    assert jax.tree.structure(state.x) == jax.tree.structure(cases.start_of(name))
    steps = int(saved["steps"])
    assert steps > 0
    assert (state.steps, state.status) == (steps, fw.Status.RUNNING)
    assert_same_arrays(state.history, saved["history"])
    if name == "sampled":  # its method factors x anew
        np.testing.assert_allclose(state.x, saved["x"], atol=1e-12)
    else:
        assert_same_arrays(state.x, saved["x"])
        assert_same_arrays(state.active_set, saved["active_set"])

    solution = solver.run(state)
    assert_optimal(solution, name)
    assert solution.steps > steps
    np.testing.assert_array_equal(solution.history.value[:steps], saved["history"]["value"][:steps])


@pytest.mark.parametrize(
    ("name", "other", "message"),
    [
        ("blended", "projected", "has an active set, but FullyCorrective keeps none"),
        ("projected", "pairwise", "has no active set"),
        ("blended", "pairwise", "another oracle's"),
        ("projected", "spectral", "does not fit this solver"),
        ("layer", "layer", r"like=x0"),
    ],
)
def test_a_checkpoint_of_another_solver_is_refused(stored, name, other, message):
    with pytest.raises(ValueError, match=message):
        cases.solver_for(other).restore(checkpoint(stored / name))


def test_restore_names_what_is_wrong_with_its_input(stored):
    saved, solver = checkpoint(stored / "away"), cases.solver_for("away")
    with pytest.raises(TypeError, match=r"Got the keys \['state'\]"):
        solver.restore({"state": saved})
    with pytest.raises(ValueError, match=r"shape \(9,\), not \(4,\)"):
        solver.restore(saved, like=np.zeros(4))
    with pytest.raises(ValueError, match="away from its active set"):
        fw.Solver(cases.loss, fw.lmo.L1Ball(5.0), (TARGET,), method=fw.methods.Away()).restore(
            saved
        )
    saved = jax.device_get(saved)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        solver.restore(saved)


SOLVED = ["projected", "blended_pairwise", "away", "invariant", "spectral", "sampled", "blocks"]


@pytest.mark.parametrize("name", quick([*SOLVED, *cases.OWN_ORACLES], "blended_pairwise", "plain"))
def test_an_exported_solve_gives_a_solution(stored, name):
    solution = load(stored, name)(TARGET)
    method, region, _ = (cases.RUNS | cases.OWN_ORACLES)[name]
    assert isinstance(solution, fw.Solution)
    assert_optimal(solution, name)
    assert repr(solution).startswith("Solution(CONVERGED")
    assert method is None or solution.method == type(method).__name__
    np.testing.assert_allclose(solution.value, cases.loss(solution.x, TARGET))
    assert solution.history.value[-1] == solution.value
    np.testing.assert_allclose(
        *(cases.flat(lmo.argmin(solution.state.grad)) for lmo in (solution.lmo, region)), atol=1e-6
    )
    if name not in ("blocks", "invariant"):
        weights, vertices = solution.decomposition()
        np.testing.assert_allclose(np.tensordot(weights, vertices, 1), solution.x, atol=1e-9)
    if name == "projected":
        np.testing.assert_allclose(solution.dual_prices()["sum"], -PRICE, atol=1e-6)


@pytest.mark.parametrize("name", quick([*SOLVED, "plain", "compact"], "blended_pairwise"))
def test_an_exported_solution_is_a_start_and_a_state(stored, name):
    solution, solver = load(stored, name)(TARGET), cases.solver_for(name)
    if name in cases.OWN_ORACLES:  # a plain object is the same region only as itself
        solver = fw.Solver(cases.loss, solution.lmo, (TARGET,), method=cases.OWN_ORACLES[name][0])
    warm = solver.init(solution)
    np.testing.assert_allclose(cases.flat(warm.x), cases.flat(solution.x), atol=1e-9)
    if warm.active_set is not None:
        assert warm.active_set.size == solution.state.active_set.size
    again = solver.run(solution.state)
    assert_optimal(again, name)
    assert again.steps >= solution.steps > 0


def test_an_exported_step_takes_its_own_states(stored):
    state, step = load(stored, "init")(TARGET), load(stored, "step")
    for _ in range(cases.STEPS):
        state = step(state)
    assert isinstance(state, fw.State)
    np.testing.assert_allclose(state.x, checkpoint(stored / "blended_pairwise")["x"], atol=1e-12)
    assert_optimal(cases.solver_for("blended_pairwise").run(state), "blended_pairwise")
    wrapped = jax.export.export(jax.jit(step))(state)
    assert jax.export.deserialize(wrapped.serialize()).out_tree.num_leaves == len(
        jax.tree.leaves(state)
    )


@slow
def test_an_exported_function_takes_todays_oracle(stored):
    assert_optimal(load(stored, "with_region")(fw.lmo.L1Ball(2.0)), "away")


@slow
def test_the_other_problem_forms_give_their_solutions(stored):
    solution = load(stored, "difference")(TARGET)
    assert_optimal(solution, "difference")
    weights, vertices = solution.decomposition()
    np.testing.assert_allclose(weights @ vertices, solution.x, atol=1e-9)

    solution = load(stored, "intersection")(TARGET).check()
    assert isinstance(solution, fw.intersection.IntersectionSolution)
    np.testing.assert_allclose(solution.x, shrunk(TARGET, 1, 0.5)[0], atol=1e-3)
    assert "AugmentedLagrangian, distance=" in repr(solution)

    solution = load(stored, "stochastic")(TARGET, jax.random.PRNGKey(0))
    assert isinstance(solution, fw.stochastic.StochasticSolution)
    assert (solution.method, solution.passes > 0) == ("VarianceReduced", True)
    assert solution.value - (np.sum((IN_CUBE - TARGET) ** 2) + 0.27 / 7) <= solution.gap + 1e-9


def test_an_optimizer_goes_on_from_its_stored_state(stored):
    optimizer, vertex = cases.optimizer(), 0.5 * (TARGET > 0)
    params = jnp.asarray(vertex / 4, jnp.bfloat16)
    as_saved = fw.optim.FrankWolfeState(**checkpoint(stored / "optimizer"))
    for state in (as_saved, checkpoint(stored / "optimizer", optimizer.init(params))):
        np.testing.assert_allclose(state.average.astype(float), -TARGET, rtol=1e-2)
        # The stored average outweighs this gradient.
        updates, after = optimizer.update((TARGET / 2).astype(params.dtype), state, params)
        moved = optax.apply_updates(params, updates).astype(float)
        np.testing.assert_allclose(moved, vertex * 7 / 16)
        assert after.count == 2
    updates, _ = load(stored, "optimizer")(-TARGET, optimizer.init(0 * TARGET), 0 * TARGET)
    np.testing.assert_allclose(updates, vertex / 4)
