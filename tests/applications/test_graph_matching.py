"""Permutations against enumeration, and planted ones."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from jaxfw.applications.graph_matching import match, quadratic_assignment

N = 7
PERMUTATIONS = np.array(list(itertools.permutations(range(N))))


def reordered(B):
    return B[PERMUTATIONS[:, :, None], PERMUTATIONS[:, None, :]]


def planted(n, size, directed, seed=0):
    """A graph of `size` nodes, the part of it on n of them, and those nodes."""
    rng = np.random.default_rng(seed)
    B = np.triu(rng.random((size, size)) < 0.3, 1)
    B = B | (np.tril(rng.random((size, size)) < 0.3, -1) if directed else B.T)
    nodes = rng.permutation(size)[:n]
    return B[nodes][:, nodes], B, nodes


@pytest.mark.defaults
def test_small_assignments_are_optimal_in_any_unit():
    for seed, (scale, offset) in enumerate([(1, 0), (1e6, 1e7), (-1e-6, 0)]):
        A, B = np.random.default_rng(seed).normal(size=(2, N, N))
        A = scale * A + offset
        p, cost = quadratic_assignment(pd.DataFrame(A), B.tolist(), restarts=50)
        costs = (A * reordered(B)).sum((1, 2))
        assert p.tolist() == PERMUTATIONS[costs.argmin()].tolist()
        assert cost == pytest.approx(costs.min(), rel=1e-4)


def test_equal_costs_still_give_a_permutation():
    p, cost = quadratic_assignment(np.ones((N, N)), np.eye(N), restarts=50)
    assert sorted(p.tolist()) == list(range(N)) and cost == N


@pytest.mark.slow
def test_known_pairs_hold_and_the_rest_is_optimal():
    A, B = np.random.default_rng(3).normal(size=(2, N, N))
    allowed = (PERMUTATIONS[:, 4] == 0) & (PERMUTATIONS[:, 1] == 5)
    p, _ = quadratic_assignment(A, B, known=[(4, 0), (1, 5)], restarts=20)
    costs = np.where(allowed, (A * reordered(B)).sum((1, 2)), np.inf)
    assert p.tolist() == PERMUTATIONS[costs.argmin()].tolist()
    assert quadratic_assignment(A, B, known=np.c_[range(N), p]).permutation.tolist() == p.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("directed", [False, True])
def test_recovers_a_planted_match(directed):
    A, B, nodes = planted(30, 30, directed)
    p, cost = match(scipy.sparse.csr_array(A), B, restarts=50, key=jax.random.key(1))
    assert p.tolist() == nodes.tolist() and cost == 0


@pytest.mark.slow
def test_finds_a_graph_within_a_larger_one_from_either_side():
    A, B, nodes = planted(24, 30, directed=True)
    known = np.c_[range(4), nodes[:4]]
    p, cost = match(A, B, known=known, restarts=20)
    assert p.tolist() == nodes.tolist() and cost == 0
    q = np.asarray(match(B, A, known=known[:, ::-1], restarts=20).permutation)
    assert q[nodes].tolist() == list(range(24)) and np.sum(q == -1) == 6


@pytest.mark.slow
def test_batches_and_differentiates_and_keeps_nan_to_its_own_problem():
    A, B = np.random.default_rng(4).normal(size=(2, N, N))

    def cost(A):
        return quadratic_assignment(A, B, restarts=50).cost

    costs, slopes = jax.vmap(jax.value_and_grad(cost))(jnp.stack([A, np.nan * A]))
    best = reordered(B)[(A * reordered(B)).sum((1, 2)).argmin()]
    np.testing.assert_allclose(costs, [np.vdot(A, best), np.nan])
    np.testing.assert_allclose(slopes[0], best)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((3, 2))}, r"A must be a square matrix, but has shape \(3, 2\)"),
        ({"B": np.eye(4)}, "must be of one size"),
        ({"B": np.full((3, 3), np.nan)}, "B holds NaN"),
        ({"known": [(0, 3)]}, "an index that B lacks"),
        ({"known": [(0, 1), (0, 2)]}, "one index of A twice"),
        ({"known": [0, 1]}, "pairs of integers"),
        ({"restarts": 0}, "restarts must be at least 1"),
        ({"key": 0}, "key must be a JAX key"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quadratic_assignment(**{"A": np.eye(3), "B": np.eye(3), **change})
