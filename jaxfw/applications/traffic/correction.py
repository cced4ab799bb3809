"""The corrective step of traffic assignment: shift trips among the routes that are known."""

from collections.abc import Iterator

import jax
import numpy as np
import scipy.sparse
from jax import Array

import jaxfw as fw
from jaxfw.applications.traffic.network import Delays
from jaxfw.applications.traffic.routes import Routes

_FEWEST_DETOURS, _MOST_DETOURS = 512, 8192
_LINKS_PER_DETOUR = 16
_STEPS_ALONE, _STEPS_AMONG_OTHERS = 32, 15
"""The next block undoes what a precise solve gains, so one of several stops short of Newton."""


def extrapolated(routes: Routes, momentum: float) -> Routes:
    """Carry on with a part of the last round's shifts, as in Nesterov's method."""
    ahead = np.maximum(routes.flows + momentum * (routes.flows - routes.earlier), 0)
    excess = np.bincount(routes.pairs, ahead) / np.bincount(routes.pairs, routes.flows)
    return routes._replace(flows=ahead / excess[routes.pairs], earlier=routes.flows)


def corrected(routes: Routes, delays: Delays, pair_count: int, tol: float) -> Routes:
    """Shift trips between each pair's main route and its others, the detours; drop the unused.

    Each detour may take a share of the main route's trips, which makes the region a box. A box can
    be scaled at will, so each shift is measured in the unit that gives it a curvature of 1.
    """
    flows, count = routes.link_flows, len(routes.flows)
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
    blocks = list(_blocks(np.diff(changes.indptr), size, entries))
    for block in blocks:
        stored = changes[block].tocoo()
        matrix = stored.row.astype(np.int32), stored.col.astype(np.int32), stored.data
        with jax.enable_x64(True):
            solution = fw.minimize(
                _beckmann_after,
                fw.lmo.Box(_padded(lower[block], size), _padded(upper[block], size)),
                np.zeros(size),
                (flows, delays, *(_padded(part, entries) for part in matrix)),
                tol=tol * len(block) / len(detours),
                max_steps=_STEPS_ALONE if len(blocks) == 1 else _STEPS_AMONG_OTHERS,
            )
        shifts[block] = np.asarray(solution.x)[: len(block)]
        flows = flows + stored.T @ shifts[block]

    shifts = np.where(shifts <= lower, -routes.flows[detours], shifts * units)
    moved = np.bincount(detours, shifts, count) - np.bincount(main, shifts, count)
    routes = routes._replace(flows=routes.flows + moved)
    return Routes(*(column[np.flatnonzero(routes.flows > 0)] for column in routes))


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
