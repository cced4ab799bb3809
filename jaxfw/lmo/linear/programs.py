"""The host side of `Polytope`: HiGHS's answers, checked in float64 and sought again if they fail.

A compiled program sends all the numbers with every call, so it serves any polytope of its shapes.
The matrix then finds its HiGHS models again by its content.
"""

import collections
import contextlib
import hashlib
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from jaxfw._base.status import Status
from jaxfw.lmo.linear.constraints import stacked
from jaxfw.lmo.linear.highs import Claim, NodeLimitError, ScaledModel
from jaxfw.lmo.linear.rows import UNLIKE, Rows, data_error, extremes, row_slack

_KEPT_MATRICES = 16
_TOLERANCE, _FINE_TOLERANCE = 1e-9, 1e-12
_BALANCING_ROUNDS = 4  # the units hardly change after these
_WIDEST_ROW = 1e12  # HiGHS refuses entries from 1e15
_PRICE_NOISE = 1e-11  # of the terms of a reduced cost
_NEARLY_WHOLE = 1e-6  # for a computed bound, such as 0.3 / 0.1
_FARTHEST = 1e15  # times the largest limit: there, the limits are lost in a vertex's rounding
_WIDENING = 8  # of a reach within which the region is empty
_MAX_SPLITS = 200  # of one integer program, each at the price of several HiGHS runs


class Program(NamedTuple):
    """Minimise ⟨costs, v⟩ where lower ≤ (A_ub v, A_eq v, v) ≤ upper: m rows, then n variables."""

    costs: Any
    matrices: Any
    integer: Any
    lower: Any
    upper: Any
    remainders: Any
    """What the cast to float32 took from the matrices and the right-hand sides, or None."""
    reach: Any = None
    """If the region is unbounded: the size of the bounds that replace the infinite ones."""


class Optimum(NamedTuple):
    vertex: Any
    status: Any
    error: Any
    """How far the cost of the vertex may lie above the minimum."""
    prices: Any
    """For a linear program: the multiplier of each row and variable."""
    corner: Any
    """For a linear program: the n rows and variables whose bounds fix the vertex."""


