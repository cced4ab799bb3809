"""Constraints as functions, judged by CVXPY, closed forms and finite differences."""

from typing import NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxfw as fw
from jaxfw.constrained import Constraint, minimize
from jaxfw.lmo import Box, Simplex

N, M, INF = 10, 6, np.inf
slow = pytest.mark.slow


class Program(NamedTuple):
    """½‖Bx − t‖² + q·x, with lower ≤ Ax ≤ upper, ‖Gₖx‖² ≤ capsₖ and floor ≤ x ≤ ceiling."""

    B: np.ndarray
    t: np.ndarray
    q: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    G: np.ndarray
    caps: np.ndarray
    floor: float = -1.0
    ceiling: float = 1.0

    def solve(self, x0=None, **options):
        constraints = [
            Constraint(lambda x: self.A @ x, self.lower, self.upper),
            Constraint(lambda x: jnp.sum((self.G @ x) ** 2, 1), upper=self.caps),
        ]
        return minimize(
            lambda x: jnp.sum((self.B @ x - self.t) ** 2) / 2 + self.q @ x,
            Box(self.floor, self.ceiling),
            np.zeros(N, self.q.dtype) if x0 is None else x0,
            constraints=constraints,
            **options,
        )

    def judge(self):
        """CVXPY's value; infinite if no point is feasible."""
        cp = pytest.importorskip("cvxpy")
        x = cp.Variable(N)
        rows, lower = cp.hstack([self.A @ x, x]), np.r_[self.lower, [self.floor] * N]
        upper = np.r_[self.upper, [self.ceiling] * N]
        limits = [
            rows[lower > -INF] >= lower[lower > -INF],
            rows[upper < INF] <= upper[upper < INF],
        ]
        limits += [cp.norm(G @ x) <= cap**0.5 for G, cap in zip(self.G, self.caps, strict=True)]
        goal = cp.Minimize(cp.sum_squares(self.B @ x - self.t) / 2 + self.q @ x)
        return cp.Problem(goal, limits).solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)

    def in_raw_units(self, seed):
        """With f and each row scaled by 1e-6 to 1e6; and the factor on f."""
        f, rows, caps = (10 ** np.random.default_rng(seed).uniform(-6, 6, s) for s in ((), M, 2))
        return self._replace(
            B=f**0.5 * self.B,
            t=f**0.5 * self.t,
            q=f * self.q,
            A=rows[:, None] * self.A,
            lower=rows * self.lower,
            upper=rows * self.upper,
            G=caps[:, None, None] ** 0.5 * self.G,
            caps=caps * self.caps,
        ), f


def program(kind="quadratic", seed=0):
    """Two equalities, two one-sided rows, two two-sided ones, an ellipsoid and a ball."""
    rng = np.random.default_rng(seed)
    x, q = rng.uniform(0.1, 0.5, N), rng.normal(size=N)
    B, A, G = rng.normal(size=(N, N)) / 3, rng.normal(size=(M, N)), rng.normal(size=(2, N, N))
    G[1] = np.eye(N)
    if kind in ("degenerate", "infeasible"):
        A[4], A[5] = A[0] + A[1], 0
    lower = A @ x - [0, 0, INF, 0.2, 0.2 * (kind != "degenerate"), 0.2]
    upper = A @ x + [0, 0, 0.2, INF, 0.2, 0.2]
    if kind == "infeasible":
        lower[4] += 0.35
    B *= kind not in ("linear", "flat")
    q *= kind not in ("flat", "exact fit")
    t = B @ x * (kind == "exact fit")
    return Program(B, t, q, A, lower, upper, G, 1.5 * np.sum((G @ x) ** 2, 1))


KINDS = ["linear", "quadratic", "degenerate", "flat", "exact fit"]


def assert_solves(solution, given, factor=1.0, accuracy=1e-7):
    best, x = given.judge(), np.asarray(solution.check().x, float)
    assert solution.value / factor == pytest.approx(best, rel=accuracy, abs=accuracy / 10)
    assert np.all((given.A @ x >= given.lower - accuracy) & (given.A @ x <= given.upper + accuracy))
    assert np.all(np.sum((given.G @ x) ** 2, 1) <= given.caps * (1 + accuracy))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_random_problems_in_raw_units(kind, seed):
    """Each has new data in its closures."""
    given = program(kind, seed)
    raw, factor = given.in_raw_units(seed)
    assert_solves(raw.solve(), given, factor)


