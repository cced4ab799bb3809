"""Solves as portable programs: lowered for accelerators, saved, loaded and run."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from tests.methods.catalogue import METHODS

SIMPLEX, VECTOR = fw.lmo.Simplex(), (40,)
slow = pytest.mark.slow


def loss(x, target):
    return jnp.sum(jnp.cosh(x - target))


def general(method, lmo=SIMPLEX):
    return lambda target: fw.minimize(loss, lmo, 0 * target, (target,), method=method, history=True)


def quadratic(method):
    return lambda b: fw.minimize(fw.Quadratic(jnp.outer(b, b), b), SIMPLEX, 0 * b, method=method)


# fmt: off
SOLVES = {
    **{name: (general(method), VECTOR) for name, method in METHODS.items()},
    "BlockCoordinate": (general(fw.methods.BlockCoordinate(), fw.lmo.Simplex(axis=1)), (5, 8)),
    "Spectral": (general(None, fw.lmo.NuclearBall()), (90, 80)),
    "Spectral-spectraplex": (general(None, fw.lmo.Spectraplex()), (90, 90)),
    "default-Birkhoff": (general(None, fw.lmo.Birkhoff()), (6, 6)),
    "cached-wolfe": (quadratic(fw.methods.BlendedPairwise(lazy=True, correction="wolfe")), VECTOR),
    "lp": (quadratic(fw.methods.Away(correction="lp")), VECTOR),
    "derivative": (jax.grad(lambda target: general(None)(target).x[0]), VECTOR),
}
# fmt: on
QUICK = {"FullyCorrective", "BlendedPairwise", "Spectral"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else slow) for name in SOLVES]
)
def test_lowers_for_accelerators_in_single_precision(name):
    solve, shape = SOLVES[name]
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(
            jax.ShapeDtypeStruct(shape, jnp.float32)
        )
    program = exported.mlir_module()
    assert "callback" not in program
    assert not re.search(r"[<x]f64>", program)
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert [line for line in products if "HIGHEST" not in line] == []
    if name != "derivative":
        assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree


LOADER = """
import sys, jax, jaxfw, numpy as np
jax.config.update("jax_enable_x64", True)
solve = jax.export.deserialize(bytearray(open(sys.argv[1], "rb").read())).call
solution = solve(np.array([0.6, 0.3, -1.0]), np.float64(1)).check()
weights, vertices = solution.decomposition()
print(solution.method, *solution.x, *weights @ vertices)
"""


@slow
@pytest.mark.parametrize(
    "method",
    [None, fw.methods.BlendedPairwise()],
    ids=["default", "classic"],
)
def test_a_saved_solve_gives_a_solution_in_another_process(method, tmp_path):
    def project(target, radius):
        distance = fw.Quadratic(1.0, -target)
        return fw.minimize(distance, fw.lmo.Simplex(radius), jnp.zeros(3), method=method)

    saved = tmp_path / "project.bin"
    saved.write_bytes(jax.export.export(jax.jit(project))(np.ones(3), np.float64(2)).serialize())
    run = subprocess.run(
        [sys.executable, "-c", LOADER, saved], capture_output=True, text=True, timeout=400
    )
    assert run.returncode == 0, run.stderr
    name, *numbers = run.stdout.split()
    assert name == type(method or fw.methods.FullyCorrective()).__name__
    np.testing.assert_allclose(np.array(numbers, float), [0.65, 0.35, 0] * 2, atol=1e-9)


def test_an_oracle_that_cannot_be_saved_names_the_remedy():
    cube = fw.lmo.Custom(lambda direction: -jnp.sign(direction))
    exported = jax.export.export(jax.jit(general(fw.methods.FrankWolfe(0.5), cube)))(np.ones(3))
    with pytest.raises(TypeError, match=r"solution\.x, solution\.gap"):
        exported.serialize()
