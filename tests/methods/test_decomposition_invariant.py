"""The decomposition-invariant methods, on every region that has faces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from benchmarks.problems import make
from jaxfw import lmo
from jaxfw.methods import DecompositionInvariant

slow = pytest.mark.slow
N = 12
REGIONS = {
    "UnitSimplex": (lmo.UnitSimplex(2.0), np.zeros(N)),
    "HyperSimplex": (lmo.HyperSimplex(4, 0.5), np.zeros(N)),
    "UnitHyperSimplex": (lmo.UnitHyperSimplex(3, 0.5), np.zeros(N)),
    "Simplices": (lmo.Simplex(axis=1), np.zeros((3, 4))),
    "Box": (lmo.Box(-0.3, 0.7), np.zeros(N)),
    "L1Ball": (lmo.L1Ball(2.0), np.zeros(N)),
    "KSparse": (lmo.KSparse(4, 0.5), np.zeros(N)),
    "Birkhoff": (lmo.Birkhoff(), np.zeros((5, 5))),
    "Polytope": (
        lmo.Polytope(np.tril(np.ones((6, 6))), np.arange(1, 7) / 4, bounds=(0, 1)),
        np.zeros(6),
    ),
    "Product": (lmo.Product([lmo.L1Ball(), lmo.Box(0.0, 1.0)]), [np.zeros(6), np.zeros((2, 3))]),
}
QUICK = {("Product", False)}


def distance(x, target):
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum((a - b) ** 2), x, target)))


@pytest.mark.parametrize(
    ("name", "blended"),
    [
        pytest.param(name, blended, marks=[slow] * ((name, blended) not in QUICK))
        for name in REGIONS
        for blended in (False, True)
    ],
)
def test_projects_onto_the_region(name, blended):
    region, x0 = REGIONS[name]
    method, rng = DecompositionInvariant(blended), np.random.default_rng(0)
    for scale in (0.1, 0.5, 2.0):
        target = jax.tree.map(lambda a, s=scale: s * rng.normal(0.5, 1, size=a.shape), x0)
        x = fw.minimize(distance, region, x0, (target,), method=method, tol=1e-9).check().x
        assert region.contains(x)
        if hasattr(region, "project"):
            assert distance(x, jax.jit(region.project)(target)) <= 1e-9


@slow
@pytest.mark.parametrize("blended", [False, True])
def test_birkhoff_of_order_100_in_quadratic_memory(blended):
    n, instance = 100, make("birkhoff", 100)
    f = fw.Quadratic(2 / n**2, -2 * instance.data["Y"] / n**2)
    method = DecompositionInvariant(blended)
    solution = fw.minimize(f, lmo.Birkhoff(), np.eye(n), method=method, tol=1e-7).check()
    assert instance.gap(solution.x) <= 1e-7
    assert instance.violation(np.asarray(solution.x)) <= 1e-12
    assert sum(leaf.size for leaf in jax.tree.leaves(solution.state)) <= 3 * n**2


@slow
def test_the_lazy_form_saves_oracle_calls():
    target = np.random.default_rng(0).random((8, 8)) / 4
    plain, lazy = (
        fw.minimize(distance, lmo.Birkhoff(), np.eye(8), (target,), method=method, tol=1e-8).check()
        for method in (DecompositionInvariant(True), DecompositionInvariant(True, lazy=True))
    )
    assert 3 * lazy.state.oracle_calls < plain.state.oracle_calls


def test_an_oracle_without_faces_is_told_which_methods_serve_it():
    with pytest.raises(TypeError, match=r"argmin_in_face.*L2Ball.*BlendedPairwise"):
        fw.minimize(distance, lmo.L2Ball(1.0), [0, 0], (1.0,), method=DecompositionInvariant())
