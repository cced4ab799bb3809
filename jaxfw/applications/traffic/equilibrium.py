"""The user equilibrium, by fully corrective Frank-Wolfe with an active set for each pair of zones.

The link flows lie in a sum of polytopes, one for each pair, whose vertices are that pair's routes.
A round adds each pair's shortest route, then corrects the flows on all known routes together.
"""

import dataclasses
import operator
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array

import jaxfw as fw
from jaxfw.applications.traffic.network import Delays, Network
from jaxfw.applications.traffic.routes import Router

_FEWEST_DETOURS, _MOST_DETOURS = 512, 8192
_LINKS_PER_DETOUR = 16
_CORRECTION_STEPS = 32
_PATIENCE = 50


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Assignment:
    """Link `flows` with their travel `times`, and the Beckmann `value`: value − gap ≤ optimum.

    `gap`, the Frank-Wolfe gap, is the total travel time less what it would be if every trip took a
    shortest route at these times. `relative_gap` is its share of the total travel time.
    """

    flows: np.ndarray
    times: np.ndarray
    value: float
    gap: float
    relative_gap: float
    steps: int
    status: fw.Status

    def check(self) -> "Assignment":
        """Raise a `RuntimeError` unless the relative gap was reached."""
        if self.status != fw.Status.CONVERGED:
            raise RuntimeError(f"{self!r} did not converge. Raise rtol or max_steps.")
        return self

    def __repr__(self) -> str:
        return (
            f"Assignment({self.status.name}, value={self.value:.10g}, "
            f"relative_gap={self.relative_gap:.2g}, steps={self.steps})"
        )


class _Routes(NamedTuple):
    links: scipy.sparse.csr_array
    """A row for each route, with a 1 for each of its links."""
    pairs: np.ndarray
    flows: np.ndarray


def assign(network: Network, *, rtol: float = 1e-6, max_steps: int = 1000) -> Assignment:
    """The flows at which no driver can arrive sooner by another route, to a relative gap of `rtol`.

    They minimise the Beckmann function, the sum over the links of the integral of the travel time.
    A step is one round of shortest routes. It runs from the host, always in float64.

    >>> from jaxfw.applications import traffic
    >>> roads = traffic.Network([0, 0], [1, 1], [[0, 4], [0, 0]], [1, 2], capacity=1, b=1, power=1)
    >>> result = traffic.assign(roads, rtol=1e-10)
    >>> result.flows.round(6), result.times.round(6)
    (array([3., 1.]), array([4., 4.]))
    """
    if not rtol >= 0 or operator.index(max_steps) < 0:
        raise ValueError(f"rtol and max_steps must be at least 0, got {rtol} and {max_steps}.")
    router, delays = Router(network), network.delays
    least, links, pairs = _quicker_routes(router, delays.base, None)
    router.require_connected(least)
    routes, steps = _Routes(links, pairs, router.trips), 0
    record, record_step = np.inf, 0
    while True:
        flows = routes.flows @ routes.links
        times = delays.times(flows)
        known = np.full(len(least), np.inf)
        np.minimum.at(known, routes.pairs, routes.links @ times)
        least, links, pairs = _quicker_routes(router, times, known * (1 - 1e-14))
        total = float(times @ flows)
        gap = max(total - float(least @ router.trips), 0.0)
        if gap < 0.99 * record:
            record, record_step = gap, steps
        endings = {
            fw.Status.NON_FINITE: not np.isfinite(total),
            fw.Status.CONVERGED: gap <= rtol * total,
            fw.Status.STALLED: steps >= record_step + _PATIENCE,
            fw.Status.MAX_STEPS: steps >= max_steps,
        }
        for status in filter(endings.get, endings):
            value = float(delays.beckmann(flows))
            return Assignment(flows, times, value, gap, gap / (total or 1), steps, status)

        routes = _Routes(
            scipy.sparse.vstack([routes.links, links], "csr"),
            np.r_[routes.pairs, pairs],
            np.r_[routes.flows, np.zeros(len(pairs))],
        )
        routes = _corrected(routes, delays, len(least), tol=gap / 100)
        routes = _Routes(*(column[np.flatnonzero(routes.flows)] for column in routes))
        steps += 1


