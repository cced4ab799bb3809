"""Other packages on the benchmark classes, each in its best formulation.

Each function takes a class name and an instance, and gives a solver, or None where the package does
not apply. A package that is not installed is left out.
"""

import functools
import importlib.util
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from scipy import sparse

from benchmarks import baseline
from benchmarks.problems import Instance
from benchmarks.timing import Solver

_ON_SIMPLEX = ("simplex_least_squares", "a_optimal_design", "d_optimal_design")
_TIGHT = 1e-11


class QP(NamedTuple):
    """½zᵀPz + qᵀz with Az = b, Gz ≤ h and lower ≤ z ≤ upper. To form it is not timed."""

    P: Any
    q: np.ndarray
    A: Any
    b: np.ndarray
    G: Any
    h: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    to_x: Callable[[np.ndarray], np.ndarray]


def as_qp(name: str, instance: Instance) -> QP | None:
    data = instance.data

    def nonnegative(P: Any, q: np.ndarray, A: Any, to_x: Callable) -> QP:
        n, none = len(q), sparse.csc_matrix((0, len(q)))
        bounds = np.zeros(n), np.full(n, np.inf)
        return QP(P, q, A, np.ones(A.shape[0]), none, np.zeros(0), *bounds, to_x)

    if name == "simplex_least_squares":
        A, n = data["A"], len(data["b"])
        total = sparse.csc_matrix(np.ones((1, n)))
        return nonnegative(2 * A.T @ A / n, 2 * A.T @ data["b"] / n, total, lambda z: z)
    if name == "birkhoff":
        n = len(data["Y"])
        ones, eye = np.ones((1, n)), sparse.eye(n)
        sums = sparse.vstack([sparse.kron(eye, ones), sparse.kron(ones, eye)], "csc")[:-1]
        identity = sparse.eye(n * n, format="csc")
        return nonnegative(identity, -data["Y"].ravel(), sums, lambda z: z.reshape(n, n))
    if name == "k_sparse":
        # The optimum has the signs of y, so only the sizes are unknown.
        y, n = data["y"], len(data["y"])
        P, none = 2 * sparse.eye(n, format="csc"), sparse.csc_matrix((0, n))
        budget = sparse.csc_matrix(np.ones((1, n))), np.array([data["k"]], float)
        bounds = np.zeros(n), np.ones(n)
        return QP(P, -2 * abs(y), none, np.zeros(0), *budget, *bounds, lambda z: z * np.sign(y))
    return None


def piqp_solver(name: str, instance: Instance) -> Solver | None:
    import piqp

    if (qp := as_qp(name, instance)) is None:
        return None
    dense = not sparse.issparse(qp.P)
    P, A, G = (
        np.asfortranarray(M.toarray() if sparse.issparse(M) else M) if dense else M
        for M in (qp.P, qp.A, qp.G)
    )

    def solve(iterations: int) -> np.ndarray:
        solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
        settings = solver.settings
        settings.max_iter, settings.eps_abs, settings.eps_rel = iterations, _TIGHT, 0
        settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = _TIGHT, 0
        solver.setup(P, qp.q, A, qp.b, G, None, qp.h, qp.lower, qp.upper)
        solver.solve()
        return qp.to_x(np.array(solver.result.x))

    return solve


def osqp_solver(name: str, instance: Instance) -> Solver | None:
    import osqp

    if (qp := as_qp(name, instance)) is None:
        return None
    P, rows = sparse.triu(qp.P, format="csc"), sparse.vstack([qp.A, qp.G, sparse.eye(len(qp.q))])
    lower, upper = np.r_[qp.b, qp.h - np.inf, qp.lower], np.r_[qp.b, qp.h, qp.upper]
    rows = sparse.csc_matrix(rows)

    def solve(iterations: int) -> np.ndarray:
        solver = osqp.OSQP()
        limits = {"eps_abs": _TIGHT, "eps_rel": _TIGHT, "max_iter": 25 * iterations}
        solver.setup(P, qp.q, rows, lower, upper, verbose=False, **limits)
        return qp.to_x(solver.solve(raise_error=False).x)

    return solve


