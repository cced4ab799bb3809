"""What must hold for every input, however degenerate.

Hypothesis draws numbers and never shapes, so each case compiles once.
"""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxfw as fw
from jaxfw import methods, steps
from tests.regions import REGIONS

ORDINARY = (fw.Status.CONVERGED, fw.Status.MAX_STEPS, fw.Status.STALLED)
slow = pytest.mark.slow
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

SCALES = [1.0, 1e-30, 1e30, 1e-9, 1e9]
ARRAYS = ["zero", "normal", "ties", "constant", "identity", "rank one", "tiny"]
CHOICES = {
    "scale": SCALES,
    "radius": [*SCALES, 0.0],
    "offset": [0.0, 1e6],
    "curvature": ["even", "none", "singular", "uneven", "stiff", "indefinite", "concave"],
    "centre": ["inside", "edge", "vertex", *ARRAYS],
    "slope": ARRAYS,
    "start": ["inside", "edge", "vertex", "zero", "normal", "centre"],
}


def recipes(**changes):
    choices = {key: st.sampled_from(values) for key, values in (CHOICES | changes).items()}
    return st.fixed_dictionaries({"seed": st.integers(0, 2**16), **choices})


class Numbers(NamedTuple):
    """f(x) = scale · (Σ weights · |Q(u − centre)|² / 2 + ⟨slope, u⟩ + offset), for u = x / unit."""

    scale: float
    unit: float
    offset: float
    weights: np.ndarray
    Q: np.ndarray
    centre: np.ndarray
    slope: np.ndarray


def objective(x, n):
    u = x / jnp.asarray(n.unit).astype(x.dtype)
    residual = n.Q @ (u - n.centre)
    terms = n.weights * jnp.real(residual.conj() * residual) / 2 + jnp.real(n.slope.conj() * u)
    return n.scale * (terms.sum() + n.offset)


def judged(u, n):
    """The value and the gradient at unit scale, without the offset."""
    residual = n.Q @ (u - n.centre)
    value = np.sum(n.weights * abs(residual) ** 2) / 2 + np.vdot(n.slope, u).real
    return value, n.Q.conj().T @ (n.weights * residual) + n.slope


def array(kind, region, rng):
    shape = region.shape

    def normal(*shape):
        real, imaginary = rng.normal(size=(2, *shape))
        return real + 1j * imaginary if region.dtype is complex else real

    def mixture(count):
        return sum(w * region.vertex(normal(*shape)) for w in rng.dirichlet(np.ones(count)))

    makers = {
        "zero": lambda: np.zeros(shape),
        "normal": lambda: normal(*shape),
        "ties": lambda: rng.integers(-1, 2, shape),
        "constant": lambda: np.ones(shape),
        "identity": lambda: np.eye(shape[0], np.prod(shape[1:], dtype=int)).reshape(shape),
        "rank one": lambda: np.multiply.outer(normal(shape[0]), normal(*shape[1:])),
        "tiny": lambda: 1e-9 * normal(*shape),
        "vertex": lambda: mixture(1),
        "edge": lambda: mixture(2),
        "inside": lambda: mixture(12),
    }
    return makers[kind]().astype(region.dtype)


def instance(region, recipe):
    """The radius, the objective's numbers and the start."""
    rng, shape = np.random.default_rng(recipe["seed"]), region.shape
    radius = recipe["radius"] if region.scales else 1.0
    weights = {
        "even": np.ones(shape),
        "none": np.zeros(shape),
        "singular": rng.integers(0, 2, shape).astype(float),
        "uneven": 10 ** rng.uniform(-2, 0, shape),
        "stiff": 10 ** rng.uniform(-8, 0, shape),
        "indefinite": rng.normal(size=shape),
        "concave": -np.ones(shape),
    }[recipe["curvature"]]
    Q = np.linalg.qr(rng.normal(size=(shape[0],) * 2))[0].astype(region.dtype)
    centre, slope = (array(recipe[key], region, rng) for key in ("centre", "slope"))
    start = centre if recipe["start"] == "centre" else array(recipe["start"], region, rng)
    unit = radius or 1.0
    numbers = Numbers(recipe["scale"], unit, recipe["offset"], weights, Q, centre, slope)
    return radius, numbers, unit * start


