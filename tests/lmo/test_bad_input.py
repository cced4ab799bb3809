"""A mistake gives an error with its cause and remedy, or a status where the value is traced."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw import lmo
from tests.lmo.catalogue import ORACLES

PATH = [[0, 1], [1, 2]]
WITH_RADIUS = {
    "Simplex": (),
    "UnitSimplex": (),
    "HyperSimplex": (2,),
    "UnitHyperSimplex": (2,),
    "L1Ball": (),
    "L2Ball": (),
    "LpBall": (3,),
    "KSparse": (2,),
    "KNormBall": (2,),
    "OrderedWeightBall": ([4, 3, 2, 1],),
    "GroupBall": ([0, 0, 1, 1],),
    "Ellipsoid": (np.eye(4),),
    "NuclearBall": (),
    "SpectralBall": (),
    "Spectraplex": (),
    "UnitSpectraplex": (),
    "SampledNuclearBall": (),
}
KEYWORDS = {"SampledNuclearBall": {"rows": [0], "columns": [0], "shape": (1, 1)}}


def squares(x):
    return sum(jnp.sum(jnp.abs(leaf - 1) ** 2) for leaf in jax.tree.leaves(x))


def solve(oracle, x0):
    return fw.minimize(squares, oracle, x0, method=fw.methods.FrankWolfe())


def test_every_radius_is_covered():
    names = {type(c.oracle).__name__ for c in ORACLES.values() if "radius" in vars(c.oracle)}
    assert names - {"Fantope"} == set(WITH_RADIUS)


@pytest.mark.parametrize("name", WITH_RADIUS)
def test_bad_radius(name):
    for radius, message in [
        (-1, "negative.*Use radius >= 0"),
        (np.nan, "NaN.*Use radius >= 0"),
        (np.inf, "infinite.*Use a finite radius"),
        ([1, 2], "one number.*Use jax.vmap"),
    ]:
        with pytest.raises(ValueError, match=f"{name}.*{message}"):
            getattr(lmo, name)(*WITH_RADIUS[name], radius=radius, **KEYWORDS.get(name, {}))


# fmt: off
BAD_REGIONS = [
    (lambda: lmo.Box([0, 2], [1, 1]), "lower > upper.*Use lower <= upper"),
    (lambda: lmo.Box(np.inf, np.inf), "the region is empty"),
    (lambda: lmo.Diamond(None, 1), "unbounded.*Give finite bounds"),
    (lambda: lmo.Box([0, 0], [1, 1, 1]), r"shape \(2,\).*shapes that broadcast"),
    (lambda: lmo.Diamond(1, 0), "lower > upper.*Use lower <= upper"),
    (lambda: lmo.Diamond(-np.inf, 0), "unbounded.*Give finite bounds"),
    (lambda: lmo.KSparse(0), "k must be at least 1"),
    (lambda: lmo.KNormBall(1.5), "k must be an integer"),
    (lambda: lmo.LpBall(0.5), "not convex. Use 1 <= p"),
    (lambda: lmo.OrderedWeightBall([1, -1]), "no norm. Use finite weights >= 0"),
    (lambda: lmo.OrderedWeightBall([0, 0]), "no norm.*one of them positive"),
    (lambda: lmo.GroupBall([0.5, 1]), "groups must be.*integers"),
    (lambda: lmo.GroupBall([[0, 1], [2]]), "groups must be one array"),
    (lambda: lmo.Ellipsoid(np.diag([1, 0])), "not positive definite.*Add to its diagonal"),
    (lambda: lmo.Ellipsoid(np.diag([1, np.nan])), "not positive definite"),
    (lambda: lmo.Ellipsoid(np.eye(2), np.zeros(3)), "center of shape.*Give an n × n matrix"),
    (lambda: lmo.Permutahedron([1, np.nan]), "NaN. Give finite weights"),
    (lambda: lmo.Permutahedron(3), "Give a vector"),
    (lambda: lmo.ConvexHull(np.zeros((0, 2))), "Stack one or more points"),
    (lambda: lmo.ConvexHull([[0, np.inf]]), "infinite.*Give finite points"),
    (lambda: lmo.SpanningTree([[0, 1], [2, 3]]), "disconnected.*node 0 to node 2. Add edges"),
    (lambda: lmo.SpanningTree([0, 1, 2]), r"must have shape \(m, 2\)"),
    (lambda: lmo.Matching([[0, -1]]), "number the nodes from 0"),
    (lambda: lmo.ShortestPath([[0, 2**30]], 0, 2**30), "Number the nodes without gaps"),
    (lambda: lmo.PerfectMatching(PATH), "no perfect matching; at most 2 of its 3.*use Matching"),
    (lambda: lmo.PerfectMatching([[0, 1], [0, 2], [0, 3]]), "no perfect matching"),
    (lambda: lmo.ShortestPath(PATH, 2, 0), "target 0 cannot be reached.*both directions"),
    (lambda: lmo.ShortestPath(PATH, 0, 3), "target must be one node from 0 to 2"),
    (lambda: jax.jit(lmo.SpanningTree)(np.array(PATH)), "traced. Create the oracle outside"),
    (lambda: lmo.Polytope([[1, 1]]), "only one of A_ub and b_ub. Give both"),
    (lambda: lmo.Polytope([[1, 1]], [1, 2]), "2 entries in b_ub.*one row for each"),
    (lambda: lmo.Polytope([[1, 1]], [1], [[1, 1, 1]], [1]), "disagree on the number.*Give each"),
    (lambda: lmo.Polytope([[1, np.nan]], [1]), "NaN. Give finite numbers"),
    (lambda: lmo.Polytope([[1, 1]], [np.nan]), "NaN. Give finite numbers"),
    (lambda: lmo.Polytope(bounds=(1, 0)), "lower > upper"),
    (lambda: lmo.Polytope(bounds=([0, 0, 0], [1, 1, 1])), "pair.*column_stack"),
    (lambda: lmo.Polytope(integrality=2), r"0 \(continuous\) or 1"),
    (lambda: lmo.Polytope([[1, 1]], [1]).within(0, [1, 1, 1]), "3 upper bounds. Give one"),
    (lambda: lmo.Subspace(lmo.Simplex(), np.eye(2), np.eye(2)), "linear functions.*from_orbits"),
    (lambda: lmo.Subspace.from_orbits(lmo.Simplex(), [0, 1], [1, 2]), "signs must be -1, 0 or 1"),
    (lambda: lmo.Subspace.from_orbits(lmo.Simplex(), [0, 1]).deflate(np.ones(1)), r"shape \(1,\)"),
    (lambda: lmo.Product([]), "at least one oracle"),
    (lambda: lmo.Product([lmo.Simplex]), r"Create the oracle: Simplex\("),
    (lambda: lmo.Custom(3), "needs a function"),
    (lambda: lmo.Host(None), "needs a function"),
    (lambda: lmo.Custom(jnp.multiply, np.ones(2)), r"args=\(data,\)"),
    (lambda: lmo.Host(np.multiply, 2.0), r"args=\(data,\)"),
]

BAD_VARIABLES = [
    (lmo.HyperSimplex(4), (3,), "k = 4.*Use k <= 3"),
    (lmo.UnitHyperSimplex(4), (3,), "k = 4.*Use k <= 3"),
    (lmo.KSparse(4), (3,), "k = 4.*Use k <= 3"),
    (lmo.KNormBall(4), (3,), "k = 4.*Use k <= 3"),
    (lmo.Fantope(4), (3, 3), "k = 4.*Use k <= 3"),
    (lmo.Simplex(axis=1), (3,), "that axis.*Change axis"),
    (lmo.Box(0, [1, 1]), (3,), r"shape \(3,\). Give bounds that broadcast"),
    (lmo.Diamond(0, [1, 1]), (3,), r"shape \(3,\). Give bounds that broadcast"),
    (lmo.OrderedWeightBall([2, 1]), (3,), "2 weights.*Use an x0 with 2"),
    (lmo.GroupBall([0, 1]), (3,), "2 labels.*Use an x0 with 2"),
    (lmo.GroupBall([[0, 1], [2, 3]]), (4,), "label of each entry.*not lists of indices"),
    (lmo.Ellipsoid(np.eye(2)), (3,), "2 rows.*Use an x0 with 2"),
    (lmo.Birkhoff(), (2, 3), "square matrix.*Use an x0"),
    (lmo.NuclearBall(1), (3,), "matrices.*Use one 2-D array"),
    (lmo.SpectralBall(1), (3,), "matrices.*Use one 2-D array"),
    (lmo.Spectraplex(), (2, 3), r"square.*shape \(2, 3\)"),
    (lmo.UnitSpectraplex(), (2, 3), r"square.*shape \(2, 3\)"),
    (lmo.Permutahedron([2, 1]), (3,), "2 weights.*Use an x0 with 2"),
    (lmo.ConvexHull(np.eye(2)), (3,), r"shape \(2,\).*same structure and shapes"),
    (lmo.SpanningTree(PATH), (3,), "2 edges.*Use an x0 with 2"),
    (lmo.ShortestPath(PATH, 0, 2), (3,), "2 edges.*Use an x0 with 2"),
    (lmo.Matching(PATH), (3,), "2 edges.*Use an x0 with 2"),
    (lmo.PerfectMatching([[0, 1]]), (3,), "1 edges.*Use an x0 with 1"),
    (lmo.Polytope([[1, 1]], [1]), (3,), "2 variables.*Use an x0 with 2"),
    (lmo.Subspace.from_orbits(lmo.Simplex(), [0, 0, 1]), (3,), r"2 orbits.*lmo.deflate\(x0\)"),
    (lmo.Product([lmo.Simplex(), lmo.Simplex()]), (3,), "one oracle for each block"),
    (lmo.Product({"a": lmo.Simplex(), "b": None}), (3,), "None stands for no block"),
    (lmo.Custom(lambda g: g[:2]), (3,), r"shape \(2,\).*same structure and shapes"),
    (lmo.Custom(lambda g: np.sign(np.asarray(g))), (3,), "cannot be traced.*fw.lmo.Host"),
]
# fmt: on


@pytest.mark.parametrize(("build", "message"), BAD_REGIONS)
def test_bad_region(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(("oracle", "shape", "message"), BAD_VARIABLES)
def test_variable_that_does_not_fit(oracle, shape, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(oracle, np.zeros(shape))


@pytest.mark.parametrize(
    "name", ["Simplex", "Box", "Diamond", "KNormBall", "Ellipsoid", "SpanningTree", "Polytope"]
)
def test_complex_variable_in_a_real_region(name):
    with pytest.raises(TypeError, match=r"complex\. Use a real x0"):
        solve(ORACLES[name].oracle, ORACLES[name].like.astype(complex))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("build", "bad", "status", "cause"),
    [
        (lmo.L2Ball, -1, "INFEASIBLE", "radius is negative"),
        (lambda upper: lmo.Diamond(0, upper), np.inf, "ORACLE_FAILED", "unbounded"),
        slow(lambda upper: lmo.Diamond(0, upper), -1, "INFEASIBLE", "lower > upper"),
        slow(lmo.LpBall, 0.5, "ORACLE_FAILED", "not convex"),
        slow(lambda a: lmo.Ellipsoid(a * jnp.eye(4)), -1, "ORACLE_FAILED", "not positive definite"),
        slow(lambda w: lmo.OrderedWeightBall([w, 0, 0, 0]), -1, "ORACLE_FAILED", "no norm"),
        slow(lambda w: lmo.Permutahedron([w, 1, 1, 1]), np.nan, "ORACLE_FAILED", "NaN"),
        slow(lambda upper: lmo.Polytope(bounds=(0, upper)), -1, "INFEASIBLE", "lower > upper"),
    ],
)
def test_a_traced_mistake_gives_a_status_to_its_problem_alone(build, bad, status, cause):
    batch = jax.jit(jax.vmap(lambda a: solve(build(a), np.zeros(4))))(np.array([1.0, bad]))
    assert list(batch.status) == [fw.Status.CONVERGED, fw.Status[status]]
    assert np.isfinite(batch.x).all()
    with pytest.raises(RuntimeError, match=cause):
        batch.check()


def test_a_host_oracle_that_misbehaves_ends_the_solve_and_is_quoted():
    def oracle(g):
        return behaviour(g)

    for behaviour, cause in [  # noqa: B007
        (lambda g: 1 // 0, "oracle raised ZeroDivisionError"),
        (lambda g: g[:2], r"returned shape \(2,\) where shape \(3,\)"),
        (lambda g: None, "returned None"),
    ]:
        solution = solve(lmo.Host(oracle), np.zeros(3))
        assert solution.status == fw.Status.ORACLE_FAILED
        with pytest.raises(RuntimeError, match=cause):
            solution.check()


@pytest.mark.parametrize(
    ("module", "build", "extra"),
    [
        ("highspy", lambda: lmo.Polytope(integrality=1), "highs"),
        ("rustworkx", lambda: lmo.Matching(PATH), "matching"),
    ],
)
def test_a_missing_package_names_its_extra(monkeypatch, module, build, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"`{extra}` extra"):
        build()
