"""Traffic assignment beside AequilibraE's bi-conjugate Frank-Wolfe, where that is installed.

    JAXFW_DATA=folder python -m benchmarks.traffic [--rtol 1e-6] [--networks Anaheim]

The folder holds traffic/NAME_net.tntp and traffic/NAME_trips.tntp. Each solver stops on its own
measure of the gap; the table gives the gap and the value that one judge finds for its flows.
AequilibraE's set-up is left out of its time.
"""

import argparse
import functools
import importlib.util
import os
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from benchmarks.timing import median_run
from jaxfw.applications import traffic

OPTIMA = {"SiouxFalls": 4_231_335.287, "Anaheim": 1_286_032.171, "Winnipeg": 827_911.495}


def judge(network, flows):
    """The Beckmann value and the relative gap, for a network without parallel links."""
    congestion = network.b * (flows / network.capacity) ** network.power
    times = network.free_flow_time * (1 + congestion)
    value = (network.free_flow_time * (1 + congestion / (network.power + 1))) @ flows
    least = 0.0
    for origin, trips in enumerate(network.demand.toarray()):
        usable = (network.tails >= network.first_thru_node) | (network.tails == origin)
        ends = network.tails[usable].astype(np.int32), network.heads[usable].astype(np.int32)
        graph = scipy.sparse.csr_array((times[usable], ends), (network.nodes,) * 2)
        least += dijkstra(graph, indices=origin)[np.flatnonzero(trips)] @ trips[trips > 0]
    return value, 1 - least / (times @ flows)


def run_jaxfw(network, rtol):
    start = time.perf_counter()
    result = traffic.assign(network, rtol=rtol)
    return time.perf_counter() - start, result.steps, result.flows


def run_aequilibrae(network, rtol):
    os.environ.setdefault("AEQ_SHOW_PROGRESS", "FALSE")
    import pandas
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    ids, zones = np.arange(len(network.tails)) + 1, np.arange(network.zones) + 1
    graph = Graph()
    graph.network = pandas.DataFrame(
        {
            "link_id": ids,
            "a_node": network.tails + 1,
            "b_node": network.heads + 1,
            "direction": 1,
            "time": network.free_flow_time,
            "capacity": network.capacity,
            "b": network.b,
            "power": np.where(network.b > 0, network.power, 1),  # it refuses powers below 1
        }
    )
    graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(network.first_thru_node > 0)
    demand = AequilibraeMatrix()
    demand.create_empty(zones=network.zones, matrix_names=["trips"], memory_only=True)
    demand.index[:], demand.matrix["trips"][:] = zones, network.demand.toarray()
    demand.computational_view(["trips"])

    assignment = TrafficAssignment()
    assignment.set_classes([TrafficClass("car", graph, demand)])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_algorithm("bfw")
    assignment.max_iter, assignment.rgap_target = 10_000, rtol
    start = time.perf_counter()
    assignment.execute()
    seconds = time.perf_counter() - start
    flows = assignment.results()["trips_tot"].reindex(ids).fillna(0).to_numpy()
    return seconds, len(assignment.report()), flows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rtol", type=float, default=1e-6)
    parser.add_argument("--networks", nargs="+", default=list(OPTIMA), choices=list(OPTIMA))
    options = parser.parse_args()
    if not os.environ.get("JAXFW_DATA"):
        print("Set JAXFW_DATA to the folder of public problems.")
        return
    folder = Path(os.environ["JAXFW_DATA"]) / "traffic"
    warnings.filterwarnings("ignore", module="aequilibrae")
    solvers = {"jaxfw": run_jaxfw}
    if importlib.util.find_spec("aequilibrae"):
        solvers["AequilibraE"] = run_aequilibrae

    print(
        "| network | solver | rounds | relative gap | above optimum | seconds | ratio | compile |"
    )
    print("|---" * 8 + "|")
    for name in options.networks:
        network = traffic.read_tntp(folder / f"{name}_net.tntp", folder / f"{name}_trips.tntp")
        cold, medians = run_jaxfw(network, options.rtol)[0], []
        for label, run in solvers.items():
            seconds, rounds, flows = median_run(functools.partial(run, network, options.rtol), 4)
            medians.append(seconds)
            value, gap = judge(network, flows)
            compiling = f"{cold - medians[0]:.1f}" if label == "jaxfw" else ""
            print(
                f"| {name} | {label} | {rounds} | {gap:.1e} | {value / OPTIMA[name] - 1:.1e} "
                f"| {seconds:.3g} | {seconds / medians[0]:.1f}× | {compiling} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
