"""`contains` accepts rounding, and judges each constraint by its own terms."""

import numpy as np
import pytest

import jaxfw as fw
from jaxfw._base.programs import jit
from jaxfw.lmo.abilities import Projection, supports

pytestmark = pytest.mark.defaults
N, SIDE = 30_000, 300


@jit
def call(lmo, method, x):
    return getattr(lmo, method)(x)


def ellipsoid(scale):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(SIDE, SIDE)))[0]
    return fw.lmo.Ellipsoid(axes * np.logspace(-3, 3, SIDE) @ axes.T, scale, scale**2)


def fan(_):
    """Many paths of two edges from node 0 to node 1."""
    middle = np.arange(2, 2 + N // 2)
    edges = [np.stack(np.broadcast_arrays(*ends), 1) for ends in ((0, middle), (middle, 1))]
    return fw.lmo.ShortestPath(np.vstack(edges), 0, 1)


REGIONS = {
    "L2Ball": (fw.lmo.L2Ball, N),
    "LpBall": (lambda scale: fw.lmo.LpBall(1.5, scale), N),
    "GroupBall": (lambda scale: fw.lmo.GroupBall(np.arange(N) % 2, scale), N),
    "KNormBall": (lambda scale: fw.lmo.KNormBall(N // 10, scale), N),
    "OrderedWeightBall": (lambda scale: fw.lmo.OrderedWeightBall(np.arange(N), scale), N),
    "Diamond": (lambda scale: fw.lmo.Diamond(1e-4, scale * np.linspace(1, 2, N)), N),
    "Ellipsoid": (ellipsoid, SIDE),
    "Permutahedron": (lambda scale: fw.lmo.Permutahedron(scale * np.arange(N)), N),
    "Permutahedron-skewed": (lambda s: fw.lmo.Permutahedron(s * np.logspace(-9, 0, 20)), 20),
    "ShortestPath": (fan, N),
    "Subspace": (
        lambda s: fw.lmo.Subspace.from_orbits(fw.lmo.Box(0.0, s / 3), np.arange(N) % 2),
        2,
    ),
    "NuclearBall": (fw.lmo.NuclearBall, (SIDE, 2 * SIDE)),
    "SpectralBall": (fw.lmo.SpectralBall, (SIDE, 2 * SIDE)),
    "Spectraplex": (fw.lmo.Spectraplex, (SIDE, SIDE)),
    "UnitSpectraplex": (fw.lmo.UnitSpectraplex, (SIDE, SIDE)),
    "Fantope": (lambda _: fw.lmo.Fantope(SIDE // 3), (SIDE, SIDE)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REGIONS)
def test_large_float32_vertices_mixtures_and_projections_are_inside(name):
    build, shape = REGIONS[name]
    rng = np.random.default_rng(0)
    for scale in (1e-3, 1e6):
        lmo = build(scale)
        costs = np.float32([-np.ones(shape), *(rng.normal(size=shape) for _ in range(3))])
        points = {f"vertex {i}": np.asarray(call(lmo, "argmin", g)) for i, g in enumerate(costs)}
        for i, weights in enumerate([[0.1, 0.2, 0.3, 0.4], [1e-6, 1 - 1e-6, 0, 0]]):
            points[f"mixture {i}"] = np.tensordot(np.float32(weights), list(points.values())[:4], 1)
        if supports(lmo, Projection):
            for i, far in np.ndindex(2, 4):
                y = points["mixture 1"] - np.float32(scale * 1e4 ** (far - 2)) * costs[i]
                points[f"projection {i, far}"] = call(lmo, "project", y)
        assert [key for key, x in points.items() if not call(lmo, "contains", x)] == [], scale


def test_a_flow_over_many_paths_is_inside():
    assert call(fan(None), "contains", np.full(N, 2 / N, np.float32))


@pytest.mark.parametrize(
    ("lmo", "inside", "outside"),
    [
        (fw.lmo.Diamond([0, -1], [1e6, 1]), [0, 0], [-0.01, 0]),
        (fw.lmo.Permutahedron([1e6, 1, 0]), [1e6, 0.5, 0.5], [1e6, 1.01, -0.01]),
        (fw.lmo.Permutahedron([-1e6, 1, 0]), [-1e6, 0.5, 0.5], [-1e6, 1.01, -0.01]),
        (fw.lmo.UnitSpectraplex(1e6), [[1, 0], [0, 0]], [[1, 0], [0, -0.01]]),
        (fw.lmo.UnitSpectraplex(1e6), [[1, 0.1], [0.1, 1]], [[1, 0.1], [0.2, 1]]),
        (fw.lmo.ShortestPath([[0, 1], [0, 1]], 0, 1), [1, 0], [1 + 1e-5, -1e-5]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_wide_region_excuses_no_violation(lmo, inside, outside):
    assert call(lmo, "contains", np.float32(inside))
    assert not call(lmo, "contains", np.float32(outside))
    if supports(lmo, Projection):
        assert call(lmo, "contains", call(lmo, "project", np.float32(outside)))


@pytest.mark.parametrize("rank", [1, 10, 200])
def test_a_large_nuclear_ball_tells_one_part_in_a_thousand(rank):
    left, right = np.random.default_rng(0).normal(size=(2, 200, rank))
    x = left @ right.T
    norm = np.linalg.norm(x, "nuc")
    assert call(fw.lmo.NuclearBall(norm), "contains", np.float32(x))
    assert not call(fw.lmo.NuclearBall(0.999 * norm), "contains", np.float32(x))