@pytest.mark.parametrize("rounds", [0, 1, 2, 4])
def test_the_gap_and_the_violation_are_true_however_the_run_ends(rounds):
    given = program()
    solution = given.solve(max_steps=rounds)
    assert solution.status == fw.Status.MAX_STEPS
    assert solution.value - given.judge() <= solution.gap < INF
    rows, sizes = given.A @ solution.x, np.sum((given.G @ solution.x) ** 2, 1)
    worst = np.r_[given.lower - rows, rows - given.upper, sizes - given.caps].max()
    assert solution.violation == pytest.approx(worst)
    with pytest.raises(RuntimeError, match=r"violation=.*still violated"):
        solution.check()


def test_multipliers_are_the_prices_of_the_bounds():
    given, step = program(), 1e-4
    rows, caps = given.solve().multipliers
    assert (rows.shape, caps.shape) == ((M,), (2,))
    assert rows[2] >= 0 >= rows[3] and caps.min() >= 0
    for shift in step * np.eye(M + 2):
        up, down = (
            given._replace(
                lower=given.lower + s[:M], upper=given.upper + s[:M], caps=given.caps + s[M:]
            ).judge()
            for s in (shift, -shift)
        )
        assert (up - down) / 2 == pytest.approx(-np.r_[rows, caps] @ shift, abs=1e-3 * step)


@pytest.mark.parametrize("seed", range(3))
def test_impossible_constraints_come_with_a_proof(seed):
    raw, _ = program("infeasible", seed).in_raw_units(seed)
    solution = raw.solve()
    assert solution.status == fw.Status.INFEASIBLE and solution.gap == INF
    y, z = map(np.asarray, solution.multipliers)
    x, bounds = np.asarray(solution.x), np.where(y > 0, raw.upper, np.where(y < 0, raw.lower, 0))
    slope = y @ raw.A + 2 * np.einsum("k,kij,ki->j", z, raw.G, raw.G @ x)
    level = y @ (raw.A @ x - bounds) + z @ (np.sum((raw.G @ x) ** 2, 1) - raw.caps)
    assert level - slope @ x - np.abs(slope).sum() > 0
    with pytest.raises(RuntimeError, match="No point of the region meets"):
        solution.check()


def test_a_minimum_at_the_origin():
    cone = program("linear")._replace(lower=np.zeros(M), upper=np.full(M, INF))
    cone = cone._replace(B=np.eye(N), q=cone.A.sum(0))
    solution = cone.solve(np.full(N, 0.1)).check()
    np.testing.assert_allclose(solution.x, 0, atol=1e-12)
    np.testing.assert_allclose(solution.multipliers[0], -1, atol=1e-7)


@slow
def test_a_warm_start_hands_on_its_multipliers_unless_it_failed():
    given = program()
    cold = given.solve()
    assert given.solve(cold).check().steps <= cold.steps // 4
    assert_solves(given.solve(program("infeasible").solve()), given)


def test_a_nan_in_a_constraint_is_reported():
    given = program()
    assert given._replace(G=given.G * np.nan).solve().status == fw.Status.NON_FINITE


def open_program(kind, seed=0, floor=-INF):
    return program(kind, seed)._replace(floor=floor, ceiling=INF)


@pytest.mark.slow
@pytest.mark.parametrize("floor", [-INF, 0.0])
@pytest.mark.parametrize("kind", KINDS)
def test_open_regions(kind, floor):
    given = open_program(kind, 3, floor)
    raw, factor = given.in_raw_units(3)
    assert_solves(raw.solve(), given, factor)


def test_an_open_region_without_a_point_or_without_a_minimum():
    assert open_program("infeasible").solve().status == fw.Status.INFEASIBLE
    given = open_program("linear")
    assert given._replace(caps=-given.caps).solve().status == fw.Status.INFEASIBLE
    given.A[:, 0] = given.G[..., 0] = 0
    assert given.solve().status == fw.Status.UNBOUNDED


