"""Bell polytopes, judged by enumeration, linear programming and published values."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxfw as fw
from jaxfw.applications import bell
from jaxfw.testing import check_oracle

SINGLET = np.array([0, 1, -1, 0]) / np.sqrt(2)
CHSH = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
GHZ_5 = 0.23 * np.cos(np.pi * np.indices((5,) * 5).sum(0) / 5)


def icosahedral():
    golden = (1 + 5**0.5) / 2
    axes = np.array([np.roll([0, sign, golden], i) for sign in (1, -1) for i in range(3)])
    return bell.correlations(SINGLET, [axes / np.hypot(1, golden)] * 2)


def product(signs):
    return functools.reduce(np.multiply.outer, signs)


def sign_vectors(size, marginals=False):
    return np.array(
        [a for a in itertools.product((1, -1), repeat=size) if a[0] > 0 or not marginals]
    )


def vertices(shape, marginals=False):
    parties = [sign_vectors(size, marginals) for size in shape]
    return np.unique([product(signs).ravel() for signs in itertools.product(*parties)], axis=0)


def visibility_by_linear_programming(p, marginals=False):
    V = vertices(p.shape, marginals)
    first = int(marginals)
    A = np.r_[np.c_[V.T, -p.ravel()][first:], [np.r_[np.ones(len(V)), 0]]]
    return -linprog(-np.eye(len(V) + 1)[-1], A_eq=A, b_eq=np.eye(len(A))[-1]).fun


def check_evidence(result, p, marginals=False):
    assert result.proven
    assert result.local_bound == pytest.approx(
        (vertices(p.shape, marginals) @ result.inequality.ravel()).max(), rel=1e-6
    )
    assert result.upper * np.vdot(result.inequality, p) == pytest.approx(result.local_bound)
    played = np.array([product(signs) for signs in zip(*result.strategies, strict=True)])
    rest = (result.lower * p - np.tensordot(result.weights, played, 1)).ravel()[int(marginals) :]
    assert result.weights.min() > 0
    assert np.linalg.norm(rest) <= 1 - result.weights.sum() + 1e-6


@pytest.mark.parametrize(("shape", "marginals"), [((4, 3), False), ((3, 4, 2), True)])
def test_oracle_conforms(shape, marginals):
    V = vertices(shape, marginals)
    lmo = bell.LocalPolytope(marginals)
    check_oracle(lmo, jnp.zeros(shape), minimum=lambda g: (V @ g.ravel()).min(), trials=4)


def test_enumeration_in_several_blocks():
    cost = np.random.default_rng(0).normal(size=(9, 10, 9))
    signs = sign_vectors(9, marginals=True)
    least = -np.abs(np.einsum("ijk,ai,ck->acj", cost, signs, signs, optimize=True)).sum(-1).max()
    assert np.vdot(cost, jax.jit(bell.LocalPolytope().argmin)(cost)) == pytest.approx(least)


@pytest.mark.parametrize("marginals", [False, True])
def test_alternating_search_finds_the_minimum_of_a_small_problem(marginals):
    cost = np.random.default_rng(1).normal(size=(3, 4, 3))
    V = vertices(cost.shape, marginals)
    found = jax.jit(bell.LocalPolytope(marginals, exact=False).argmin)(cost)
    np.testing.assert_array_equal(found.ravel(), V[(V @ cost.ravel()).argmin()])


@pytest.mark.slow
@pytest.mark.parametrize(("p", "value"), [(CHSH, 2**-0.5), (icosahedral(), 0.7783914)])
def test_published_thresholds(p, value):
    result = bell.threshold(p)
    assert result.lower - 1e-7 <= value <= result.upper + 1e-7
    assert result.upper - result.lower <= 1e-3
    check_evidence(result, p)


def test_tight_bracket_and_local_correlations():
    result = bell.threshold(icosahedral() / 2, tol=1e-6)
    assert result.lower == pytest.approx(2 * 0.7783914, abs=1.2e-6)


@pytest.mark.slow
def test_marginals_against_linear_programming():
    rng = np.random.default_rng(2)
    for _ in range(3):
        state, axes = rng.normal(size=8) + 1j * rng.normal(size=8), rng.normal(size=(3, 2, 3))
        axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
        p = bell.correlations(state / np.linalg.norm(state), axes, marginals=True)
        result = bell.threshold(p, marginals=True)
        assert result.lower <= visibility_by_linear_programming(p, True) <= result.upper + 1e-9
        assert result.upper - result.lower <= 1e-3
        check_evidence(result, p, marginals=True)


@pytest.mark.slow
def test_symmetries_with_signs_keep_the_threshold():
    p = np.cos(np.pi * np.indices((3, 3, 3)).sum(0) / 3)
    turn = bell.Relabelling(
        settings=[[1, 2, 0], [2, 0, 1], [0, 1, 2]], signs=[[1, 1, -1], [-1, 1, 1], [1, 1, 1]]
    )
    result = bell.threshold(p, symmetries=[turn, *bell.party_exchanges(3)])
    assert result.lower <= visibility_by_linear_programming(p) <= result.upper + 1e-9
    assert result.upper - result.lower <= 1e-3
    assert [party.shape for party in result.strategies] == [(len(result.weights), 3)] * 3


@pytest.mark.slow
def test_published_distance_of_five_parties_in_the_symmetric_subspace():
    lmo = bell.symmetric_subspace(bell.LocalPolytope(), GHZ_5.shape, bell.party_exchanges(5))
    solution = fw.minimize(
        lambda y: jnp.sum((lmo.inflate(y) - GHZ_5) ** 2) / 2, lmo, jnp.zeros(126), tol=1e-9
    )
    assert solution.check().value == pytest.approx(9.274214e-3, abs=2e-9)


@pytest.mark.slow
def test_a_heuristic_oracle_proves_nothing():
    p = icosahedral()
    solution = fw.minimize(
        fw.Quadratic(1.0, -p),
        bell.LocalPolytope(exact=False, restarts=1),
        0 * p,
        tol=1e-3,
        method=fw.methods.FrankWolfe(),
        max_steps=3000,
    )
    assert solution.status in (fw.Status.MAX_STEPS, fw.Status.STALLED)
    gradient = np.ravel(solution.x - p)
    assert solution.gap >= gradient @ solution.x.ravel() - (vertices(p.shape) @ gradient).min()

    result = bell.threshold(p, exact=False)
    assert not result.proven
    assert 0.7783914 - 1e-3 <= result.lower <= 0.7783914


def test_a_step_limit_warns_and_keeps_the_bounds_true():
    with pytest.warns(UserWarning, match="wider than tol"):
        result = bell.threshold(icosahedral(), max_steps=5)
    assert result.lower <= 0.7783914 <= result.upper
    check_evidence(result, icosahedral())


@pytest.mark.slow
def test_float32_under_strict_promotion():
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        results = {
            scale: bell.threshold(scale * icosahedral()) for scale in np.arange(0.7, 1.3, 0.05)
        }
    for scale, result in results.items():
        assert result.lower - 1e-6 <= 0.7783914 / scale <= result.upper + 1e-6
        assert result.upper - result.lower <= 1e-3


def test_born_rule_against_kronecker_products():
    rng = np.random.default_rng(3)
    root = rng.normal(size=(6, 6)) + 1j * rng.normal(size=(6, 6))
    rho = root @ root.conj().T / np.linalg.norm(root) ** 2
    basis = np.linalg.qr(root[:3, :3])[0]
    qutrit = basis @ np.diag([1, -1, 1]) @ basis.conj().T
    expected = [
        [np.trace(rho @ np.kron(a, b)).real for b in (np.eye(3), qutrit)]
        for a in (np.eye(2), [[0, -1j], [1j, 0]])
    ]
    p = bell.correlations(rho, [[[0, 1, 0]], [qutrit]], marginals=True)
    np.testing.assert_allclose(p, expected, atol=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bell.threshold(np.ones((28, 28)), exact=True), "exact=False"),
        (lambda: bell.threshold(np.ones(3)), "two parties"),
        (lambda: bell.threshold(np.zeros((2, 2))), "no correlations"),
        (lambda: bell.threshold(CHSH * np.nan), "NaN"),
        (lambda: bell.threshold(CHSH, tol=0), "tol"),
        (lambda: bell.threshold(CHSH, marginals=True), "must be 1"),
        (lambda: bell.threshold([[1, 0], [1, 1]], symmetries=bell.party_exchanges(2)), "changes p"),
        (lambda: bell.threshold(np.ones((2, 3)), symmetries=bell.party_exchanges(2)), "not fit"),
        (
            lambda: bell.threshold(
                np.ones((2, 2)),
                marginals=True,
                symmetries=[bell.Relabelling(settings=[[1, 0]] * 2)],
            ),
            "index 0",
        ),
        (lambda: bell.correlations(2 * SINGLET, [np.eye(3)] * 2), "unit vector"),
        (lambda: bell.correlations(SINGLET, [2 * np.eye(3)] * 2), "length at most 1"),
        (lambda: bell.correlations(SINGLET, [np.eye(3)] * 3), "8 dimensions"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
