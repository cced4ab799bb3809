"""The host side of `Polytope`: HiGHS models that live from one call to the next.

A compiled program sends all the numbers with every call, so it serves any polytope of its shapes.
The matrix then finds its model again by its content.
"""

import collections
import hashlib
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from jaxfw._base import checks
from jaxfw._base.status import Status
from jaxfw.lmo.linear.constraints import to_scipy

_KEPT_MODELS = 16
# HiGHS's tolerances are absolute, so costs of this size are resolved to 1e-12 of the largest.
_COST_SIZE = 1024.0
# Without finite bounds on the integers, branching may never end.
_MAX_NODES, _MAX_NODES_WITHOUT_BOUNDS = 1_000_000, 20_000
_OPTIONS = {
    "output_flag": False,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    "mip_heuristic_run_feasibility_jump": False,  # half the time of a small problem
    "simplex_iteration_limit": 100_000_000,
}


class Program(NamedTuple):
    """Minimise ⟨costs, v⟩ where lower ≤ (A_ub v, A_eq v, v) ≤ upper: m rows, then n variables."""

    costs: Any
    matrices: Any
    integer: Any
    lower: Any
    upper: Any


class Result(NamedTuple):
    vertex: Any
    status: Any
    error: Any
    prices: Any
    """For a linear program: the multiplier of each row and variable."""
    corner: Any
    """For a linear program: the n rows and variables whose bounds fix the vertex."""


class Model:
    """One matrix in HiGHS, with the basis of its last solve."""

    def __init__(self, program: Program) -> None:
        self.highspy = highspy = checks.import_extra("highspy", "highs")
        n, self.integer = len(program.costs), program.integer
        matrix = _stack(program.matrices, n)
        self.row_sizes = _power_of_two(abs(matrix).max(axis=1).toarray().ravel())
        self.matrix = scipy.sparse.csr_array(matrix / self.row_sizes[:, None])
        self.m, self.columns = matrix.shape[0], np.arange(n, dtype=np.int32)
        self.row_bounds = np.tile([[-np.inf], [np.inf]], self.m)
        self.highs = highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            highs.setOptionValue(name, value)
        highs.addVars(n, np.zeros(n), np.zeros(n))
        rows = self.matrix
        highs.addRows(self.m, *self.row_bounds, rows.nnz, rows.indptr, rows.indices, rows.data)
        if self.integer is not None:
            highs.changeColsIntegrality(n, self.columns, self.integer.astype(np.uint8))

    def solve(self, program: Program) -> Result:
        n, linear = len(self.columns), self.integer is None
        sizes = np.concatenate([self.row_sizes, np.ones(n)])
        bounds = np.stack([program.lower, program.upper]) / sizes
        nothing = Result(np.full(n, np.nan), Status.INFEASIBLE, 0.0, np.nan * sizes, self.columns)
        if np.any((bounds[0] > bounds[1]) | (bounds[0] == np.inf) | (bounds[1] == -np.inf)):
            return nothing
        unit = _typical_size(bounds) if linear else 1.0
        cost_unit = _power_of_two(np.abs(program.costs).max()) / _COST_SIZE
        # Rounding to float32 alone can make consistent equations disagree.
        tolerance = max(1e-9, 8 * float(np.finfo(program.lower.dtype).eps))
        self._set_bounds(bounds / unit, tolerance)
        if not self._is_feasible(program.costs / cost_unit):
            return nothing

        solution = self.highs.getSolution()
        vertex = np.clip(unit * np.array(solution.col_value), *bounds[:, self.m :])
        if not linear:
            vertex = np.where(self.integer, np.round(vertex), vertex)
        self._verify(vertex, bounds[:, : self.m], 1000 * tolerance, unit)
        if linear:
            prices = cost_unit * np.array([*solution.row_dual, *solution.col_dual]) / sizes
            return Result(vertex + 0.0, Status.RUNNING, 0.0, prices, self._corner())
        info = self.highs.getInfo()
        error = cost_unit * max(info.objective_function_value - info.mip_dual_bound, 0)
        return Result(vertex + 0.0, Status.RUNNING, error, 0 * sizes, self.columns)

    def _set_bounds(self, bounds: np.ndarray, tolerance: float) -> None:
        for option in ("primal_feasibility_tolerance", "mip_feasibility_tolerance"):
            self.highs.setOptionValue(option, tolerance)
        if self.integer is not None:
            boxed = np.isfinite(bounds[:, self.m :][:, self.integer]).all()
            limit = _MAX_NODES if boxed else _MAX_NODES_WITHOUT_BOUNDS
            self.highs.setOptionValue("mip_max_nodes", limit)
        self.highs.changeColsBounds(len(self.columns), self.columns, *bounds[:, self.m :])
        for row in np.flatnonzero((bounds[:, : self.m] != self.row_bounds).any(0)):
            self.highs.changeRowBounds(row, *bounds[:, row])
        self.row_bounds = bounds[:, : self.m]

    def _is_feasible(self, costs: np.ndarray) -> bool:
        """Solve, and raise unless the outcome is a minimum or an empty region."""
        outcomes = self.highspy.HighsModelStatus
        self.highs.changeColsCost(len(costs), self.columns, costs)
        self.highs.run()
        troubles = outcomes.kUnknown, outcomes.kSolveError, outcomes.kNotset
        if self.highs.getModelStatus() in troubles:
            self.highs.clearSolver()  # the old basis may be to blame
            self.highs.run()
        outcome = self.highs.getModelStatus()
        if outcome in (outcomes.kOptimal, outcomes.kInfeasible):
            return outcome == outcomes.kOptimal
        if outcome == outcomes.kSolutionLimit:
            raise RuntimeError(
                "HiGHS reached its node limit. Give the integer variables finite, tight bounds."
            )
        if outcome not in (outcomes.kUnbounded, outcomes.kUnboundedOrInfeasible):
            raise RuntimeError(f"HiGHS gave up: {self.highs.modelStatusToString(outcome)}.")
        if costs.any() and self._is_feasible(0 * costs):
            raise ValueError("the region is unbounded. Add constraints or finite bounds.")
        return False

    def _verify(
        self, vertex: np.ndarray, bounds: np.ndarray, tolerance: float, unit: float
    ) -> None:
        values = self.matrix @ vertex
        slack = tolerance * (unit + abs(self.matrix) @ abs(vertex))
        if np.any((values < bounds[0] - slack) | (values > bounds[1] + slack)):
            raise RuntimeError("HiGHS's answer breaks a constraint. Scale the variables alike.")

    def _corner(self) -> np.ndarray:
        basis, basic = self.highs.getBasis(), self.highspy.HighsBasisStatus.kBasic
        return np.flatnonzero([status != basic for status in basis.row_status + basis.col_status])