def test_a_slight_conflict_in_an_open_region_is_told_from_a_distant_point():
    given = open_program("degenerate")._replace(caps=np.full(2, INF))
    given.lower[4] += 1e-4
    assert given.solve().status == fw.Status.INFEASIBLE

    wedge = given._replace(B=0 * given.B, q=np.eye(N)[0], A=np.zeros((M, N)))
    wedge.A[:, :2] = [[1e-6, 1], [1e-6, -1]] * 3
    solution = wedge._replace(lower=np.ones(M), upper=np.full(M, INF)).solve()
    assert solution.check().value == pytest.approx(1e6)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_an_open_region_with_its_minimum_far_from_unit_size(size):
    given = open_program("linear")
    far = given._replace(lower=size * given.lower, upper=size * given.upper)
    solution = far._replace(caps=size**2 * given.caps).solve().check()
    assert solution.value / size == pytest.approx(given.judge(), rel=1e-7)


@slow
@pytest.mark.defaults
def test_a_batch_in_float32_and_raw_units():
    given = [program(kind, seed) for seed, kind in enumerate(KINDS)]
    given += [open_program("linear"), open_program("quadratic", floor=0.0), program("infeasible")]
    raw, factors = zip(*(one.in_raw_units(seed) for seed, one in enumerate(given)), strict=True)
    crossed = raw[0]._replace(lower=raw[0].upper + 1e6)
    stacked = jax.tree.map(lambda *leaves: np.float32(leaves), *raw, crossed)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        batch = jax.jit(jax.vmap(Program.solve))(stacked)
    assert batch.x.dtype == batch.multipliers[0].dtype == np.float32
    assert batch.status[-2:].tolist() == [fw.Status.INFEASIBLE] * 2
    for i, one in enumerate(given[:-1]):
        assert_solves(jax.tree.map(lambda leaf, i=i: leaf[i], batch), one, factors[i], 1e-3)


def fit(weight, target, level, cap, radius):
    """Data in args, in a closure of a constraint, in both bounds and in the region."""
    constraints = [
        Constraint(lambda x, target: weight * x[0] + x[1] * target[0], level, level),
        Constraint(lambda x, target: x @ x, upper=cap),
    ]
    return minimize(
        lambda x, target: jnp.sum((x - target) ** 2),
        Simplex(radius),
        np.zeros(5),
        (target,),
        constraints=constraints,
    )


FIT = 2.0, np.array([0.9, 0.5, 0.8, 0.1, -0.4]), 0.6, 0.33, 1.0


@slow
def test_the_value_has_derivatives_by_data_bounds_and_the_region():
    vector, unravel = jax.flatten_util.ravel_pytree(FIT)
    both = jax.jit(jax.value_and_grad(lambda v: (s := fit(*unravel(v))).value * (s.status == 1)))
    steps = 1e-4 * np.eye(len(vector))
    differences = [(both(vector + step)[0] - both(vector - step)[0]) / 2e-4 for step in steps]
    assert np.abs(np.array(differences)[[0, -3, -2, -1]]).min() > 0.01
    np.testing.assert_allclose(both(vector)[1], differences, rtol=1e-4, atol=1e-5)


@slow
def test_other_derivatives_are_refused():
    def solve(cap):
        return fit(*FIT[:3], cap, 1.0)

    for function in (lambda cap: solve(cap).x[0], jax.grad(lambda cap: solve(cap).value)):
        with pytest.raises(TypeError, match="only the value has a derivative"):
            jax.eval_shape(jax.grad(function), 0.33)


@slow
def test_a_pytree_over_a_bare_oracle_converges_only_within_the_violation_tol():
    """The nearest point to (3, 3, 3) at which each aᵢ + b is at most 1."""
    cube = fw.lmo.Custom(lambda g: jax.tree.map(lambda leaf: jnp.where(leaf < 0, 2.0, -2.0), g))

    def solve(x0, violation_tol):
        return minimize(
            lambda x: jnp.sum((x["a"] - 3) ** 2) + (x["b"] - 3) ** 2,
            cube,
            x0,
            constraints=Constraint(lambda x: x["a"][:, None] + x["b"], upper=1),
            tol=1e3,
            violation_tol=violation_tol,
        ).check()

    rough, fine = (solve({"a": np.zeros(2), "b": 0.0}, limit) for limit in (0.1, 1e-9))
    assert fine.violation <= 1e-9 < rough.violation <= 0.1
    np.testing.assert_allclose([*fine.x["a"], fine.x["b"]], [4 / 3, 4 / 3, -1 / 3], atol=1e-4)
    np.testing.assert_allclose(fine.multipliers[0], [[10 / 3], [10 / 3]], atol=1e-3)


