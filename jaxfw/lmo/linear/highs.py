"""One matrix in HiGHS, in units of its own. Its tolerances are absolute, so the units matter."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxfw._base import checks

# Costs of this size are resolved to 1e-12 of the largest.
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


class NodeLimitError(RuntimeError):
    """A failure that other units would only repeat, at length."""


class Claim(NamedTuple):
    """What HiGHS takes for a minimum, in the caller's units. Nothing in it has been checked."""

    point: np.ndarray
    resolution: np.ndarray
    """For each variable, the size that HiGHS cannot tell from zero."""
    multipliers: Any
    """For a linear program: those of the rows."""
    corner: np.ndarray
    """For a linear program: the n rows and variables whose bounds fix the point."""
    bound: float
    """For an integer program: no point costs less."""


class ScaledModel:
    """A matrix with its rows and its variables measured in these units, and its last basis."""

    def __init__(self, matrix: Any, integer: Any, row_units: Any, column_units: Any) -> None:
        self.highspy = highspy = checks.import_extra("highspy", "highs")
        (self.m, n), self.integer = matrix.shape, integer
        row_units, column_units = _power_of_two(row_units), _power_of_two(column_units)
        self.units = np.concatenate([row_units, column_units])
        rows = scipy.sparse.csr_array(matrix.multiply(column_units[None]) / row_units[:, None])
        self.columns = np.arange(n, dtype=np.int32)
        self.row_bounds = np.tile([[-np.inf], [np.inf]], self.m)
        self.highs = highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            highs.setOptionValue(name, value)
        highs.addVars(n, np.zeros(n), np.zeros(n))
        highs.addRows(self.m, *self.row_bounds, rows.nnz, rows.indptr, rows.indices, rows.data)
        if integer is not None:
            highs.changeColsIntegrality(n, self.columns, integer.astype(np.uint8))

    def solve(self, costs: Any, limits: Any, tolerance: float, cold: bool) -> Claim | None:
        """None if the region seems empty. The tolerance is relative to the typical limit."""
        linear, bounds = self.integer is None, limits / self.units
        # HiGHS takes no tolerance below 1e-10, so a finer one comes from a smaller unit.
        finer = float(_power_of_two(min(tolerance / 1e-9, 1)))
        unit = _typical_size(bounds) * finer if linear else 1.0
        units = unit * self.units[self.m :]
        cost_unit = _power_of_two(np.abs(costs * units).max()) / _COST_SIZE
        self._set_bounds(bounds / unit, max(tolerance, 1e-9 if linear else 1e-10))
        if cold:
            self.highs.clearSolver()
        if not self._is_feasible(costs * units / cost_unit):
            return None

        solution = self.highs.getSolution()
        point, resolution = units * solution.col_value, units * max(tolerance, 1e-9)
        if not linear:
            bound = cost_unit * self.highs.getInfo().mip_dual_bound
            return Claim(point, resolution, None, self.columns, bound)
        multipliers = cost_unit * np.array(solution.row_dual) / (unit * self.units[: self.m])
        return Claim(point, resolution, multipliers, self._corner(), -np.inf)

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
            raise NodeLimitError(
                "HiGHS reached its node limit. Give the integer variables finite, tight bounds."
            )
        if outcome not in (outcomes.kUnbounded, outcomes.kUnboundedOrInfeasible):
            raise RuntimeError(f"HiGHS gave up: {self.highs.modelStatusToString(outcome)}.")
        if costs.any() and self._is_feasible(0 * costs):
            raise ValueError(
                "the region is unbounded. Add constraints or finite bounds. Without integer "
                "variables, fw.minimize with method=None needs neither."
            )
        return False

    def _corner(self) -> np.ndarray:
        # HiGHS numbers a basic row i as −1 − i. Without entries it has no factor, and would crash.
        rows = -1 - np.arange(self.m)
        basic = self.highs.getBasicVariables()[1] if self.highs.getNumNz() else rows
        is_held = np.ones(len(self.units), bool)
        is_held[np.where(basic < 0, -1 - basic, self.m + basic)] = False
        return np.flatnonzero(is_held)


def _power_of_two(sizes: Any) -> Any:
    """Near each size, and 1 for 0. Dividing by it is exact."""
    return np.ldexp(1.0, np.where(sizes > 0, np.frexp(sizes)[1] - 1, 0))


def _typical_size(bounds: np.ndarray) -> float:
    """1, unless all the bounds are smaller than that or all are larger."""
    sizes = np.abs(bounds[np.isfinite(bounds) & (bounds != 0)])
    return float(_power_of_two(np.clip(1, sizes.min(), sizes.max()))) if sizes.size else 1.0
