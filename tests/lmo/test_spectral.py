"""Regions of matrices, on the directions and points that break eigensolvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfw import lmo
from jaxfw.lmo.spectral.rank_one import Warm
from tests.lmo.catalogue.spectral import eigenvalues, singular_values

N = 90
REGIONS = [
    lmo.NuclearBall(2.0),
    lmo.Spectraplex(2.0),
    lmo.UnitSpectraplex(2.0),
    lmo.SpectralBall(2.0),
    lmo.Fantope(2),
]
MINIMA = {
    lmo.NuclearBall: lambda g: -2 * singular_values(g)[0],
    lmo.Spectraplex: lambda g: 2 * eigenvalues(g)[0],
    lmo.UnitSpectraplex: lambda g: 2 * min(eigenvalues(g)[0], 0),
    lmo.SpectralBall: lambda g: -2 * singular_values(g).sum(),
    lmo.Fantope: lambda g: eigenvalues(g)[:2].sum(),
}


def over(regions):
    return pytest.mark.parametrize("region", regions, ids=lambda r: type(r).__name__)


search = jax.jit(lambda region, *args: region.search(*args))
argmin = jax.jit(lambda region, g: region.argmin(g))
contains = jax.jit(lambda region, x: region.contains(x))


def rotation(n, seed=0, dtype=float):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, n, n))
    return np.linalg.qr(real + 1j * imaginary if dtype is complex else real)[0]


def with_spectrum(values, basis=None):
    basis = rotation(len(values)) if basis is None else basis
    return basis * values @ basis.conj().T


def test_known_vertices():
    vertex = lmo.NuclearBall(2).argmin(np.diag([3, 1]))
    np.testing.assert_allclose(vertex, np.diag([-2, 0]), atol=1e-15)
    np.testing.assert_allclose(lmo.Spectraplex(3).argmin([[5.0]]), [[3]])
    np.testing.assert_allclose(lmo.Fantope(1).argmin([[0, 2], [0, 0]]), [[0.5, -0.5], [-0.5, 0.5]])


@over(REGIONS[:2])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_lanczos_on_awkward_spectra(region, dtype):
    ramp = np.linspace(0, 1, N)
    directions = [np.zeros((N, N)), np.eye(N), -np.eye(N), np.diag(-ramp), np.eye(N, k=N - 1)]
    directions += [with_spectrum(-1.0 * (ramp > cut)) for cut in (0.999, 0.97, 0.5)]
    directions += [with_spectrum(-np.where(ramp > 0.9, 1 + 1e-8 * ramp, ramp))]
    directions += [with_spectrum(ramp**2), np.eye(N, k=1) - np.eye(N, k=-1)]
    directions += [scale * with_spectrum(-ramp) for scale in (1e-30, 1e30)]
    memory = region.init_memory(jnp.zeros((N, N), dtype))
    for g in (g.astype(dtype) for g in directions):
        answer = search(region, g, memory, 0 * g, np.array(np.inf, dtype))
        memory, vertex = answer.memory, np.asarray(region.expand(answer.atom, g), float)
        slack = 100 * np.finfo(dtype).eps * singular_values(g)[0]
        assert answer.exact and answer.error <= slack
        assert abs(np.vdot(g, vertex) - MINIMA[type(region)](g)) <= slack
        assert contains(region, vertex.astype(dtype))


@over(REGIONS[:2])
@pytest.mark.parametrize("lead", [1.0, 1e-4, 1e-9])
def test_a_warm_start_on_other_eigenvectors_is_no_trap(region, lead):
    g = -np.diag(np.r_[np.ones(8), np.linspace(0, 0.99, N - 9), 1 + lead])
    x = np.diag(2.0 * (np.arange(N) == 0))  # looks optimal from within the warm subspace
    answer = search(region, g, Warm(np.eye(N, 8), np.int32(0)), x, np.array(lead / 10))
    gap = np.vdot(g, x - region.expand(answer.atom, g))
    assert gap == pytest.approx(2 * lead, rel=0.06)


@over(REGIONS)
def test_non_finite_and_half_precision_directions(region):
    g = jnp.asarray(np.random.default_rng(0).normal(size=(N, N)), jnp.bfloat16)
    vertex = argmin(region, g)
    assert vertex.dtype == jnp.bfloat16 and contains(region, vertex)
    g, vertex = np.asarray(g, float), np.asarray(vertex, float)
    assert np.vdot(g, vertex) == pytest.approx(MINIMA[type(region)](g), rel=1e-2)
    for bad in (np.nan, np.inf):
        g[3, 4] = bad
        assert contains(region, argmin(region, jnp.asarray(g, jnp.bfloat16)))


@over(REGIONS)
def test_membership_on_both_sides_of_the_boundary(region):
    inside = [2.0, -2, 1, 0] if isinstance(region, lmo.SpectralBall) else [1.0, 0.6, 0.4, 0]
    for basis in (np.eye(4), rotation(4)):
        assert contains(region, with_spectrum(inside, basis))
        assert not contains(region, with_spectrum(inside, basis) * (1 + 1e-8))
        if region.hermitian:
            assert not contains(region, with_spectrum([1, 0.6, 0.4 + 1e-8, -1e-8], basis))
            assert not contains(region, with_spectrum(inside, basis) + 1e-8 * np.eye(4, k=1))


@over(REGIONS[:4])
def test_zero_radius(region):
    point, g = type(region)(0.0), rotation(4)
    assert not point.argmin(g).any() and not point.project(g).any()
    assert contains(point, 0 * g) and not contains(point, 1e-20 * np.eye(4))


@pytest.mark.parametrize(
    ("kind", "shape", "dtype"),
    [
        (lmo.NuclearBall, (5, 7), complex),
        (lmo.NuclearBall, (7, 5), float),
        (lmo.SpectralBall, (7, 5), complex),
        (lmo.Spectraplex, (5, 5), complex),
        (lmo.UnitSpectraplex, (5, 5), float),
        (lambda _: lmo.Fantope(2), (5, 5), float),
    ],
)
def test_projection_derivatives_at_repeated_and_zero_values(kind, shape, dtype):
    def project(y, radius):
        return kind(radius).project(y)

    forward = jax.jit(lambda *args: jax.jvp(project, args[:2], args[2:]))
    backward = jax.jit(lambda y, radius, w: jax.vjp(project, y, radius)[1](w))
    left, right = (rotation(n, dtype=dtype)[:, :5] for n in shape)
    dy, w = (rotation(7, seed, dtype)[: shape[0], : shape[1]] for seed in (1, 2))
    spectra = [[3, 3, 2.9, 0, 0], [5, 1, 1, 0.8, 0], [0.3, 0.3, 0.1, -0.2, -0.2], [1] * 5]
    if kind is not lmo.UnitSpectraplex:  # which has a kink there
        spectra += [[0.3, 0.3, 0, 0, 0], [0] * 5]
    for values in spectra:
        y, h = left * values @ right.conj().T, 1e-6
        ahead, behind = (forward(y + t * dy, 2 + t * 0.7, dy, 0.7)[0] for t in (h, -h))
        dx = forward(y, 2.0, dy, 0.7)[1]
        np.testing.assert_allclose(dx, (ahead - behind) / (2 * h), atol=1e-7)
        by_y, by_radius = backward(y, 2.0, w)
        assert np.sum(by_y * dy).real + 0.7 * by_radius == pytest.approx(np.sum(w * dx).real)


@pytest.mark.parametrize(
    ("region", "x", "message"),
    [
        (lmo.NuclearBall(), np.zeros(3), "2-D array"),
        (lmo.SpectralBall(), {"w": np.zeros((2, 2))}, "Product"),
        (lmo.Spectraplex(), np.zeros((2, 3)), "square"),
        (lmo.Fantope(3), np.zeros((2, 2)), "k <= 2"),
    ],
)
def test_a_variable_that_cannot_fit_is_refused(region, x, message):
    with pytest.raises(ValueError, match=message):
        region.argmin(x)


@pytest.mark.parametrize("rank", [3, 17, 150])
def test_membership_of_large_matrices_at_any_rank(rank):
    rng = np.random.default_rng(rank)
    vectors, values = np.linalg.qr(rng.normal(size=(150, rank)))[0], rng.dirichlet(np.ones(rank))
    negative = np.r_[-1e-3, values[1] + values[0] + 1e-3, values[2:]]
    for region in (lmo.Spectraplex(), lmo.NuclearBall()):
        assert contains(region, (vectors * values) @ vectors.T)
        assert not contains(region, (vectors * negative) @ vectors.T)


@pytest.mark.parametrize(("region", "trace"), [(REGIONS[1], 2.0), (REGIONS[2], 0.5)])
def test_a_root_gives_back_its_point(region, trace):
    V = np.random.default_rng(0).normal(size=(6, 2, 2)) @ [1, 1j]
    X = trace * V @ V.conj().T / np.sum(np.abs(V) ** 2)

    @jax.jit
    def there_and_back(X):
        root = jax.tree.map(lambda part: 3 * part, region.root(region.project_fully(X).resized(3)))
        return region.square(root, X), region.assemble(region.factors_of(root), X)

    np.testing.assert_allclose(there_and_back(X), [X, X], atol=1e-12)