def clarabel_solver(name: str, instance: Instance) -> Solver | None:
    import clarabel

    if (qp := as_qp(name, instance)) is None:
        return None
    eye, capped = sparse.eye(len(qp.q), format="csr"), np.isfinite(qp.upper)
    P, rows = sparse.triu(qp.P, format="csc"), sparse.vstack([qp.A, qp.G, -eye, eye[capped]], "csc")
    sides = np.r_[qp.b, qp.h, -qp.lower, qp.upper[capped]]
    cones = [clarabel.ZeroConeT(len(qp.b)), clarabel.NonnegativeConeT(len(sides) - len(qp.b))]

    def solve(iterations: int) -> np.ndarray:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter = False, iterations
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TIGHT / 100
        solver = clarabel.DefaultSolver(P, qp.q, rows, sides, cones, settings)
        return qp.to_x(np.array(solver.solve().x))

    return solve


def jaxopt_solver(name: str, instance: Instance, accelerated: bool) -> Solver | None:
    if name not in baseline.REGIONS:
        return None
    _, args, x0 = baseline.problem(name, instance)
    return lambda iterations: _jaxopt_loop(name, accelerated)(x0, args, iterations)


@functools.cache
def _jaxopt_loop(name: str, accelerated: bool) -> Callable:
    """With the baseline's projections, which are faster than jaxopt's own."""
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    project = baseline.REGIONS[name][0]
    solver = jaxopt.ProjectedGradient(baseline.OBJECTIVES[name], project, acceleration=accelerated)

    @jax.jit
    def solve(x0: jax.Array, args: tuple, iterations: int) -> jax.Array:
        start = x0, solver.init_state(x0, args[-1], *args)
        return jax.lax.fori_loop(
            0, iterations, lambda _, c: tuple(solver.update(*c, args[-1], *args)), start
        )[0]

    return solve


def scipy_solver(name: str, instance: Instance) -> Solver | None:
    """L-BFGS-B on the box and SLSQP on the simplex."""
    x0 = np.asarray(baseline.problem(name, instance)[2])
    if name == "poisson":
        bound = instance.data["bound"]
        setup = {"method": "L-BFGS-B", "bounds": scipy.optimize.Bounds(-bound, bound)}
        options = {"ftol": 0, "gtol": 0, "maxfun": 10**9}
    elif name in _ON_SIMPLEX:
        total = scipy.optimize.LinearConstraint(np.ones(len(x0)), 1, 1)
        setup = {"method": "SLSQP", "bounds": scipy.optimize.Bounds(0, 1), "constraints": total}
        options = {"ftol": 1e-18}
    else:
        return None
    return lambda iterations: (
        scipy.optimize.minimize(
            _evaluator(name, instance),
            x0,
            jac=True,
            options=options | {"maxiter": iterations},
            **setup,
        ).x
    )


def copt_solver(name: str, instance: Instance) -> Solver | None:
    """Its Frank-Wolfe method with backtracking."""
    import copt

    x0 = np.asarray(baseline.problem(name, instance)[2])
    if name == "nuclear":
        lmo = copt.constraint.TraceBall(instance.data["radius"], x0.shape).lmo
    elif name == "poisson" or name in _ON_SIMPLEX:

        def lmo(gains: np.ndarray, x: np.ndarray, _: Any) -> tuple:
            if name == "poisson":
                return instance.data["bound"] * np.sign(gains) - x, None, None, 1.0
            return (np.arange(len(x)) == gains.argmax()) - x, None, None, 1.0
    else:
        return None
    return lambda iterations: copt.minimize_frank_wolfe(
        _evaluator(name, instance), x0.ravel(), lmo, jac=True, lipschitz=1.0, max_iter=iterations
    ).x.reshape(x0.shape)


def _evaluator(name: str, instance: Instance) -> Callable:
    """The compiled value and gradient, for solvers that work on NumPy vectors."""
    _, args, x0 = baseline.problem(name, instance)

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = _value_and_grad(name)(x.reshape(x0.shape), *args)
        if not np.isfinite(value):
            return np.inf, np.zeros_like(x)
        return float(value), np.array(grad).ravel()

    return evaluate


@functools.cache
def _value_and_grad(name: str) -> Callable:
    return jax.jit(jax.value_and_grad(baseline.OBJECTIVES[name]))


PEERS = {
    label: build
    for label, package, build in [
        ("jaxopt", "jaxopt", functools.partial(jaxopt_solver, accelerated=False)),
        ("jaxopt FISTA", "jaxopt", functools.partial(jaxopt_solver, accelerated=True)),
        ("PIQP", "piqp", piqp_solver),
        ("OSQP", "osqp", osqp_solver),
        ("Clarabel", "clarabel", clarabel_solver),
        ("SciPy", "scipy", scipy_solver),
        ("copt", "copt", copt_solver),
    ]
    if importlib.util.find_spec(package)
}
