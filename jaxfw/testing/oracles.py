"""The contract of an oracle, as executable checks."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxfw._base.programs import jit
from jaxfw._base.status import Status
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo import abilities
from jaxfw.lmo.base import as_oracle


def check_oracle(
    lmo: Any,
    like: Tree,
    *,
    minimum: Callable[[Tree], float] | None = None,
    trials: int = 8,
    seed: int = 0,
) -> None:
    """Check `argmin`, and every optional ability that the oracle has.

    Directions are random, tied, sparse, tiny, huge and zero. Without `minimum`, a vertex v(g) only
    has to beat the other vertices found: ⟨g, v(g)⟩ ≤ ⟨g, v(h)⟩.

    Args:
        lmo: The oracle.
        like: A variable, for its structure, shapes and dtypes.
        minimum: An independent judge: min ⟨g, v⟩ over the region, for a tree g of NumPy arrays.
        trials: The number of random directions.
        seed: For the directions.

    >>> from jaxfw.testing import check_oracle
    >>> check_oracle(fw.lmo.Simplex(), jnp.zeros(4), minimum=np.min)
    >>> check_oracle(fw.lmo.Custom(lambda g: jnp.sign(g)), jnp.zeros(4))
    Traceback (most recent call last):
    AssertionError: argmin does not minimise...
    """
    lmo, like = as_oracle(lmo), tree.as_inexact(like)
    lmo.validate(like)
    directions = _directions(like, trials, np.random.default_rng(seed))
    sample = _Sample(lmo, like, directions)
    _check_argmin(sample, minimum)
    _check_atoms(sample)
    _check_search(sample)
    for ability, check in _ABILITY_CHECKS.items():
        if abilities.supports(lmo, ability):
            check(sample)


def _directions(like: Tree, trials: int, rng: np.random.Generator) -> list[Tree]:
    def normal() -> np.ndarray:
        real, imaginary = rng.normal(size=(2, tree.size(like)))
        return real + 1j * imaginary if jnp.iscomplexobj(tree.ravel(like)) else real

    extreme = float(jnp.finfo(tree.real_dtype(like)).max) ** 0.25
    vectors = [normal() for _ in range(trials)]
    vectors += [np.round(normal()), np.sign(normal().real), normal() * (normal().real > 0.5)]
    vectors += [normal() * extreme, normal() / extreme, np.abs(normal()), -np.abs(normal())]
    vectors += [np.ones(tree.size(like)), np.zeros(tree.size(like))]
    return [tree.unravel(jnp.asarray(vector), like) for vector in vectors]


@jit
def _call(lmo: Any, method: str, *args: Any) -> Any:
    return getattr(lmo, method)(*args)


def _flat(x: Tree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)]).astype(complex)


def _dot(x: Tree, y: Tree) -> float:
    return float(np.vdot(_flat(x), _flat(y)).real)


def _stack(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _mix(weights: Any, points: list[Tree]) -> Tree:
    return jax.tree.map(
        lambda rows: np.tensordot(weights, rows, 1).astype(rows.dtype), _stack(points)
    )


class _Sample:
    """An oracle with directions, their vertices, and comparisons at the region's scale."""

    def __init__(self, lmo: Any, like: Tree, directions: list[Tree]) -> None:
        self.lmo, self.like, self.directions = lmo, like, directions
        self.vertices = [self.call("argmin", g) for g in directions]
        self.reach = max(np.linalg.norm(_flat(v)) for v in self.vertices)
        self.slack = 10 * tree.epsilon(like) ** (2 / 3) * self.reach
        pairs = zip(self.vertices[:3], self.vertices[1:], strict=False)
        self.points = [self.vertices[0], *(_mix([0.25, 0.75], list(pair)) for pair in pairs)]

    def call(self, method: str, *args: Any) -> Any:
        return _call(self.lmo, method, *args)

    def at_most(self, low: Any, high: Any, direction: Tree, message: str) -> None:
        assert float(low) <= float(high) + self.slack * np.linalg.norm(_flat(direction)), (
            f"{message}: {low} > {high} for the direction {direction}"
        )

    def same_value(self, found: Any, expected: Any, direction: Tree, message: str) -> None:
        self.at_most(found, expected, direction, message)
        self.at_most(expected, found, direction, message)

    def same_point(self, found: Tree, expected: Tree, message: str) -> None:
        chex.assert_trees_all_equal_shapes_and_dtypes(found, self.like)
        distance = np.linalg.norm(_flat(found) - _flat(expected))
        assert distance <= self.slack, f"{message}: {found} is not {expected}"

    def feasible(self, x: Tree, message: str) -> None:
        for g, v in zip(self.directions, self.vertices, strict=True):
            self.at_most(_dot(g, v), _dot(g, x), g, message)
        if abilities.supports(self.lmo, abilities.Membership):
            assert self.call("contains", x), f"{message}: contains rejects {x}"