class Programs:
    """Solves the programs of one matrix."""

    def __init__(self, program: Program) -> None:
        self.n, self.integer = len(program.costs), program.integer
        dtype, restored = program.lower.dtype, program.remainders is not None
        matrix = stacked(program.matrices, self.n, program.remainders)
        self.rows = Rows(matrix, data_error(np.float64 if restored else dtype))
        self.m, self.slack = matrix.shape[0], row_slack(dtype) / 4
        # Rounding to float32 alone can make consistent equations disagree.
        self.tolerance = max(_TOLERANCE, 8 * float(np.finfo(dtype).eps))
        least, largest = extremes(self.rows.sizes, 1)
        self.unlike = np.any(largest > UNLIKE * least)
        self.models: list[ScaledModel] = []
        self.unbuilt = _scalings(self.rows.sizes, self.integer is None)
        self.openness: dict[bytes, bool] = {}

    def is_open(self, limits: np.ndarray) -> bool:
        """Whether some direction meets no constraint. Only which sides are finite matters."""
        finite = np.isfinite(limits)
        if (key := finite.tobytes()) not in self.openness:
            cone = _cut(np.where(finite, 0, [[-np.inf], [np.inf]]), self.n, 1)
            # A direction either gains room on some side, or lies in a line that has no side.
            sides = finite[1].astype(float) - finite[0]
            normals = self.rows.matrix.T @ (sides[: self.m] / extremes(self.rows.sizes, 1)[1])
            generic = np.cos(1 + np.arange(self.n)) * ~finite[:, self.m :].any(0)
            ends = (self.solve(costs, cone) for costs in (normals + sides[self.m :], generic))
            self.openness[key] = any(end and np.abs(end.vertex).max() > 0.5 for end in ends)
        return self.openness[key]

    def solve(self, costs: np.ndarray, limits: np.ndarray) -> Optimum | None:
        """None if the region is empty.

        HiGHS takes a variable for whole that is nearly so, and a large coefficient turns the
        difference into a broken row. Such a variable is branched on here.
        """
        best, bound, waiting = None, np.inf, [limits]
        for _ in range(_MAX_SPLITS):
            found, parts = self._solve_or_split(costs, waiting.pop())
            waiting += parts
            if found is not None:
                bound = min(bound, costs @ found.vertex - found.error)
                if best is None or costs @ found.vertex < costs @ best.vertex:
                    best = found
            if not waiting:
                return best and best._replace(error=max(costs @ best.vertex - bound, 0))
        raise RuntimeError(_BROKEN)

    def _solve_or_split(self, costs: Any, limits: Any) -> tuple[Optimum | None, list]:
        """Try each scaling, until an answer passes that there is no cause to doubt."""
        if np.any((limits[0] > limits[1]) | (limits[0] == np.inf) | (limits[1] == -np.inf)):
            return None, []
        rejected: list[Claim] = []
        passed, errors, empty = [], [], False
        for model, tolerance, cold in self._attempts():
            widened = self._widened(limits, rejected[0].point) if rejected else limits
            try:
                claim = model.solve(costs, widened, tolerance, cold)
            except NodeLimitError:
                raise
            except (RuntimeError, ValueError) as error:
                errors.append(error)
                continue
            if claim is None:
                empty = True
                if not self.unlike:
                    break
            elif (found := self._checked(claim, costs, limits)) is None:
                rejected.append(claim)
            else:
                passed.append(found)
                proven = self.integer is None or not self.unlike
                if proven and found.error <= self.slack * (np.abs(costs) @ np.abs(found.vertex)):
                    return found, []
        for claim in rejected[::-1]:
            # A rejected point that is no cheaper than a sound one raises no doubt about it.
            doubted = all(self._undercuts(claim, found, costs) for found in passed)
            if doubted and (parts := self._split(claim.point, limits)):
                return None, parts
        if passed:
            return min(passed, key=lambda found: (costs @ found.vertex, found.error)), []
        if empty:
            return None, []
        raise RuntimeError(_BROKEN) if rejected else errors[0]

    def _attempts(self) -> Iterator[tuple[ScaledModel, float, bool]]:
        """A model, its tolerance, and whether to drop its basis; the cheapest come first."""
        yield self._model(0), self.tolerance, False
        if self.integer is None:
            yield self._model(1), _FINE_TOLERANCE, False
        for index in (1, 2, 0):
            yield self._model(index), _TOLERANCE, True

    def _model(self, index: int) -> ScaledModel:
        while len(self.models) <= index:
            self.models.append(ScaledModel(self.rows.matrix, self.integer, *next(self.unbuilt)))
        return self.models[index]

    def _widened(self, limits: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Each row takes the rounding of its own data, where HiGHS would load one with it all."""
        low, high = sides = limits[:, : self.m]
        of_sides = np.where(low == high, self.rows.eps * np.abs(high), self.rows.error_of(sides))
        errors = (self.rows.errors @ np.abs(point) + of_sides) / 2
        return limits + np.pad([[-1], [1]] * errors, [(0, 0), (0, self.n)])

    def _checked(self, claim: Claim, costs: np.ndarray, limits: np.ndarray) -> Optimum | None:
        """The claim with its point cleaned of noise, unless that breaks a row."""
        sides, (lower, upper) = limits[:, : self.m], limits[:, self.m :]
        vertex = claim.point if self.integer is None else self._rounded(claim.point)
        vertex = np.clip(vertex, lower, upper) + 0.0
        whole = lower == upper if self.integer is None else (lower == upper) | self.integer
        whole &= vertex == np.round(vertex)
        may_vanish = (np.abs(vertex) <= claim.resolution) & (lower <= 0) & (upper >= 0)
        slack = np.where(whole, 0, self.slack)
        while (broken := self.rows.broken(vertex, sides, slack * np.abs(vertex))).any():
            noise = may_vanish & (vertex != 0) & (broken @ self.rows.sizes > 0)
            if not noise.any():
                return None
            vertex[noise] = 0
        if self.integer is None:
            prices, error = self._duality(vertex, claim.multipliers, costs, limits)
        else:
            prices, error = np.zeros(self.m + self.n), max(costs @ vertex - claim.bound, 0)
        return Optimum(vertex, Status.RUNNING, error, prices, claim.corner)

    def _duality(self, vertex: Any, multipliers: Any, costs: Any, limits: Any) -> tuple[Any, float]:
        """The prices, and the gap that they leave beyond rounding."""
        matrix, sizes, (low, high) = self.rows.matrix, self.rows.sizes, limits[:, : self.m]
        multipliers = np.where(np.isfinite(np.where(multipliers > 0, low, high)), multipliers, 0)
        reduced = costs - multipliers @ matrix
        noise = _PRICE_NOISE * (np.abs(costs) + np.abs(multipliers) @ sizes)
        prices = np.concatenate([multipliers, np.where(np.abs(reduced) > noise, reduced, 0)])
        values = np.concatenate([matrix @ vertex, vertex])
        terms = np.concatenate([sizes @ np.abs(vertex), np.abs(vertex)])
        room = np.abs(values - np.where(prices > 0, *limits))
        counts = np.isfinite(room) & (room > self.slack * terms)
        return prices, np.abs(prices[counts]) @ room[counts]

    def _undercuts(self, claim: Claim, found: Optimum, costs: np.ndarray) -> bool:
        return costs @ (found.vertex - claim.point) > self.slack * (abs(costs) @ abs(found.vertex))

    def _split(self, point: np.ndarray, limits: np.ndarray) -> list[np.ndarray]:
        """Below, above and at the whole value of the variable whose rounding moves a row most."""
        if self.integer is None:
            return []
        free = self.integer & (limits[0] < limits[1])[self.m :]
        if not free.any():
            return []
        weights = extremes(self.rows.sizes, 0)[1]
        moves = np.abs(self._rounded(point) - point) + np.finfo(float).eps
        entry = np.argmax(np.where(free, weights * moves, -1))
        (lower, upper), k = limits[:, self.m + entry], np.round(point[entry])
        parts = [limits.copy() for _ in range(3)]
        for part, ends in zip(parts, [(lower, k - 1), (k + 1, upper), (k, k)], strict=True):
            part[:, self.m + entry] = ends
        return parts

    def _rounded(self, point: np.ndarray) -> np.ndarray:
        return np.where(self.integer, np.round(point), point)


_BROKEN = (
    "HiGHS's answers break a constraint in every scaling, because a row mixes very large and very "
    "small terms. Shrink its big-M coefficients, or give the variables similar sizes."
)


def _scalings(sizes: Any, linear: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Units of the rows and the variables: by the largest entry, balanced, and by the least."""
    (least, largest), ones = extremes(sizes, 1), np.ones(sizes.shape[1])
    yield largest, ones
    rows, columns = np.sqrt(least * largest), ones
    for _ in range(_BALANCING_ROUNDS if linear else 0):
        columns = 1 / np.sqrt(np.prod(extremes(sizes / rows[:, None], 0), 0))
        rows = np.sqrt(np.prod(extremes(sizes.multiply(columns[None]), 1), 0))
    yield np.maximum(rows, extremes(sizes.multiply(columns[None]), 1)[1] / _WIDEST_ROW), columns
    yield np.maximum(least, largest / _WIDEST_ROW), ones


_known: collections.OrderedDict[bytes, Programs] = collections.OrderedDict()
_lock = threading.Lock()


def solve_program(program: Program) -> Optimum:
    costs, limits = program.costs.astype(float), np.array([program.lower, program.upper], float)
    if not np.isfinite(costs).all() or np.isnan(limits).any():
        raise ValueError("a cost is infinite or NaN, or a bound is NaN.")
    n = len(costs)
    if program.remainders is not None and program.lower.dtype == np.float32:
        limits[:, :-n] += program.remainders.sides
    if program.integer is not None:
        lower, upper = bounds = limits[:, -n:]
        whole = np.ceil(lower - _NEARLY_WHOLE), np.floor(upper + _NEARLY_WHOLE)
        limits[:, -n:] = np.where(program.integer, whole, bounds)
    key = _digest(program)
    with _lock:
        _known[key] = programs = _known.pop(key, None) or Programs(program)
        if len(_known) > _KEPT_MATRICES:
            _known.popitem(last=False)
        if program.reach is not None and programs.is_open(limits):
            found = _solve_within(float(program.reach), programs, costs, limits)
        else:
            found = programs.solve(costs, limits)
    return found or _no_vertex(Status.INFEASIBLE, limits, n)


def _solve_within(reach: float, programs: Programs, costs: Any, limits: Any) -> Optimum | None:
    """The best vertex of a bounded part of the region."""
    n, sizes = len(costs), np.abs(limits[np.isfinite(limits)])
    farthest = _FARTHEST * sizes.max(initial=1)
    if sizes.any() and reach > farthest:
        return _no_vertex(Status.UNBOUNDED, limits, n)
    found, may_retry = None, True
    while found is None:
        try:
            found = programs.solve(costs, cut := _cut(limits, n, reach))
        except RuntimeError:  # another cut has other vertices, whose rounding may be kinder
            if not may_retry:
                raise
            reach, may_retry = 2 * reach, False
            continue
        # A start may lie far from the region. A vertex of it may lie much further still.
        if found is None and (reach := _WIDENING * reach) > farthest:
            return None
    # An entry that lies far out for no gain would draw x outwards, and the reach with it.
    idle = (cut != limits) & (cut == np.pad(found.vertex, (programs.m, 0))) & (found.prices == 0)
    if idle.any():
        with contextlib.suppress(RuntimeError, ValueError):
            return programs.solve(costs, np.where(idle.any(0), limits, cut)) or found
    return found


def _cut(limits: np.ndarray, n: int, reach: float) -> np.ndarray:
    """With ±reach for the infinite bounds of the variables."""
    rows, bounds = limits[:, :-n], limits[:, -n:]
    return np.hstack([rows, np.where(np.isinf(bounds), [[-reach], [reach]], bounds)])


def _no_vertex(status: Status, limits: np.ndarray, n: int) -> Optimum:
    nan = np.full(limits.shape[1], np.nan)
    return Optimum(nan[:n], status, 0.0, nan, np.arange(n))


def _digest(program: Program) -> bytes:
    remainders = program.remainders and program.remainders.matrices
    leaves, structure = jax.tree.flatten((program.matrices, program.integer, remainders))
    kinds = [(a.shape, a.dtype) for a in (*leaves, program.costs, program.lower)]
    digest = hashlib.sha1(repr((structure, kinds)).encode(), usedforsecurity=False)
    for leaf in leaves:
        digest.update(leaf.tobytes())
    return digest.digest()


def solve_corner(
    matrices: Any, corner: np.ndarray, b: np.ndarray, transpose: np.ndarray
) -> np.ndarray:
    """Solve the n equations that fix a vertex, or their transpose."""
    rows = scipy.sparse.vstack([stacked(matrices, len(b)), scipy.sparse.eye_array(len(b))], "csr")
    return splu(rows[corner].tocsc()).solve(b.astype(float), "T" if transpose else "N")
