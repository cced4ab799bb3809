"""Matrix completion over `SampledNuclearBall`, judged on the dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from tests.lmo.catalogue.spectral import singular_values
from tests.methods.test_spectral import gap_at, instance

SHAPE, ENTRIES = (150, 120), 5000


def loss(x, seen):
    return jnp.sum(jnp.abs(x - seen) ** 2) / 2


def observe(radius, rank=2, shape=SHAPE, entries=ENTRIES, dtype=float):
    target = instance(shape, rank, dtype=dtype)[0]
    rows, columns = np.random.default_rng(1).integers(shape, size=(entries, 2)).T
    return fw.lmo.SampledNuclearBall(rows, columns, shape, radius), target[rows, columns], target


def solve(ball, seen, x0=None, **options):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return fw.minimize(loss, ball, 0 * seen if x0 is None else x0, (seen,), **options)


def whole(ball, solution):
    left, values, right = map(np.asarray, ball.factors(solution))
    return left * values @ right.conj().T


def judged_gap(ball, seen, solution, slack=1e-12):
    """That of the matrix from the factors, which must agree with x."""
    matrix, at = whole(ball, solution), (np.asarray(ball.rows), np.asarray(ball.columns))
    np.testing.assert_allclose(matrix[at], solution.x, atol=slack)
    gradient = np.zeros(ball.shape, complex)
    np.add.at(gradient, at, matrix[at] - seen)
    return gap_at(fw.lmo.NuclearBall(ball.radius), matrix, gradient, slack)


def test_recovers_the_unobserved_entries():
    ball, seen, target = observe(0.95)
    solution = solve(ball, seen, tol=1e-10).check()
    assert solution.method == "Spectral" and solution.steps <= 100
    assert solution.gap == pytest.approx(judged_gap(ball, seen, solution), abs=1e-13)
    predicted = ball.predict(solution, *np.ogrid[: SHAPE[0], : SHAPE[1]])
    np.testing.assert_allclose(predicted, whole(ball, solution), atol=1e-15)
    assert np.linalg.norm(predicted - target) <= 0.07 * np.linalg.norm(target)
    np.testing.assert_allclose(ball.factors(solution).values, singular_values(predicted)[:2])
    weights, vertices = solution.decomposition()
    np.testing.assert_allclose(weights @ vertices, solution.x, atol=1e-15)


@pytest.mark.parametrize("max_steps", [0, 3])
def test_factors_and_gap_are_true_when_cut_short(max_steps):
    ball, seen, _ = observe(0.95)
    solution = solve(ball, seen, tol=1e-10, max_steps=max_steps)
    assert solution.gap == pytest.approx(judged_gap(ball, seen, solution), abs=1e-13)


@pytest.mark.slow
def test_the_rank_grows_beyond_the_first_width():
    ball, seen, _ = observe(0.25, rank=40)
    solution = solve(ball, seen, tol=1e-9).check()
    assert judged_gap(ball, seen, solution) <= 1e-9 and len(ball.factors(solution).values) > 12


@pytest.mark.slow
def test_a_rank_beyond_the_widest_step_is_not_called_converged():
    ball, seen, _ = observe(0.08, rank=100, entries=1000)
    solution = solve(ball, seen, tol=1e-12, method=fw.methods.Spectral(rank=2), max_steps=300)
    assert solution.status in (fw.Status.STALLED, fw.Status.MAX_STEPS)
    assert solution.gap == pytest.approx(judged_gap(ball, seen, solution), abs=1e-13)


@pytest.mark.slow
def test_a_warm_start_keeps_the_factors_across_radii():
    ball, seen, _ = observe(0.9)
    cold, earlier = (solve(b, seen, tol=1e-10) for b in (ball, observe(0.899)[0]))
    warm = solve(ball, seen, earlier, tol=1e-10).check()
    assert warm.steps < cold.steps and judged_gap(ball, seen, warm) <= 1e-10
    assert solve(ball, seen, warm, tol=1e-9).steps == 0
    plain = fw.ActiveSet.from_vertices(*warm.decomposition())
    assert solve(ball, seen, plain, tol=1e-9).check().steps == 0


@pytest.mark.slow
def test_a_path_of_radii_under_vmap_in_single_complex():
    ball, seen, _ = observe(1.0, dtype=np.complex64)

    def fit(radius):
        region = fw.lmo.SampledNuclearBall(ball.rows, ball.columns, SHAPE, radius)
        solution = solve(region, seen, tol=1e-6)
        return solution, region.predict(solution, 3, 4)

    radii = np.float32([0.5, 0.9])
    solutions, corners = jax.jit(jax.vmap(fit))(radii)
    for i, radius in enumerate(radii):
        solution = jax.tree.map(lambda leaf, i=i: leaf[i], solutions).check()
        assert judged_gap(observe(float(radius))[0], seen, solution, 1e-5) <= 1.1e-6
        assert corners[i] == pytest.approx(whole(ball, solution)[3, 4], abs=1e-7)


@pytest.mark.slow
def test_other_methods_give_factors_if_they_keep_every_atom():
    ball, seen, _ = observe(0.5, shape=(6, 5), entries=20)
    solution = solve(ball, seen, method=fw.methods.Pairwise(), max_steps=10, tol=0)
    assert solution.gap == pytest.approx(judged_gap(ball, seen, solution), abs=1e-13)
    with pytest.raises(ValueError, match="does not hold the factors"):
        ball.factors(solve(ball, seen, method=fw.methods.Pairwise(capacity=2), max_steps=10, tol=0))
    with pytest.raises(ValueError, match="outside the shape"):
        ball.predict(solution, [6], [0])


@pytest.mark.parametrize(
    ("rows", "columns", "shape", "message"),
    [
        ([0, 2], [0, 1], (2, 2), "outside the shape"),
        ([0, -1], [0, 1], (2, 2), "outside the shape"),
        ([0, 2**32], [0, 1], (2, 2), "outside the shape"),
        ([0, 1], [0], (2, 2), "equal length"),
        ([], [], (2, 2), "equal length"),
        ([0.0], [0], (2, 2), "must be integers"),
        ([0], [0], 2, r"must be \(m, n\)"),
    ],
)
def test_bad_indices_are_refused(rows, columns, shape, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fw.lmo.SampledNuclearBall(rows, columns, shape, 1.0)


def test_a_dense_start_is_refused():
    with pytest.raises(ValueError, match="vector of those entries"):
        fw.minimize(jnp.sum, observe(1.0)[0], np.zeros(SHAPE))
