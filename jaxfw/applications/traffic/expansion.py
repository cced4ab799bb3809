"""Network design: which candidate links are worth their cost."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfw as fw
from jaxfw.applications.traffic.network import Delays, Network, as_links
from jaxfw.applications.traffic.routes import Router

_LEAST_WIDTH = 0.1


class Expansion(NamedTuple):
    """For each candidate, whether it is `built`; the `flows` on all links; and the search's result.

    `built` and `flows` are None if a limit came before any design was found. See `expand`.
    """

    built: Any
    flows: Any
    result: fw.integer.Result


def expand(
    network: Network, candidates: Any, costs: Any, *, rtol: float = 1e-4, **options: Any
) -> Expansion:
    """Choose the links to build, to minimise their cost plus the Beckmann value of the traffic.

    Args:
        network: With all the candidate links in it.
        candidates: The indices of the links that exist only if they are built.
        costs: What each costs, in units of time multiplied by flow.
        rtol, options: For `fw.integer.minimize`, such as `timeout` and `max_nodes`.

    >>> from jaxfw.applications import traffic
    >>> roads = traffic.Network([0] * 3, [1] * 3, [[0, 4], [0, 0]], 1, capacity=1, b=1, power=1)
    >>> traffic.expand(roads, candidates=[1, 2], costs=[1, 3]).built
    array([ True, False])
    """
    candidates, costs = as_links(network, candidates, "candidates"), np.asarray(costs, float)
    if not len(candidates):
        raise ValueError("candidates is empty, so there is nothing to choose. Use assign(network).")
    if costs.shape not in ((), candidates.shape) or not np.all((costs >= 0) & (costs < np.inf)):
        raise ValueError("costs must be finite and nonnegative: one, or one for each candidate.")
    router = Router(network)
    router.require_connected()

    start = _Plan(np.zeros(len(network.tails)), np.ones(len(candidates)))
    result = fw.integer.minimize(
        _total_cost,
        _Plans(_Loading(router), candidates, 0 * start.built, start.built),
        start,
        (Delays.of(network), candidates, np.broadcast_to(costs, candidates.shape)),
        integer=_Plan(False, True),
        rtol=rtol,
        **options,
    )
    if result.x is None:
        return Expansion(None, None, result)
    return Expansion(np.asarray(result.x.built) > 0, np.asarray(result.x.flows), result)


class _Plan(NamedTuple):
    flows: Any
    built: Any


def _total_cost(plan: _Plan, delays: Delays, candidates: Array, costs: Array) -> Array:
    """A link that is partly built has a part of its capacity.

    That changes nothing for whole plans and is still convex, being a perspective; but it gives far
    better bounds than the constraint between flows and links does alone.
    """
    widths = _LEAST_WIDTH + (1 - _LEAST_WIDTH) * plan.built
    capacity = delays.capacity.at[candidates].set(delays.capacity[candidates] * widths)
    return delays._replace(capacity=capacity).beckmann(plan.flows) + costs @ plan.built


class _Loading:
    """Puts all trips on shortest routes. Equal networks compare equal, and share compiled code."""

    def __init__(self, router: Router) -> None:
        self.router = router
        self.key = tuple(np.asarray(part).tobytes() for part in vars(router).values())

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Loading) and other.key == self.key

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The link flows; all −1 if some trip has no route."""
        least, routes = self.router.shortest(times.astype(float))
        return routes.link_flows if np.isfinite(least).all() else np.full(len(times), -1.0)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["candidates", "lower", "upper"],
    meta_fields=["load"],
)
@dataclasses.dataclass(frozen=True)
class _Plans(fw.lmo.Oracle):
    """Flows that carry all trips, with flow ≤ all trips · built on each candidate."""

    load: _Loading
    candidates: Any
    lower: Any
    upper: Any

    def within(self, lower: _Plan, upper: _Plan) -> "_Plans":
        low, high = jnp.maximum(self.lower, lower.built), jnp.minimum(self.upper, upper.built)
        return dataclasses.replace(self, lower=low, upper=high)

    def search(self, direction: _Plan, memory: None, x: _Plan, enough: Array) -> fw.lmo.Answer:
        trips = float(self.load.router.trips.sum()) or 1.0
        whole = (self.lower > 0) | ((direction.built < 0) & (self.upper > 0))
        # Any other link is built just as far as its flow demands, which acts like a toll.
        tolls = jnp.where(whole, 0, jnp.where(self.upper > 0, direction.built / trips, jnp.inf))
        times = jnp.maximum(direction.flows, 0).at[self.candidates].add(tolls)
        flows = fw.lmo.Host(self.load).argmin(times)
        built = jnp.where(whole, 1, jnp.minimum(flows[self.candidates] / trips, 1))
        status = jnp.where(flows[0] < 0, fw.Status.INFEASIBLE.value, fw.Status.RUNNING.value)
        return fw.lmo.Answer(_Plan(flows, built), status=status)
