"""Write the stored files of a release: `PYTHONPATH=. python tests/releases/write.py v2`.

For an earlier release, PYTHONPATH is a folder that holds only its `jaxfw`. Once a version is
released, its archive is never written again.
"""

import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import orbax.checkpoint as ocp

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
sys.path.append(str(Path(__file__).parents[2]))

import jaxfw as fw  # noqa: E402
from tests.releases import cases  # noqa: E402

SOLVED = ("projected", "blended_pairwise", "away", "invariant", "spectral", "sampled", "blocks")


def mid_run(name):
    solver = cases.solver_for(name)
    state = solver.init(cases.start_of(name))
    for _ in range(cases.STEPS):
        if (after := solver.step(state)).status == fw.Status.RUNNING:
            state = after
    assert state.steps > 0, name
    return state


def optimizer_state():
    optimizer, params = cases.optimizer(), jnp.zeros(9, jnp.bfloat16)
    return optimizer.update(-cases.TARGET.astype(params.dtype), optimizer.init(params), params)[1]


def functions():
    """Each exported function's name, the function, and its arguments."""
    for name in (*SOLVED, *cases.OWN_ORACLES):
        yield name, cases.solve(name), cases.TARGET
    begin = cases.begin("blended_pairwise")
    yield "init", begin, cases.TARGET
    yield "step", cases.solver_for("blended_pairwise").step, jax.eval_shape(begin, cases.TARGET)
    yield "with_region", cases.with_region, fw.lmo.L1Ball(2.0)
    yield "difference", cases.difference, cases.TARGET
    yield "intersection", cases.intersection, cases.TARGET
    yield "stochastic", cases.stochastic, cases.TARGET, jax.random.PRNGKey(0)
    params = jnp.zeros(9)
    yield "optimizer", cases.optimizer().update, params, cases.optimizer().init(params), params


def anonymous(entry):
    entry.uid, entry.gid, entry.uname, entry.gname, entry.mtime = 0, 0, "", "", 0
    return entry


def write(version):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for name, function, *args in functions():
            exported = jax.export.export(jax.jit(function), platforms=["cpu"])(*args)
            (folder / f"{name}.export").write_bytes(exported.serialize())
        with ocp.StandardCheckpointer() as checkpointer:
            for name in cases.RUNS:
                checkpointer.save(folder / name, mid_run(name))
            checkpointer.save(folder / "optimizer", optimizer_state())
        (destination := Path(__file__).parent / version).mkdir(exist_ok=True)
        with tarfile.open(destination / "stored.tar.xz", "w:xz") as archive:
            archive.add(folder, ".", filter=anonymous)


if __name__ == "__main__":
    write(sys.argv[1])
