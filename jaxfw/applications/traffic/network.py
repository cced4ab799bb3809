"""A road network, and what it costs to drive on."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

_LINK_NUMBERS = ("free_flow_time", "capacity", "b", "power", "fixed_cost")
_CLOSED_TIME = 1e30  # finite, so that a closed link's flow of 0 costs 0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Directed links, and trips between zones. Nodes count from 0, and the zones come first.

    At the flow x a link takes free_flow_time · (1 + b · (x / capacity)^power) + fixed_cost. Each of
    these is one number, or one for each link. `demand[i, j]`, dense or sparse, is the number of
    trips from zone i to zone j. No route passes through a node below `first_thru_node`.

    A link with an infinite `free_flow_time` is closed. `labels`, if given, holds each node's name
    in the file that it came from.

    >>> from jaxfw.applications import traffic
    >>> traffic.Network([0, 0], [1, 1], [[0, 3], [0, 0]], free_flow_time=[1, 2], capacity=1)
    Network(2 nodes, 2 links, 2 zones, 3 trips)
    """

    tails: Any
    heads: Any
    demand: Any
    free_flow_time: Any
    capacity: Any
    b: Any = 0.15
    power: Any = 4.0
    fixed_cost: Any = 0.0
    first_thru_node: int = 0
    labels: Any = None

    def __post_init__(self) -> None:
        tails, heads = np.asarray(self.tails), np.asarray(self.heads)
        whole = tails.dtype.kind in "iu" and heads.dtype.kind in "iu"
        if not whole or tails.ndim != 1 or tails.shape != heads.shape or not tails.size:
            raise ValueError(
                "tails and heads must be integer vectors with one entry for each link."
            )
        if min(tails.min(), heads.min(), self.first_thru_node) < 0:
            raise ValueError("A node is negative. Number the nodes from 0.")
        demand = scipy.sparse.csr_array(self.demand, dtype=float)
        if demand.shape != demand.shape[:1] * 2 or not _nonnegative(demand.data).all():
            raise ValueError("demand must be a square matrix of finite, nonnegative numbers.")
        vars(self).update(tails=tails.astype(np.int64), heads=heads.astype(np.int64), demand=demand)
        for name in _LINK_NUMBERS:
            values = np.asarray(getattr(self, name), float)
            valid = values >= 0 if name == "free_flow_time" else _nonnegative(values)
            if values.shape not in ((), tails.shape) or not valid.all():
                raise ValueError(
                    f"{name} must be finite and nonnegative: one number, or {len(tails)} of them."
                )
            vars(self)[name] = np.broadcast_to(values, tails.shape)
        congests = can_congest(self.free_flow_time, self.b, self.power)
        if len(blocked := np.flatnonzero((self.capacity == 0) & congests)):
            raise ValueError(f"Link {blocked[0]} has no capacity. Remove it, or set its b to 0.")

    @property
    def zones(self) -> int:
        return self.demand.shape[0]

    @property
    def nodes(self) -> int:
        return int(max(self.tails.max() + 1, self.heads.max() + 1, self.zones))

    def without(self, links: Any) -> "Network":
        """The network less the links with these indices."""
        names = ("tails", "heads", *_LINK_NUMBERS)
        links = as_links(self, links, "links")
        kept: dict[str, Any] = {name: np.delete(getattr(self, name), links) for name in names}
        return dataclasses.replace(self, **kept)

    def __repr__(self) -> str:
        return (
            f"Network({self.nodes} nodes, {len(self.tails)} links, {self.zones} zones, "
            f"{self.demand.sum():.8g} trips)"
        )


class Delays(NamedTuple):
    """t(x) = base + scale · (x / capacity)^power for each link, on NumPy or JAX arrays."""

    base: Any
    scale: Any
    capacity: Any
    power: Any

    @classmethod
    def of(cls, network: Network) -> "Delays":
        time = np.minimum(network.free_flow_time, _CLOSED_TIME)
        scale = np.where(network.free_flow_time < np.inf, time * network.b, 0)
        varies = can_congest(network.free_flow_time, network.b, network.power)
        return cls(
            time + network.fixed_cost + np.where(varies, 0, scale),
            np.where(varies, scale, 0),
            np.where(varies, network.capacity, 1),
            np.where(varies, network.power, 1),
        )

    def times(self, flows: Any) -> Any:
        return self.base + self.scale * self._use(flows) ** self.power

    def slopes(self, flows: Any) -> Any:
        return self.scale * self.power * self._use(flows) ** (self.power - 1) / self.capacity

    def beckmann(self, flows: Any) -> Any:
        """The sum over the links of the integral of t, whose gradient is `times` where open."""
        congestion = self.capacity * self._use(flows) ** (self.power + 1) / (self.power + 1)
        open_base = self.base * (self.base < _CLOSED_TIME)  # keeps the gradient in scale
        return (open_base * flows + self.scale * congestion).sum()

    def _use(self, flows: Any) -> Any:
        return abs(flows) / self.capacity  # rounding can leave an empty link just below zero


def can_congest(free_flow_time: Any, b: Any, power: Any) -> Any:
    """Whether a link's time depends on its flow, and so on its capacity."""
    return (free_flow_time > 0) & (free_flow_time < np.inf) & (b > 0) & (power > 0)


def as_links(network: Network, indices: Any, name: str) -> np.ndarray:
    links, count = np.atleast_1d(indices), len(network.tails)
    listed = links.ndim == 1 and (links.dtype.kind in "iu" or not links.size)
    if not listed or len(np.intersect1d(links, np.arange(count))) < len(links):
        raise ValueError(
            f"{name} must list different links, by indices from 0 to {count - 1}. "
            "For a mask, pass np.flatnonzero(mask)."
        )
    return links.astype(int)


def _nonnegative(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values < np.inf)
