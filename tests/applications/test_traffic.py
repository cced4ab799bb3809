"""Equilibria against published flows and NetworkX, and network design against enumeration."""

import dataclasses
import itertools
import tracemalloc

import jax
import networkx as nx
import numpy as np
import pytest

import jaxfw as fw
from jaxfw.applications import traffic

# Braess's network, in which the last link makes every trip slower.
BRAESS = traffic.Network(
    tails=[0, 0, 2, 3, 2],
    heads=[2, 3, 1, 1, 3],
    demand=[[0, 6], [0, 0]],
    free_flow_time=[10, 1, 1, 10, 1],
    capacity=1,
    b=1,
    power=1,
    fixed_cost=[0, 59, 59, 0, 9],
)


def read(folder, name):
    return traffic.read_tntp(*(folder / f"traffic/{name}_{kind}.tntp" for kind in ("net", "trips")))


def grid(side, zones, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(side * side)
    edges = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).to_directed().edges
    tails, heads = labels[np.array(edges)].T
    demand = rng.uniform(0, 1, (zones, zones))
    capacity = rng.uniform(0.5, 1, len(tails)) * demand.sum() / side / 3
    return traffic.Network(tails, heads, demand, rng.uniform(1, 2, len(tails)), capacity)


def test_braess():
    with jax.enable_x64(False):
        result = traffic.assign(BRAESS, rtol=1e-12).check()
    np.testing.assert_allclose(result.flows, [4, 2, 2, 4, 2], atol=1e-9)
    np.testing.assert_allclose(result.times, [50, 62, 62, 50, 12], atol=1e-8)


@pytest.mark.parametrize(
    ("limit", "status"),
    [({}, "CONVERGED"), ({"max_steps": 1}, "MAX_STEPS"), ({"timeout": 0}, "TIMEOUT")],
)
def test_the_gap_and_the_flows_are_true(limit, status):
    network = grid(5, 10)
    result = traffic.assign(network, rtol=1e-9, **limit)
    assert result.status.name == status
    times = network.free_flow_time * (1 + 0.15 * (result.flows / network.capacity) ** 4)
    graph, demand = nx.DiGraph(), network.demand.toarray()
    graph.add_weighted_edges_from(zip(network.tails, network.heads, times, strict=True))
    least = np.sum(nx.floyd_warshall_numpy(graph, range(25))[:10, :10] * demand)
    assert result.relative_gap == pytest.approx(1 - least / (times @ result.flows), abs=1e-13)
    balance = np.bincount(network.tails, result.flows) - np.bincount(network.heads, result.flows)
    np.testing.assert_allclose(balance, np.pad(demand.sum(1) - demand.sum(0), (0, 15)), atol=1e-10)


def test_routes_avoid_zones_and_use_free_links():
    demand = np.diag([5.0, 0, 0])
    demand[0, 1] = 2
    network = traffic.Network([0, 2, 0, 3], [2, 1, 3, 1], demand, [0, 0, 0, 9], 1, power=0)
    assert traffic.assign(network).flows.tolist() == [2, 2, 0, 0]
    result = traffic.assign(dataclasses.replace(network, first_thru_node=3))
    assert result.flows.tolist() == [0, 0, 2, 2]
    assert result.value == pytest.approx(2 * 9 * 1.15)


def test_no_trips_no_flows():
    assert not traffic.assign(dataclasses.replace(BRAESS, demand=np.zeros((2, 2)))).check().value


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("SiouxFalls", 4_231_335.287),
        pytest.param("Anaheim", 1_286_032.171, marks=pytest.mark.slow),
        pytest.param("Winnipeg", 827_911.495, marks=pytest.mark.slow),
    ],
)
def test_published_equilibria(data_dir, name, optimum):
    result = traffic.assign(read(data_dir, name), rtol=1e-6).check()
    assert result.value == pytest.approx(optimum, rel=1e-6)
    assert result.value - result.gap <= optimum + 1e-3 <= result.value + 2e-3
    published = np.loadtxt(data_dir / f"traffic/{name}_flow.tntp", skiprows=1)
    np.testing.assert_allclose(result.times, published[:, 3], rtol=1e-2)


@pytest.mark.slow
def test_a_thousand_nodes_and_three_hundred_zones_take_little_memory():
    network = grid(32, 300)
    network = dataclasses.replace(network, demand=network.demand / 3)
    tracemalloc.start()
    result = traffic.assign(network, rtol=1e-4, max_steps=30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == fw.Status.CONVERGED and peak < 500e6


def enumerated(network, candidates, costs):
    """For each design that connects the zones, its total cost and a lower bound on that."""
    for built in map(np.array, itertools.product([False, True], repeat=len(candidates))):
        try:
            result = traffic.assign(network.without(candidates[~built]), rtol=1e-7)
        except ValueError:
            continue
        yield result.value + costs @ built, result.value - result.gap + costs @ built, tuple(built)


def assert_best_design(network, candidates, costs, rtol):
    expansion = traffic.expand(network, candidates, costs, rtol=rtol)
    value, bound, built = min(enumerated(network, candidates, costs))
    assert tuple(expansion.built) == built
    assert expansion.result.check().bound <= value * (1 + 1e-12)
    assert bound * (1 - 1e-12) <= expansion.result.value <= value * (1 + 1.01 * rtol)
    assert not expansion.flows[candidates[~expansion.built]].any()


@pytest.mark.parametrize("seed", range(4))
def test_designs_that_may_disconnect_the_zones(seed):
    costs = np.random.default_rng(seed).uniform(0, 150, 4)
    assert_best_design(BRAESS, np.array([0, 1, 2, 4]), costs, 1e-7)


@pytest.mark.slow
def test_six_candidates_on_sioux_falls(data_dir):
    costs = np.array([150e3, 60e3, 250e3, 90e3, 200e3, 120e3])
    candidates = np.array([5, 20, 28, 35, 45, 62])
    assert_best_design(read(data_dir, "SiouxFalls"), candidates, costs, 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dataclasses.replace(BRAESS, heads=[1, 2]), "one entry for each link"),
        (lambda: dataclasses.replace(BRAESS, demand=[[0, -1], [0, 0]]), "demand"),
        (lambda: dataclasses.replace(BRAESS, capacity=0), "no capacity"),
        (lambda: dataclasses.replace(BRAESS, b=np.nan), "b must be"),
        (lambda: traffic.assign(BRAESS.without([0, 1])), "from zone 1 to zone 2"),
        (lambda: traffic.assign(BRAESS, rtol=-1), "rtol"),
        (lambda: traffic.assign(BRAESS, timeout=-1), "timeout"),
        (lambda: BRAESS.without(BRAESS.fixed_cost > 0), "flatnonzero"),
        (lambda: traffic.expand(BRAESS, [], 1), "nothing to choose"),
        (lambda: traffic.expand(BRAESS, [1, 1], 1), "different links"),
        (lambda: traffic.expand(BRAESS, [5], 1), "0 to 4"),
        (lambda: traffic.expand(BRAESS, [1], -1), "costs"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