def _check_argmin(s: _Sample, minimum: Callable[[Tree], float] | None) -> None:
    batched = jax.vmap(lambda g: s.call("argmin", g))(_stack(s.directions))
    for i, (g, v) in enumerate(zip(s.directions, s.vertices, strict=True)):
        chex.assert_trees_all_equal_shapes_and_dtypes(
            v, s.like, custom_message="argmin must give the shapes and dtypes of its direction"
        )
        assert np.isfinite(_flat(v)).all(), (
            f"argmin is not finite for the direction {g}. Check an open region as lmo.truncated(r)."
        )
        s.feasible(v, "argmin does not minimise, or leaves the region")
        row = tree.take(jax.device_get(batched), i)
        s.same_value(_dot(g, row), _dot(g, v), g, "argmin differs under vmap")
        if minimum is not None:
            s.same_value(_dot(g, v), minimum(jax.device_get(g)), g, "argmin misses the minimum")


def _check_atoms(s: _Sample) -> None:
    atoms = [s.call("argmin_atom", g) for g in s.directions]
    vertices = [s.call("expand", atom, s.like) for atom in atoms]
    for g, v, expanded in zip(s.directions, s.vertices, vertices, strict=True):
        s.same_value(_dot(g, expanded), _dot(g, v), g, "argmin_atom differs from argmin")
    atom = s.call("compress", vertices[0])
    chex.assert_trees_all_equal_shapes_and_dtypes(atom, atoms[0])
    s.same_point(s.call("expand", atom, s.like), vertices[0], "compress loses the vertex")

    g, weights = s.directions[0], np.linspace(-0.1, 0.2, len(atoms), dtype=tree.real_dtype(s.like))
    for score, v in zip(np.asarray(s.call("scores", _stack(atoms), g)), vertices, strict=True):
        s.same_value(score, _dot(g, v), g, "scores is not the inner product")
    combined = s.call("combine", _stack(atoms), weights, s.like)
    s.same_point(combined, _mix(weights, vertices), "combine is not the weighted sum")


def _check_search(s: _Sample) -> None:
    memory, x = s.call("init_memory", s.like), s.points[-1]
    for g, v in zip(s.directions, s.vertices, strict=True):
        for enough in np.array([0, np.inf], tree.real_dtype(s.like)):
            answer = s.call("search", g, memory, x, enough)
            chex.assert_trees_all_equal_shapes_and_dtypes(answer.memory, memory)
            assert answer.status == Status.RUNNING, f"search failed for the direction {g}"
            memory, found = answer.memory, _dot(g, s.call("expand", answer.atom, s.like))
            if answer.exact:
                s.same_value(found, _dot(g, v), g, "a warm search misses the minimum")
            else:
                s.at_most(enough, _dot(g, x) - found, g, "search stopped too early")


def _check_membership(s: _Sample) -> None:
    for x in s.points:
        assert s.call("contains", x), f"contains rejects the convex combination {x}"
    g = s.directions[0]
    push = 0.01 * (s.reach or 1.0) / np.linalg.norm(_flat(g))
    outside = _mix([1, -push], [s.vertices[0], g])
    assert not s.call("contains", outside), f"contains accepts the outside point {outside}"
    assert not s.call("contains", _mix([np.nan], [g])), "contains accepts NaN"


def _check_in_face(s: _Sample) -> None:
    if jnp.iscomplexobj(tree.ravel(s.like)):
        return  # complex balls are no polytopes
    for g, toward in zip(s.directions[:4], s.vertices, strict=False):
        uphill = _mix([-1], [g])
        at_vertex = s.call("argmin_in_face", uphill, toward)
        s.same_point(at_vertex, toward, "the face of a vertex is not that vertex")
        for x in s.points[1:]:
            s.same_point(s.call("snap", x), x, "snap moves the point")
            away = s.call("argmin_in_face", uphill, x)
            s.feasible(away, "argmin_in_face leaves the region")
            s.at_most(_dot(g, x), _dot(g, away), g, "argmin_in_face does not minimise")
            d = _mix([1, -1], [away, toward])
            if np.linalg.norm(_flat(d)) <= s.slack:
                continue
            longest = float(s.call("max_step", x, d))
            assert 0 < longest < np.inf, f"max_step is {longest} away from a vertex of the face"
            end = _mix([1, -longest], [x, d])
            snapped = s.call("snap", end)
            s.same_point(snapped, end, "max_step leaves the region")
            s.feasible(snapped, "max_step leaves the region")
            if abilities.supports(s.lmo, abilities.Membership):
                beyond = _mix([1, -longest - 0.01], [x, d])
                assert not s.call("contains", beyond), "max_step is not the longest step"


def _check_projection(s: _Sample) -> None:
    for x in s.points:
        s.same_point(s.call("project", x), x, "project moves a feasible point")
    for g, distance in zip(s.directions, (0.1, 1.0, 3.0), strict=False):
        y = _mix([1, distance * s.reach / np.linalg.norm(_flat(g))], [s.points[-1], g])
        x = s.call("project", y)
        s.feasible(x, "project leaves the region")
        if abilities.supports(s.lmo, abilities.WarmProjection):
            for start in (x, s.vertices[0]):
                s.same_point(s.call("project_from", start, y), x, "project_from is not project")
        # x is nearest to y exactly when it minimises ⟨x − y, ·⟩.
        normal = _mix([1, -1], [x, y])
        gap = _dot(normal, x) - _dot(normal, s.call("argmin", normal))
        assert gap <= s.slack * s.reach, f"project is not the nearest point to {y}: gap {gap}"