_models: collections.OrderedDict[bytes, Model] = collections.OrderedDict()
_lock = threading.Lock()


def solve_program(program: Program) -> Result:
    if not np.isfinite(program.costs).all() or np.isnan([program.lower, program.upper]).any():
        raise ValueError("a cost is infinite or NaN, or a bound is NaN.")
    program = program._replace(costs=program.costs.astype(float))
    digest = hashlib.sha1(usedforsecurity=False)
    leaves, structure = jax.tree.flatten((program.matrices, program.integer))
    digest.update(
        repr((structure, len(program.costs), [(a.shape, a.dtype) for a in leaves])).encode()
    )
    for leaf in leaves:
        digest.update(leaf.tobytes())
    key = digest.digest()
    with _lock:
        _models[key] = model = _models.pop(key, None) or Model(program)
        if len(_models) > _KEPT_MODELS:
            _models.popitem(last=False)
        return model.solve(program)


def solve_corner(
    matrices: Any, corner: np.ndarray, b: np.ndarray, transpose: np.ndarray
) -> np.ndarray:
    """Solve the n equations that fix a vertex, or their transpose."""
    rows = scipy.sparse.vstack([_stack(matrices, len(b)), scipy.sparse.eye_array(len(b))], "csr")
    return splu(rows[corner].tocsc()).solve(b.astype(float), "T" if transpose else "N")


def _stack(matrices: Any, n: int) -> scipy.sparse.csr_array:
    return scipy.sparse.vstack([to_scipy(matrix, n) for matrix in matrices], "csr")


def _power_of_two(sizes: Any) -> Any:
    """Near each size, and 1 for 0. Dividing by it is exact."""
    return np.ldexp(1.0, np.where(sizes > 0, np.frexp(sizes)[1] - 1, 0))


def _typical_size(bounds: np.ndarray) -> float:
    """1, unless all the bounds are smaller than that or all are larger."""
    sizes = np.abs(bounds[np.isfinite(bounds) & (bounds != 0)])
    return float(_power_of_two(np.clip(1, sizes.min(), sizes.max()))) if sizes.size else 1.0
