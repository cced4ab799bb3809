"""Experiment designs against closed forms and enumeration."""

import itertools

import numpy as np
import pytest

import jaxfw as fw
from jaxfw.applications import design

PARABOLA = np.vander(np.linspace(-1, 1, 7), 3)


def criterion_of(counts, A, criterion):
    information = A.T @ (counts[:, None] * A)
    if np.linalg.matrix_rank(information) < A.shape[1]:
        return np.inf
    if criterion == "D":
        return -np.linalg.slogdet(information)[1]
    return np.trace(np.linalg.inv(information))


@pytest.mark.parametrize(("criterion", "weights"), [("D", [1 / 3] * 3), ("A", [0.25, 0.5, 0.25])])
def test_the_classic_designs_for_a_parabola(criterion, weights):
    best = design.approximate(PARABOLA, criterion)
    np.testing.assert_allclose(best.x[::3], weights, atol=1e-7)
    assert best.value == pytest.approx(criterion_of(best.x, PARABOLA, criterion))
    assert best.status == fw.Status.CONVERGED and best.efficiency > 1 - 1e-8

    rough = design.approximate(PARABOLA, criterion, max_steps=1)
    true = np.exp((best.value - rough.value) / 3) if criterion == "D" else best.value / rough.value
    assert 0 < rough.efficiency <= true < 1
    with pytest.raises(RuntimeError, match="MAX_STEPS"):
        rough.check()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("criterion", ["D", "A"])
def test_exact_designs(criterion, seed):
    rng, runs = np.random.default_rng(seed), 3 + seed
    A, upper = rng.normal(size=(7, 3)) * [1, 10, 0.1], rng.permutation([0, 1, 1, 2, 2, 2, 3])
    designs = map(np.array, itertools.product(*map(range, upper + 1)))
    optimum = min(criterion_of(counts, A, criterion) for counts in designs if counts.sum() == runs)
    found = design.exact(A, runs, criterion, upper=upper).check()
    assert found.efficiency > 1 - 1e-6
    assert found.x.sum() == runs and np.all(found.x <= upper)
    assert criterion_of(found.x, A, criterion) == pytest.approx(optimum)
    assert found.value == pytest.approx(optimum) and found.bound <= optimum + 1e-10 * abs(optimum)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design.approximate(PARABOLA, "E"), "criterion"),
        (lambda: design.approximate(PARABOLA[:2]), "linearly dependent"),
        (lambda: design.approximate(PARABOLA * np.nan), "finite matrix"),
        (lambda: design.exact(PARABOLA, 2), "runs >= 3"),
        (lambda: design.exact(PARABOLA, 8, upper=1), "only 7"),
        (lambda: design.exact(PARABOLA, 4, upper=[1, 2]), "7 of them"),
        (lambda: design.exact(PARABOLA, 4, upper=[4, 4, 0, 0, 0, 0, 0]), "every parameter"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