def _check_tangent(s: _Sample) -> None:
    g = _mix([s.reach / np.linalg.norm(_flat(s.directions[0]))], s.directions[:1])
    for x, ends in zip(s.points[1:], zip(s.vertices, s.vertices[1:], strict=False), strict=False):
        chord = _mix([1, -1], list(ends))
        s.same_point(s.call("tangent", x, chord), chord, "tangent cuts a direction of the face")
        along = s.call("tangent", x, g)
        s.same_value(_dot(g, along), _dot(along, along), g, "tangent is not orthogonal")
        for step in (1e-3, -1e-3) if not jnp.iscomplexobj(tree.ravel(x)) else ():
            s.feasible(_mix([1, step], [x, along]), "tangent leaves the face")


def _check_diagonal_metric(s: _Sample) -> None:
    if jnp.iscomplexobj(tree.ravel(s.like)) or tree.epsilon(s.like) > 1e-6:
        return  # the metric serves real variables, in single precision at least
    x, rng = s.points[-1], np.random.default_rng(0)
    widths = tree.broadcast(s.call("widths", s.like), s.like)
    assert np.all(_flat(widths).real >= 0), f"widths are negative: {widths}"
    tangent = jit(lambda lmo, x, weights, force: lmo.metric_tangent(x, weights)(force))

    for g, decades in zip(s.directions, (0, 1, 3), strict=False):
        rates = 10 ** rng.uniform(-decades, 0, tree.size(x)) * (s.reach or 1.0)
        weights = tree.unravel(jnp.asarray(rates), s.like)
        z, prices = s.call("metric_step", x, g, weights, None)
        s.feasible(z, "metric_step leaves the region")
        s.same_point(s.call("metric_step", x, g, weights, prices)[0], z, "prices change the step")
        # z is the minimum exactly when it minimises the slope of the model there.
        slope = tree.unravel(jnp.asarray((_flat(g) + (_flat(z) - _flat(x)) / rates).real), s.like)
        best = _dot(slope, s.call("argmin", slope))
        s.at_most(_dot(slope, z), best, _mix([10**decades], [g]), "metric_step misses the minimum")

        chord = _mix([1, -1], s.vertices[2:4])
        force = tree.unravel(jnp.asarray(_flat(chord).real / rates), s.like)
        s.same_point(tangent(s.lmo, x, weights, force), chord, "metric_tangent cuts the face")
        along = tangent(s.lmo, x, weights, g)
        for step in (1e-3, -1e-3):
            s.feasible(_mix([1, step], [x, along]), "metric_tangent leaves the face")

    if abilities.supports(s.lmo, abilities.Projection):
        g, weights = s.directions[0], _mix([1 / (s.reach or 1.0)], [tree.multiply(widths, widths)])
        weights = jax.tree.map(lambda w: np.where(w > 0, w, 1), weights)
        nearest = s.call("project", tree.sub(x, tree.multiply(weights, g)))
        z = s.call("metric_step", x, g, weights, None)[0]
        s.same_point(z, nearest, "entries that share a constraint differ in their widths")


def _check_gap_bound(s: _Sample) -> None:
    memory, enough = s.call("init_memory", s.like), np.array(0, tree.real_dtype(s.like))
    for g, v in zip(s.directions, s.vertices, strict=True):
        for x in (s.points[-1], v):
            answer = s.call("bound_gap", g, memory, x, enough)
            chex.assert_trees_all_equal_shapes_and_dtypes(answer.memory, memory)
            vertex = s.call("expand", answer.atom, s.like)
            s.feasible(vertex, "bound_gap leaves the region")
            least = _dot(g, vertex) - float(answer.error)
            s.at_most(least, _dot(g, v), g, "bound_gap is below the gap")
        s.same_value(least, _dot(g, v), g, "bound_gap does not vanish at a minimiser")


def _check_centre(s: _Sample) -> None:
    s.feasible(s.call("centre", s.like), "centre leaves the region")


def _check_many_vertices(s: _Sample) -> None:
    best = jit(lambda lmo, g: lmo.scores(lmo.best_atoms(g, 3), g))
    for g, v in zip(s.directions, s.vertices, strict=True):
        s.same_value(np.min(best(s.lmo, g)), _dot(g, v), g, "best_atoms misses the minimiser")


_ABILITY_CHECKS: dict[type, Callable[[_Sample], None]] = {
    abilities.Membership: _check_membership,
    abilities.InFace: _check_in_face,
    abilities.Projection: _check_projection,
    abilities.Tangent: _check_tangent,
    abilities.DiagonalMetric: _check_diagonal_metric,
    abilities.GapBound: _check_gap_bound,
    abilities.Centre: _check_centre,
    abilities.ManyVertices: _check_many_vertices,
}