@slow
def test_scipys_constraints_hold_a_concave_objective_in_an_open_region():
    constraints = [
        scipy.optimize.LinearConstraint(scipy.sparse.eye_array(2), -1, [1, 2]),
        scipy.optimize.NonlinearConstraint(jnp.sum, -INF, 5),
    ]
    solution = minimize(
        lambda x, k: -(k * x + 1) @ x,
        Box(0.0, INF),
        np.full(2, 0.5),
        (3.0,),
        constraints=constraints,
    )
    np.testing.assert_allclose(solution.check().x, [1, 2], atol=1e-7)
    np.testing.assert_allclose(solution.multipliers[0], [7, 13], atol=1e-6)


@pytest.mark.parametrize(
    ("error", "message", "make"),
    [
        (ValueError, "lower <= upper", lambda: Constraint(jnp.sum, 1, 0)),
        (ValueError, "no NaN", lambda: Constraint(jnp.sum, [0, np.nan], 1)),
        (ValueError, "a number between them", lambda: Constraint(jnp.sum, INF, INF)),
        (ValueError, r"lower has shape \(2,\)", lambda: Constraint(jnp.sum, [0, 0], [1, 1, 1])),
        (TypeError, "For a matrix A", lambda: Constraint(np.eye(2), 0, 1)),
        (TypeError, "must be real numbers", lambda: Constraint(jnp.sum, "0")),
        (ValueError, r"returns shape \(2,\)", lambda: Constraint(jnp.sin, upper=np.ones(3))),
        (TypeError, "not a comparison", lambda: Constraint(lambda x: x < 1, upper=1)),
        (TypeError, "one array", lambda: Constraint(lambda x: {"a": x}, upper=1)),
        (TypeError, "cannot be traced", lambda: Constraint(lambda x: np.asarray(x), upper=1)),
        (ValueError, "no entries", lambda: Constraint(lambda x: x[:0], upper=1)),
        (TypeError, "as for SciPy's SLSQP", lambda: {"type": "eq", "fun": jnp.sum}),
        (TypeError, "belong in the region", lambda: scipy.optimize.Bounds(0, 1)),
        (ValueError, "each column", lambda: scipy.optimize.LinearConstraint(np.eye(3), 0, 1)),
        (ValueError, "use fw.minimize", list),
    ],
)
def test_bad_constraints(error, message, make):
    with pytest.raises(error, match=message):
        minimize(jnp.sum, Box(0.0, 1.0), np.zeros(2), constraints=make())


def test_a_constraint_that_takes_no_args_is_explained():
    with pytest.raises(TypeError, match="gets args too"):
        minimize(jnp.dot, Simplex(), np.zeros(2), (np.ones(2),), constraints=Constraint(jnp.sin, 0))


def test_bad_options():
    def solve(lmo, **options):
        return minimize(jnp.sum, lmo, np.zeros(2), constraints=Constraint(jnp.sum, 1), **options)

    with pytest.raises(ValueError, match="violation_tol must lie in"):
        solve(Simplex(), violation_tol=-1)
    with pytest.raises(TypeError, match="method must be None or"):
        solve(Simplex(), method="SLSQP")
    with pytest.raises(ValueError, match="Away needs a bounded region"):
        solve(Box(0.0, INF), method=fw.methods.Away())


@slow
def test_a_small_row_is_judged_apart_from_a_large_entry_and_a_slight_slope_counts():
    def run(lower, upper, slope, least):
        row = Constraint(lambda x: x[0] + slope * x[1], lower=least)
        box, x0 = Box(np.float32([0, lower]), np.float32([1, upper])), np.float32([0, lower])
        return minimize(lambda x: x[0] + 1e-4 * (x[1] - lower), box, x0, constraints=row)

    with jax.enable_x64(False):
        assert run(1e7, INF, 0.0, 0.5).check().x[0] == pytest.approx(0.5, rel=1e-3)
        assert run(1e7, INF, 0.0, 2.0).status == fw.Status.INFEASIBLE
        np.testing.assert_allclose(run(0.0, INF, 1e-5, 2.0).check().x, [1, 1e5], rtol=1e-3)