@contextlib.contextmanager
def strict():
    with jax.debug_nans(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def narrowed(numbers):
    kinds = {"f": np.float32, "c": np.complex64}
    return jax.tree.map(lambda leaf: kinds[np.asarray(leaf).dtype.kind](leaf), numbers)


def truthful_solve(region, method, recipe, single=False, tol=None):
    """Judge all that a solution claims, and return its status."""
    radius, n, x0 = instance(region, recipe)
    if single:
        n, x0 = narrowed((n, x0))
    oracle, tol = region.oracle(radius), None if tol is None else tol * float(n.scale)
    with strict():
        solution = fw.minimize(objective, oracle, x0, (n,), method=method, tol=tol, max_steps=2000)

    n = jax.tree.map(lambda leaf: leaf * np.float64(1), n)
    eps, u = float(np.finfo(x0.dtype).eps), np.asarray(solution.x, region.dtype) / n.unit
    assert (region.violation(u) if radius else abs(u).max()) <= eps ** (2 / 3), "x is infeasible"
    status = fw.Status(int(solution.status))
    assert status in ORDINARY, status.name

    value, grad = judged(u, n)
    size = sum(map(np.linalg.norm, (n.weights, n.weights * n.centre, n.slope)))
    gap, noise = np.vdot(grad, u - bool(radius) * region.vertex(grad)).real, eps**0.8 * size
    reported, tolerance = float(solution.gap) / n.scale, float(solution.tolerance) / n.scale
    assert reported >= gap - noise, "the gap is too small"
    assert reported <= gap + noise + tolerance + eps**0.4 * gap, "the gap is too large"
    assert float(solution.value) / n.scale == pytest.approx(value + n.offset, eps**0.8, noise)
    is_convex = n.weights.min() >= 0
    if is_convex and radius and region.violation(n.centre) <= 8 * eps:
        assert reported >= value - judged(n.centre, n)[0] - noise, "the gap is no bound"
    if status == fw.Status.CONVERGED:
        assert gap <= tolerance + noise, "the judge does not agree"
        # Values that are rounded by δ resolve a gap of √(δ · curvature), and the offset is in δ.
        resolved = np.sqrt(eps * (size + n.offset) * size)
        assert tol is not None or tolerance <= 16 * resolved, "the tolerance is too loose"
    return status


DEFAULT_FORMS = ["simplex", "hull with duplicates", "nuclear ball"]
MONOTONIC = steps.chain(steps.OpenLoop(), steps.Monotonic())

OTHER_METHODS = {
    "FrankWolfe-OpenLoop": ("complex l2 ball", methods.FrankWolfe(steps.OpenLoop())),
    "FrankWolfe-Monotonic": ("nuclear ball", methods.FrankWolfe(MONOTONIC)),
    "Away-Adaptive": ("l1 ball", methods.Away(steps.Adaptive())),
    "Pairwise-GoldenSection": ("hull with duplicates", methods.Pairwise(steps.GoldenSection())),
    "BlendedPairwise": ("simplex", methods.BlendedPairwise()),
    "lazy-Backtracking": ("k-sparse", methods.BlendedPairwise(steps.Backtracking(), lazy=True)),
    "BlendedPairwise-pivoting": ("hull with duplicates", methods.BlendedPairwise(pivoting=True)),
    "Blended": ("birkhoff", methods.Blended()),
    "DecompositionInvariant": ("box with a flat side", methods.DecompositionInvariant()),
    "FullyCorrective-hull": ("complex l2 ball", methods.FullyCorrective(capacity=16)),
    "BlockCoordinate": ("one block", methods.BlockCoordinate()),
}


def is_easy(region, recipe):
    """With flat directions and a curved boundary, a run may truly need more steps."""
    return region.is_polytope or recipe["curvature"] not in ("singular", "stiff")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in DEFAULT_FORMS else slow) for name in REGIONS]
)
@seeded
@given(recipe=recipes())
def test_the_default_method_converges(name, recipe):
    status = truthful_solve(REGIONS[name], None, recipe)
    assert status == fw.Status.CONVERGED or not is_easy(REGIONS[name], recipe)


