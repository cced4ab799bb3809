"""Cached products and corrections."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.io import loadmat
from scipy.optimize import linprog

import jaxfw as fw
from jaxfw import methods

N = 30
slow = pytest.mark.slow


def planted(seed=0, condition=1e3, dtype=np.float64):
    """A quadratic whose minimum over the simplex is known, and lies on a face."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
    A = basis * np.geomspace(1, 1 / condition, N) @ basis.T
    optimum = np.r_[rng.dirichlet(np.full(20, 5)), np.zeros(N - 20)]
    return fw.Quadratic(
        A.astype(dtype), (0.01 * (optimum == 0) - A @ optimum).astype(dtype)
    ), optimum


def solve(f, method, dtype=np.float64, **options):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return fw.minimize(
            f, fw.lmo.Simplex(), np.eye(N, dtype=dtype)[-1], method=method, **options
        )


@slow
@pytest.mark.parametrize("method", [methods.FrankWolfe, methods.Away])
def test_cached_steps_follow_the_plain_ones(method):
    # An exact pairwise step leaves two scores tied, so there rounding decides the path.
    cached, plain = (
        solve(planted()[0], method(lazy=True, caching=caching), tol=1e-12, max_steps=200)
        for caching in (True, False)
    )
    assert cached.steps == plain.steps == 200
    np.testing.assert_allclose(cached.x, plain.x, atol=1e-9)


@pytest.mark.parametrize(
    "method",
    [
        methods.BlendedPairwise,
        *(pytest.param(m, marks=slow) for m in (methods.Away, methods.Pairwise, methods.Blended)),
    ],
)
def test_cached_steps_need_no_gradient(method):
    f, optimum = planted()
    solution = solve(f, method(lazy=True), tol=1e-12, max_steps=100_000).check()
    np.testing.assert_allclose(solution.x, optimum, atol=1e-8)
    assert 5 * solution.state.gradient_calls < solution.steps


@pytest.mark.parametrize(
    "method",
    [
        methods.BlendedPairwise(correction="wolfe", lazy=True),
        pytest.param(methods.BlendedPairwise(correction="lp"), marks=slow),
        pytest.param(methods.Away(correction="wolfe"), marks=slow),
        pytest.param(methods.FrankWolfe(correction="wolfe"), marks=slow),
        pytest.param(methods.Blended(correction="lp"), marks=slow),
    ],
    ids=lambda method: f"{type(method).__name__}-{method.correction}",
)
def test_corrections_finish_an_ill_conditioned_problem(method):
    # The LP form waits for plain steps to find the optimal face, so it gets a milder problem.
    for seed in range(3):
        f, optimum = planted(seed, condition=1e6 if method.correction == "wolfe" else 1e3)
        solution = solve(f, method, tol=1e-13, max_steps=1000).check()
        np.testing.assert_allclose(solution.x, optimum, atol=1e-7)


@pytest.mark.parametrize(
    ("form", "expected"),
    [("lp", [0.5, 0.3, 0.2]), pytest.param("wolfe", [0.6, 0.4, 0], marks=slow)],
)
def test_an_affine_minimum_outside_the_hull(form, expected):
    start = fw.ActiveSet.from_vertices([0.5, 0.3, 0.2], np.eye(3))
    method = methods.BlendedPairwise(step_size=0.0, correction=form)

    def after_one_step(f):
        return fw.minimize(f, fw.lmo.Simplex(), start, method=method, max_steps=1).x

    np.testing.assert_allclose(after_one_step(fw.Quadratic(1.0, [-0.8, -0.6, 0.4])), expected)
    # A concave quadratic has no affine minimum.
    np.testing.assert_allclose(after_one_step(fw.Quadratic(-1.0, [0.0] * 3)), [0.5, 0.3, 0.2])


@pytest.mark.parametrize("independent", [True, pytest.param(False, marks=slow)])
def test_the_lp_correction_against_the_linear_program(independent):
    """It takes solutions of the program only; with independent atoms, whenever there is one."""
    rng, n = np.random.default_rng(0), 4 if independent else 3
    count = 4 if independent else 6
    method, outcomes = methods.BlendedPairwise(step_size=0.0, correction="lp", capacity=16), set()
    for _ in range(30):
        V = ((rng.permutation(2**n)[:count, None] >> np.arange(n)) & 1).astype(float)
        if independent and np.linalg.matrix_rank(V[1:] - V[0]) < count - 1:
            continue
        root = rng.normal(size=(2 * n, n))
        A, edges, weights = root.T @ root, V[1:] - V[0], rng.dirichlet(np.ones(count))
        b = -A @ (V.mean(0) + 0.25 * rng.normal(size=n))
        program = linprog(
            np.zeros(count), A_eq=np.r_[edges @ A @ V.T, [np.ones(count)]], b_eq=[*-edges @ b, 1]
        )
        start = fw.ActiveSet.from_vertices(weights, V)
        x = fw.minimize(fw.Quadratic(A, b), fw.lmo.Box(0, 1), start, method=method, max_steps=1).x
        moved = not np.allclose(x, weights @ V, atol=1e-12)
        outcomes.add((program.success, moved))
        if moved:
            np.testing.assert_allclose(x, program.x @ V, atol=1e-9)
    assert {(True, True), (False, False)} <= outcomes
    assert not independent or len(outcomes) == 2


@slow
def test_dependent_atoms_and_an_operator_with_args():
    rng = np.random.default_rng(0)
    root, target = rng.normal(size=(4, 10)), rng.uniform(0.3, 0.7, 10)
    f = fw.Quadratic(lambda x, root: root.T @ (root @ x), -root.T @ root @ target)
    method = methods.BlendedPairwise(lazy=True, correction="wolfe")
    solution = fw.minimize(f, fw.lmo.Box(0, 1), np.zeros(10), (root,), method=method, tol=1e-10)
    np.testing.assert_allclose(root @ solution.check().x, root @ target, atol=1e-8)


@slow
def test_float32_under_vmap():
    problems = [planted(seed, condition=30, dtype=np.float32) for seed in range(3)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(f for f, _ in problems))
    method = methods.BlendedPairwise(lazy=True, correction="wolfe", pivoting=True)
    solutions = jax.vmap(lambda f: solve(f, method, np.float32))(batch).check()
    assert solutions.x.dtype == np.float32
    np.testing.assert_allclose(solutions.x, [optimum for _, optimum in problems], atol=1e-3)


@slow
@pytest.mark.parametrize(("name", "optimum"), [("DUAL1", 0.035012966), ("DUAL2", 0.033733676)])
def test_published_optima(data_dir, name, optimum):
    data = loadmat(data_dir / "qp" / f"{name}.mat")
    f = fw.Quadratic(data["P"].toarray().astype(float), data["q"].ravel().astype(float))
    method = methods.BlendedPairwise(lazy=True, correction="wolfe")
    solution = fw.minimize(f, fw.lmo.Simplex(), np.zeros(len(f.b)), method=method, tol=1e-10)
    assert abs(solution.check().value - optimum) < 1e-9


def test_bad_corrections_are_refused():
    with pytest.raises(ValueError, match='"lp" or "wolfe"'):
        methods.Away(correction="newton")
    with pytest.raises(TypeError, match=r"fw\.Quadratic"):
        solve(lambda x: x @ x, methods.Away(correction="lp"))
