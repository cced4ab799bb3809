"""Semidefinite programs over the spectraplexes, judged by CVXPY and by duality."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw.constrained import Constraint, minimize

pytestmark = pytest.mark.slow
N = 8


def symmetric(rng, *shape):
    matrices = rng.normal(size=(*shape, N, N))
    return matrices + np.swapaxes(matrices, -1, -2)


def solve(C, weight, A, upper, radius):
    """⟨C, X⟩ + weight·‖X‖² over the correlation matrices with ⟨Aₖ, X⟩ ≤ upperₖ."""
    constraints = [
        Constraint(jnp.diag, 1, 1),
        Constraint(lambda X: jnp.tensordot(A, X), upper=upper),
    ]
    return minimize(
        lambda X: jnp.vdot(C + weight * X, X),
        fw.lmo.UnitSpectraplex(radius),
        np.zeros((N, N), C.dtype),
        constraints=constraints,
    )


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_random_problems(dtype, accuracy):
    cp = pytest.importorskip("cvxpy")
    for seed, (weight, radius, bound) in enumerate(
        [(0, N, 1), (0, 99, 1), (9, 99, 1), (0, N, -99)]
    ):
        rng = np.random.default_rng(seed)
        C, A, X = symmetric(rng), symmetric(rng, 3), cp.Variable((N, N), PSD=True)
        A[2] = A[1]
        upper, units = np.trace(A, axis1=1, axis2=2) + bound, np.array([1e-6, 1, 1e6])
        limits = [cp.diag(X) == 1, A.reshape(3, -1) @ X.flatten("C") <= upper]
        goal = cp.Minimize(cp.trace(C @ X) + weight * cp.sum_squares(X))
        best = cp.Problem(goal, limits).solve("CLARABEL")
        solution = solve(*map(dtype, (C, weight, units[:, None, None] * A, units * upper, radius)))
        if best == np.inf:
            assert solution.status == fw.Status.INFEASIBLE
        else:
            assert solution.check().value == pytest.approx(best, rel=accuracy)
            np.testing.assert_allclose(np.diag(solution.x), 1, atol=accuracy)


def max_cut(laplacian):
    size = len(laplacian)
    return minimize(
        lambda X: -jnp.vdot(laplacian, X),
        fw.lmo.Spectraplex(size),
        np.eye(size),
        constraints=Constraint(jnp.diag, 1, 1),
        rtol=1e-5,
    )


def test_a_cut_too_large_to_factorise_at_each_step():
    edges = np.triu(np.random.default_rng(0).random((70, 70)) < 0.2, 1) * 1.0
    laplacian = np.diag((edges + edges.T).sum(1)) - edges - edges.T
    solution = max_cut(laplacian).check()
    (y,) = map(np.asarray, solution.multipliers)
    dual = y.sum() + 70 * np.linalg.eigvalsh(laplacian - np.diag(y))[-1]
    assert -solution.value == pytest.approx(dual, rel=1e-5)
    assert solution.violation < 1e-7 and np.linalg.eigvalsh(solution.x)[0] > -1e-9
    assert solution.state.gradient_calls < 3000


def test_a_solve_lowers_for_accelerators_without_a_callback():
    def capped(costs):
        cap = Constraint(lambda x: x @ x, upper=1.0)
        return minimize(lambda x: costs @ x, fw.lmo.Box(0.0, np.inf), 0 * costs, constraints=cap)

    for function, shape in ((capped, (3,)), (max_cut, (N, N))):
        traced = jax.jit(lambda data, f=function: f(data).x).trace(np.ones(shape, np.float32))
        assert "callback" not in traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
