"""The user equilibrium, by fully corrective Frank-Wolfe with an active set for each pair of zones.

The link flows lie in a sum of polytopes, one for each pair, whose vertices are that pair's routes.
A round adds each pair's shortest route, then corrects the flows on all known routes together.
"""

import dataclasses
import operator

import numpy as np

import jaxfw as fw
from jaxfw.applications.traffic.correction import corrected, extrapolated
from jaxfw.applications.traffic.network import Delays, Network
from jaxfw.applications.traffic.routes import Router

_PATIENCE = 50
_ROUNDS_WITHOUT_MOMENTUM, _MOST_MOMENTUM = 5, 0.9


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Assignment(fw.Outcome):
    """Link `flows` with their travel `times`, and the Beckmann `value`: value − gap ≤ optimum.

    `gap`, the Frank-Wolfe gap, is the total travel time less what it would be if every trip took a
    shortest route at these times. `relative_gap` is its share of the total travel time.
    See `assign`.
    """

    flows: np.ndarray
    times: np.ndarray
    value: float
    gap: float
    relative_gap: float
    steps: int
    status: fw.Status

    def advice(self) -> str:
        return "Raise rtol, max_steps or timeout."

    def __repr__(self) -> str:
        return (
            f"Assignment({self.status.name}, value={self.value:.10g}, "
            f"relative_gap={self.relative_gap:.2g}, steps={self.steps})"
        )


def assign(
    network: Network, *, rtol: float = 1e-6, max_steps: int = 1000, timeout: float | None = None
) -> Assignment:
    """The flows at which no driver can arrive sooner by another route, to a relative gap of `rtol`.

    They minimise the Beckmann function, the sum over the links of the integral of the travel time.
    A step is one round of shortest routes. `timeout`, in seconds, is checked after each round and
    includes compilation; Ctrl-C also ends the run there. It runs from the host, always in float64.

    >>> from jaxfw.applications import traffic
    >>> roads = traffic.Network([0, 0], [1, 1], [[0, 4], [0, 0]], [1, 2], capacity=1, b=1, power=1)
    >>> result = traffic.assign(roads, rtol=1e-10)
    >>> result.flows.round(6), result.times.round(6)
    (array([3., 1.]), array([4., 4.]))
    """
    if not rtol >= 0 or operator.index(max_steps) < 0:
        raise ValueError(f"rtol and max_steps must be at least 0, got {rtol} and {max_steps}.")
    with fw.Supervisor(timeout) as supervisor:
        return _equilibrate(network, rtol, max_steps, supervisor)


def _equilibrate(
    network: Network, rtol: float, max_steps: int, supervisor: fw.Supervisor
) -> Assignment:
    router, delays = Router(network), Delays.of(network)
    router.require_connected()
    _, routes = router.shortest(delays.base)
    steps, record, record_step = 0, np.inf, 0
    last_value, descents = np.inf, 0
    while True:
        flows = routes.link_flows
        times, value = delays.times(flows), float(delays.beckmann(flows))
        known = np.full(len(router.trips), np.inf)
        np.minimum.at(known, routes.pairs, routes.links @ times)
        least, quicker = router.shortest(times, known * (1 - 1e-14))
        total = float(times @ flows)
        gap = max(total - float(least @ router.trips), 0.0)
        if gap < 0.99 * record:
            record, record_step = gap, steps
        endings = {
            fw.Status.NON_FINITE: not np.isfinite(total),
            fw.Status.CONVERGED: gap <= rtol * total,
            fw.Status.STALLED: steps >= record_step + _PATIENCE,
            fw.Status.MAX_STEPS: steps >= max_steps,
            fw.Status.STOPPED: supervisor.status == fw.Status.STOPPED,
            fw.Status.TIMEOUT: supervisor.status == fw.Status.TIMEOUT,
        }
        for status in filter(endings.get, endings):
            return Assignment(flows, times, value, gap, gap / (total or 1), steps, status)

        # Momentum builds up while the value falls. Congested networks need it for their long tail.
        last_value, descents = value, descents + 1 if value < last_value else 1
        momentum = np.clip(1 - _ROUNDS_WITHOUT_MOMENTUM / descents, 0, _MOST_MOMENTUM)
        routes = extrapolated(routes, momentum).joined(quicker)
        routes = corrected(routes, delays, len(router.trips), tol=gap / 100)
        steps += 1