@slow
@pytest.mark.parametrize("name", ["simplex", "box with a flat side"])
@seeded
@given(recipe=recipes())
def test_the_hull_form_converges(name, recipe):
    method = methods.FullyCorrective(capacity=16)
    assert truthful_solve(REGIONS[name], method, recipe) == fw.Status.CONVERGED


@slow
@pytest.mark.parametrize("name", DEFAULT_FORMS)
@seeded
@given(recipe=recipes(scale=[1.0, 1e-6, 1e6], radius=[1.0, 1e-3, 1e3, 0.0]))
def test_single_precision_converges(name, recipe):
    status = truthful_solve(REGIONS[name], None, recipe, single=True)
    assert status == fw.Status.CONVERGED or not is_easy(REGIONS[name], recipe)


@slow
@pytest.mark.parametrize("name", DEFAULT_FORMS)
@seeded
@given(recipe=recipes())
def test_a_tolerance_of_zero_ends_before_the_step_limit(name, recipe):
    status = truthful_solve(REGIONS[name], None, recipe, tol=0.0)
    assert status != fw.Status.MAX_STEPS or not is_easy(REGIONS[name], recipe)


UNDERFLOW = {"scale": 1e-200, "radius": 1.0, "offset": 0.0, "curvature": "singular"}
UNDERFLOW |= {"seed": 296, "centre": "normal", "slope": "constant", "start": "normal"}


@pytest.mark.parametrize("name", DEFAULT_FORMS)
@seeded
@given(recipe=recipes(scale=[1e-200, 1e-150, 1e150, 1e200], radius=[1.0, 1e-60, 1e60]))
@example(recipe=UNDERFLOW)
def test_the_truth_is_told_where_squares_leave_the_range_of_floats(name, recipe):
    truthful_solve(REGIONS[name], None, recipe)


@slow
@pytest.mark.parametrize("name", OTHER_METHODS)
@seeded
@given(recipe=recipes())
def test_any_method_tells_the_truth(name, recipe):
    region, method = OTHER_METHODS[name]
    truthful_solve(REGIONS[region], method, recipe)


def barrier(x, weights, floor):
    return -jnp.sum(weights * jnp.log(x - floor))


@pytest.mark.parametrize(
    "method",
    [None, pytest.param(methods.FullyCorrective(capacity=8), marks=slow)],
    ids=["region", "hull"],
)
@seeded
@given(
    weights=st.lists(st.floats(1e-3, 1), min_size=4, max_size=4),
    start=st.lists(st.sampled_from([0.0, 1e-12, 0.1, 1.0, -1.0]), min_size=4, max_size=4),
    floor=st.sampled_from([0.0, 0.1, -0.1]),
    scale=st.sampled_from(SCALES),
)
@example(weights=[1.0, 1.0, 0.5, 1.0], start=[1e-12, 1e-12, 1e-12, 0.1], floor=0.0, scale=1.0)
def test_a_start_outside_the_domain_is_reported_and_any_other_converges(
    method, weights, start, floor, scale
):
    weights, x0 = np.array(weights), np.array(start) / (sum(start) or 1)
    with strict():
        solution = fw.minimize(
            barrier, fw.lmo.Simplex(), x0, (scale * weights, floor), method=method
        )
    x = np.asarray(solution.x)
    assert REGIONS["simplex"].violation(x) <= 1e-10
    if x.min() <= floor:
        assert (solution.status, solution.steps, solution.gap) == (fw.Status.NON_FINITE, 0, np.inf)
        assert x0.min() <= max(floor, 0)
    else:
        g = -weights / (solution.check().x - floor)
        assert g @ x - g.min() <= 1e-6 * -g.min()
