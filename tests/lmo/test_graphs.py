"""The graph oracles against NetworkX, on graphs too large to enumerate."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxfw as fw
from benchmarks import jobs
from jaxfw import lmo
from jaxfw._base.pytree import replace

NODES, EDGES = 30, 90
argmin = jax.jit(jax.vmap(lambda oracle, g: oracle.argmin(g), (None, 0)))
seeds = pytest.mark.parametrize("seed", range(4))


def random_graph(seed):
    """A path through all nodes and further edges, with costs that are plain, tied and zero."""
    rng = np.random.default_rng(seed)
    path = np.c_[np.arange(NODES - 1), np.arange(1, NODES)]
    edges = rng.permutation(np.r_[path, rng.integers(NODES, size=(EDGES - len(path), 2))])
    normal = rng.normal(size=(4, EDGES))
    wide = normal[3] * 10.0 ** rng.integers(-8, 8, EDGES)
    return edges, np.array([normal[0], normal[1].round(), np.sign(normal[2]), wide, 0 * wide])


def weighted(kind, edges, costs):
    """Of parallel edges, the cheapest stays."""
    graph = kind()
    graph.add_weighted_edges_from((*edges[i].tolist(), costs[i]) for i in np.argsort(-costs))
    return graph


def answers(oracle, directions):
    vertices = np.asarray(argmin(oracle, directions))
    assert np.isin(vertices, (0, 1)).all()
    return zip(directions, vertices == 1, strict=True)


@seeds
def test_spanning_tree(seed):
    edges, directions = random_graph(seed)
    for g, chosen in answers(lmo.SpanningTree(edges), directions):
        assert chosen.sum() == NODES - 1
        assert nx.is_tree(nx.MultiGraph(edges[chosen].tolist()))
        best = nx.minimum_spanning_tree(weighted(nx.Graph, edges, g))
        assert sorted(g[chosen]) == sorted(cost for *_, cost in best.edges(data="weight"))


@seeds
@pytest.mark.parametrize("perfect", [False, True])
def test_matching(seed, perfect):
    edges, directions = random_graph(seed)
    for g, chosen in answers((lmo.PerfectMatching if perfect else lmo.Matching)(edges), directions):
        degrees = np.bincount(edges[chosen].ravel(), minlength=NODES)
        assert np.isin(degrees, [1] if perfect else [0, 1]).all()
        graph = weighted(nx.Graph, edges, g)
        for *_, data in graph.edges(data=True):
            data["gain"] = -data["weight"]
        best = nx.max_weight_matching(graph, maxcardinality=perfect, weight="gain")
        expected = sum(graph.edges[edge]["weight"] for edge in best)
        assert g[chosen].sum() == pytest.approx(expected, rel=1e-12)


@seeds
@pytest.mark.parametrize("acyclic", [False, True])
def test_shortest_path(seed, acyclic):
    edges, directions = random_graph(seed)
    if acyclic:
        edges = np.sort(edges)
    else:
        # Node potentials make costs negative, but no cycle.
        potential = np.random.default_rng(seed).integers(-5, 5, NODES)
        directions = np.ceil(abs(directions)) + np.diff(potential[edges]).T
    for g, chosen in answers(lmo.ShortestPath(edges, 0, NODES - 1), directions):
        path = nx.shortest_path(nx.DiGraph(edges[chosen].tolist()), 0, NODES - 1)
        assert len(path) == chosen.sum() + 1
        proper = edges[:, 0] != edges[:, 1]
        graph = weighted(nx.DiGraph, edges[proper], g[proper])
        expected = nx.bellman_ford_path_length(graph, 0, NODES - 1)
        assert g[chosen].sum() == pytest.approx(expected, rel=1e-12)


def test_the_longest_possible_path_is_no_negative_cycle():
    edges = np.c_[np.arange(9), np.arange(1, 10)]
    assert (argmin(lmo.ShortestPath(edges, 0, 9), -np.ones((1, 9))) == 1).all()
    assert (argmin(lmo.ShortestPath(edges, 4, 4), -np.ones((1, 9))) == 0).all()


def test_a_negative_cycle_ends_the_solve_and_is_named():
    oracle = lmo.ShortestPath([[0, 1], [1, 2], [2, 1], [2, 3]], 0, 3)
    costs = jnp.array([1.0, -2.0, 1.0, 1.0])
    assert np.isnan(argmin(oracle, costs[None])).all()
    solution = fw.minimize(jnp.vdot, oracle, np.zeros(4), (costs,), method=fw.methods.FrankWolfe())
    assert solution.status == fw.Status.ORACLE_FAILED
    with pytest.raises(RuntimeError, match="gives a cycle a negative cost"):
        solution.check()


def test_a_negative_cycle_off_the_way_does_no_harm():
    oracle = lmo.ShortestPath([[0, 1], [0, 2], [2, 3], [3, 2]], 0, 1)
    np.testing.assert_array_equal(argmin(oracle, -np.ones((1, 4))), [[1, 0, 0, 0]])


def test_one_pass_agrees_with_rounds_on_a_deep_graph():
    """An oracle that the first release stored has no order, as an accelerator uses none."""
    instance = jobs.make("paths", n=40)
    edges, g = instance.data["edges"], instance.data["target"]
    oracle = lmo.ShortestPath(edges, 0, edges.max())
    for form in (oracle, replace(oracle, order=None, longest=None)):
        np.testing.assert_array_equal(argmin(form, g[None])[0], instance.data["argmin"](g))


@pytest.mark.slow
def test_atoms_with_a_byte_for_each_edge_still_open():
    edges, directions = random_graph(0)
    oracle, method = lmo.SpanningTree(edges), fw.methods.BlendedPairwise(capacity=12)
    solver = fw.Solver(lambda x: jnp.sum((x - directions[0] / 9) ** 2), oracle, method=method)
    state = solver.init(np.zeros(EDGES))
    for _ in range(5):
        state = solver.step(state)
    as_bytes = jax.vmap(lambda atom: oracle.expand(atom, state.x).astype(np.int8))
    active = replace(state.active_set, atoms=as_bytes(state.active_set.atoms))
    old = state.replace(atom=as_bytes(state.atom[None])[0], active_set=active)

    expected = state.active_set.decomposition(oracle)
    assert len(expected[0]) > 2
    restored = solver.restore(
        jax.device_get(vars(old) | {"active_set": vars(active) | {"encoding": None}})
    )
    for opened in (active, restored.active_set, solver.init(active).active_set):
        for found, wanted in zip(opened.decomposition(oracle), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-14)
    assert solver.step(old).value < state.value