def _quicker_routes(router: Router, times: np.ndarray, known: np.ndarray | None) -> tuple:
    least, pairs, links = router.shortest(times, known)
    pairs, rows = np.unique(pairs, return_inverse=True)
    matrix = scipy.sparse.csr_array((np.ones(len(rows)), (rows, links)), (len(pairs), len(times)))
    return least, matrix, pairs


def _corrected(routes: _Routes, delays: Delays, pair_count: int, tol: float) -> _Routes:
    """Shift trips between each pair's main route and its others, the detours.

    Each detour may take a share of the main route's trips, which makes the region a box. A box can
    be scaled at will, so each shift is measured in the unit that gives it a curvature of 1.
    """
    flows, count = routes.flows @ routes.links, len(routes.flows)
    order = np.lexsort((-routes.flows, routes.pairs))
    main = order[np.searchsorted(routes.pairs[order], routes.pairs)]
    detours = np.flatnonzero(main != np.arange(count))
    if len(detours) == 0:
        return routes
    main = main[detours]
    changes = routes.links[detours] - routes.links[main]
    savings = -(changes @ delays.times(flows))

    curvature = abs(changes) @ delays.slopes(np.maximum(flows, 1e-3 * delays.capacity))
    # Where the time hardly depends on the flow, a unit step moves all the trips of the route.
    curvature = np.maximum(curvature, np.abs(savings) / routes.flows[main])
    units = 1 / np.sqrt(np.where(curvature > 0, curvature, 1))
    claims = np.maximum(savings, 0) * units**2 + 0.01 * routes.flows[main]
    shares = routes.flows[main] * claims / np.bincount(main, claims)[main]
    lower, upper = -routes.flows[detours] / units, shares / units
    changes = scipy.sparse.diags_array(units) @ changes

    # Blocks of a fixed size let one compiled solve serve every round.
    size = int(np.clip(1 << pair_count.bit_length(), _FEWEST_DETOURS, _MOST_DETOURS))
    entries = max(_LINKS_PER_DETOUR * size, 1 << len(flows).bit_length())
    shifts = np.zeros(len(detours))
    for block in _blocks(np.diff(changes.indptr), size, entries):
        stored = changes[block].tocoo()
        matrix = stored.row.astype(np.int32), stored.col.astype(np.int32), stored.data
        with jax.enable_x64(True):
            solution = fw.minimize(
                _beckmann_after,
                fw.lmo.Box(_padded(lower[block], size), _padded(upper[block], size)),
                np.zeros(size),
                (flows, delays, *(_padded(part, entries) for part in matrix)),
                tol=tol * len(block) / len(detours),
                max_steps=_CORRECTION_STEPS,
            )
        shifts[block] = np.asarray(solution.x)[: len(block)]
        flows = flows + stored.T @ shifts[block]

    shifts = np.where(shifts <= lower, -routes.flows[detours], shifts * units)
    moved = np.bincount(detours, shifts, count) - np.bincount(main, shifts, count)
    return routes._replace(flows=np.maximum(routes.flows + moved, 0))


def _blocks(lengths: np.ndarray, size: int, entries: int) -> Iterator[np.ndarray]:
    """Detours in groups that fit, drawn from all over the network so that they compete less."""
    waiting = np.random.default_rng(0).permutation(len(lengths))
    while len(waiting):
        count = np.searchsorted(lengths[waiting[:size]].cumsum(), entries, "right")
        yield np.sort(waiting[:count])
        waiting = waiting[count:]


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    return np.pad(values, (0, length - len(values)))


def _beckmann_after(
    shifts: Array, flows: Array, delays: Delays, detours: Array, links: Array, rates: Array
) -> Array:
    return delays.beckmann(flows.at[links].add(rates * shifts[detours]))
