"""A town on a river has one bridge, and sites for four more. Which are worth building?"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

from jaxfw.applications import traffic

jax.config.update("jax_enable_x64", True)

places = np.mgrid[:4, :5].reshape(2, -1).T
tails, heads = np.nonzero(np.abs(places[:, None] - places).sum(-1) == 1)
crosses = places[tails, 0] + places[heads, 0] == 3
# The morning's trips lead from the west bank to the east bank.
west = places[:, 0] < 2
demand = np.outer(west, ~west) * np.random.default_rng(0).uniform(0, 20, (20, 20))
town = traffic.Network(tails, heads, demand, free_flow_time=2, capacity=300)
town = town.without(np.flatnonzero(crosses & ~west[tails]))

starts, ends = places[town.tails], places[town.heads]
sites = np.flatnonzero((starts[:, 0] == 1) & (ends[:, 0] == 2) & (starts[:, 1] > 0))
costs = np.array([900.0, 1500.0, 700.0, 600.0])

before = traffic.assign(town.without(sites)).check()
plan = traffic.expand(town, sites, costs, rtol=1e-3)
plan.result.check()
print(f"one bridge: {before}")
print(f"build in rows {starts[sites[plan.built], 1]}: {plan.result}")
assert plan.result.bound <= plan.result.value < before.value

figure, axes = plt.subplots(1, 2, figsize=(8, 4.4), layout="constrained")
old_flows = np.insert(before.flows, sites - np.arange(len(sites)), 0)
beside = 0.05 * (ends - starts)[:, ::-1] * [1, -1]
for axis, title, flows in zip(axes, ["before", "after"], [old_flows, plan.flows], strict=True):
    segments = np.stack([starts + beside, ends + beside], 1)
    roads = LineCollection(segments, linewidths=flows / 90, array=flows / 300, cmap="plasma")
    roads.set_clim(0, 3.5)
    axis.axvspan(1.3, 1.7, color="lightblue")
    axis.add_collection(roads)
    axis.plot(*places.T, "o", color="grey")
    axis.set(title=title, aspect=1, xticks=[], yticks=[])
figure.colorbar(roads, ax=axes, label="flow / capacity")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/bridges.png")
