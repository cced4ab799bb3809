"""TNTP files as people save them, and as they break."""

import numpy as np
import pytest

from jaxfw.applications import traffic
from jaxfw.applications.traffic.network import Delays

NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<END OF METADATA>
~\tinit\tterm\tcapacity\tlength\ttime\tb\tpower\tspeed\ttoll\ttype\t;
\t1\t3\t10\t2\t1.5\t0.15\t4\t0\t0\t1\t;
\t3\t2\t20\t3\t2.5\t0.15\t4\t0\t5\t1\t;
\t2\t3\t30\t4\t0\t0\t0\t0\t0\t1\t;
\t3\t1\t40\t5\t1E+00\t1\t2\t0\t0\t1\t;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 19.5
<END OF METADATA>
Origin 1
    1 : 0.0;    2 : 7.0;
Origin 2
    1 : 12.5;
"""


@pytest.fixture
def read(tmp_path):
    def read(net=NET, trips=TRIPS, encoding="utf-8", **weights):
        (tmp_path / "net").write_bytes(net.encode(encoding))
        (tmp_path / "trips").write_bytes(trips.encode(encoding))
        return traffic.read_tntp(tmp_path / "net", tmp_path / "trips", **weights)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize(
    "edit",
    [
        str,
        str.lower,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\t", "  "),
        lambda text: text.replace(" ", "\t"),
        lambda text: text.replace(";", ""),
        lambda text: text.replace("\t;", ";").replace(" : ", ":").rstrip(),
        lambda text: text.replace("\n", " ~ Straße 5; <x>\n\n# 1 2 3\n"),
    ],
)
def test_every_spelling_reads_the_same(read, edit, encoding):
    network = read(edit(NET), edit(TRIPS), encoding, toll_weight=0.1, distance_weight=2)
    assert (network.tails.tolist(), network.heads.tolist()) == ([0, 2, 1, 2], [2, 1, 2, 0])
    assert network.demand.toarray().tolist() == [[0, 7], [12.5, 0]]
    assert network.first_thru_node == 2
    times = Delays.of(network).times(np.array([10.0, 40.0, 5.0, 20.0]))
    np.testing.assert_allclose(times, [1.5 * 1.15 + 4, 2.5 * 3.4 + 6.5, 8, 1.25 + 10])


@pytest.mark.parametrize(
    ("net", "trips", "message"),
    [
        (NET[:-10], TRIPS, "net, line 10: a link needs 10 columns"),
        (NET[: NET.index("\t3\t1\t40")], TRIPS, "line 4: .* contradicts the 3 links .* line 9"),
        (NET.replace("LINKS> 4", "LINKS> 3"), TRIPS, "line 4: .* contradicts the 4 links"),
        (NET.replace("NODES> 3", "NODES> 2"), TRIPS, "line 7: a node must be .* 1 to 2"),
        (NET.replace("NODES> 3", "NODES> 900000000"), TRIPS, "line 2: .* far too many"),
        (NET.replace("LINKS> 4", "LINKS> 1e18"), TRIPS, "line 4: .* must be an integer"),
        (NET.replace("ZONES> 2", "ZONES> 900000000"), TRIPS, "line 1: .* exceeds"),
        (NET.replace("2.5", "nan"), TRIPS, "line 8: free-flow time"),
        (NET.replace("\t20\t", "\t0\t"), TRIPS, "line 8: the capacity is 0"),
        (NET.replace("\t3\t1\t40", "\t1\t3\t40"), TRIPS, "from zone 2 to zone 1"),
        (NET.replace("NODE> 3", "NODE> 4"), TRIPS, "from zone 1 to zone 2"),
        ("", TRIPS, "no <NUMBER OF NODES>"),
        (NET, TRIPS[:-7], "trips, line 7: expected"),
        (NET, TRIPS[:-4], "line 2: .* contradicts the 19 trips .* line 7"),
        (NET, TRIPS.replace("ZONES> 2", "ZONES> 3"), "line 1: .* differs"),
        (NET, TRIPS.replace("2 : 7", "3 : 7"), "line 5: a destination"),
        (NET, TRIPS.replace("Origin 2", "Origin 1"), "line 7: .* twice"),
        (NET, TRIPS.replace("7.0", "-7.0"), "line 5: the number of trips"),
    ],
    ids=lambda text: text if "\n" not in text else "",
)
def test_a_broken_file_names_the_place(read, net, trips, message):
    with pytest.raises(ValueError, match=message):
        read(net, trips)


@pytest.mark.parametrize(
    ("weights", "cost"),
    [({}, 0.22), ({"toll_weight": 0}, 0.12), ({"toll_weight": 1, "distance_weight": 0}, 5)],
)
def test_the_files_factors_hold_unless_overridden(read, weights, cost):
    net = "<TOLL FACTOR> 0.02\n<DISTANCE FACTOR> 0.04\n" + NET
    assert read(net, **weights).fixed_cost[1] == pytest.approx(cost)


ONE_LINK = "<NUMBER OF ZONES> 2\n<NUMBER OF NODES> 2\n<NUMBER OF LINKS> 1\n<END OF METADATA>\n"
ONE_TRIP = "<NUMBER OF ZONES> 2\nOrigin 1\n2 : 30;\n"
USUAL = "1 2 900 3 5 0.2 4 55 7 2"


@pytest.mark.parametrize("gap", ["\t", " ", " \t"])
@pytest.mark.parametrize(
    ("names", "link", "toll"),
    [
        ("from,to,capacity,length,free_flow_time,b,power,speed,critical_speed,lanes", USUAL, 0),
        ("Tail,Head,Cap (veh/h),Length,Free Flow Time (min),B,Power,Speed limit,Toll", USUAL, 7),
        ("Init node,Term node,Toll,fftt,Power,B,Length,Capacity", "1 2 7 5 4 0.2 3 900", 7),
        ("links,go,from,a,tail,to,a,head", USUAL, 7),
    ],
)
def test_columns_go_by_their_names(read, names, link, toll, gap):
    net = f"{ONE_LINK}~ {names.replace(',', gap)} ;\n{link} ;\n"
    network = read(net, ONE_TRIP, toll_weight=100, distance_weight=1)
    found = network.capacity, network.free_flow_time, network.b, network.power, network.fixed_cost
    assert np.ravel(found).tolist() == [900, 5, 0.2, 4, 100 * toll + 3]


LABELLED = """<NUMBER OF ZONES> 3\n<NUMBER OF NODES> 3\n<NUMBER OF LINKS> 4\n<END OF METADATA>
2000000000 75 10 1 2 1 1 ;
75 900 0 1 0 0.15 4 ;
2000000000 900 10 0 inf 0.15 4 ;
900 2000000000 10 0 inf 0.15 4 ;
"""
BY_LABEL = "<NUMBER OF ZONES> 2\nOrigin 2000000000\n900 : 5;\n"


def test_labels_with_gaps_and_closed_links(read):
    network = read(LABELLED, BY_LABEL)
    assert network.labels.tolist() == [900, 2_000_000_000, 75]
    assert network.demand.toarray().tolist() == [[0, 0], [5, 0]]
    result = traffic.assign(network).check()
    assert result.flows.tolist() == [5, 5, 0, 0]
    assert result.value == pytest.approx(2 * 5 + 25 / 10)
    with pytest.raises(ValueError, match="from zone 900 to zone 2000000000"):
        read(LABELLED, BY_LABEL + "Origin 900\n2000000000 : 1;")
    with pytest.raises(ValueError, match="from zone 2000000000 to zone 900"):
        read("<FIRST THRU NODE> 76\n" + LABELLED, BY_LABEL)
