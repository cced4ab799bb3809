"""The TNTP format of the Transportation Networks for Research collection."""

import codecs
import decimal
import math
import os
import re
from pathlib import Path

import numpy as np
import scipy.sparse

from jaxfw.applications.traffic.network import Network, can_congest
from jaxfw.applications.traffic.routes import Router

# Each column's usual place, and the names that files give it.
_COLUMNS = {
    "tail": (0, "tail|from|init|initial|start|source|a"),
    "head": (1, "head|to|term|terminal|end|target"),
    "capacity": (2, "capacity|cap"),
    "length": (3, "length|len|distance|dist"),
    "free-flow time": (4, "freeflowtime|freeflowtraveltime|freeflow|fftime|fftt|fft|time|t0"),
    "b": (5, "b|alpha"),
    "power": (6, "power|beta"),
    "toll": (8, "toll|tolls"),
}
_SEVERAL_WORDS = r"free( |-)flow( travel)?( time)?|ff time|[a-z]+ node\b|speed limit|link type"
_LEAST_KNOWN_NAMES = 5  # fewer may be met in a remark
_MAX_COUNT, _MAX_LABEL = 10**9, 2**53


class _Unset(int):
    """The weight 0, unless the file states another."""


_UNSET = _Unset()


def read_tntp(
    net_path: str | os.PathLike,
    trips_path: str | os.PathLike,
    toll_weight: float = _UNSET,
    distance_weight: float = _UNSET,
) -> Network:
    """Read a network and its trips. The files count nodes from 1, and the `Network` from 0.

    Each link gets the fixed cost toll_weight · toll + distance_weight · length. A weight that you
    leave out is the file's <TOLL FACTOR> or <DISTANCE FACTOR>, or else 0. Columns go by their names
    where the file has them. If the labels of the nodes have gaps, the nodes are numbered anew,
    zones first, and `labels` holds the file's.

    A file that is malformed, cut short or at odds with its header raises a `ValueError` that names
    the line; so does a trip without a route, naming its zones. So do a negative or NaN number, a
    node out of range, trips given twice, and a congestible link without capacity. A trips file that
    is cut between two entries is noticed only if it has a <TOTAL OD FLOW> line.

    Files may be UTF-8, UTF-16 with a byte-order mark or Latin-1, with any line ending, comments
    after ~ or #, headers in any case, and no semicolons. The one infinity allowed is a free-flow
    time, which closes its link. A file whose columns name no toll has none.

    >>> import pathlib, tempfile
    >>> from jaxfw.applications import traffic
    >>> header = "<NUMBER OF ZONES> 2\\n<NUMBER OF NODES> 2\\n<NUMBER OF LINKS> 1\\n"
    >>> header += "<END OF METADATA>\\n"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     net, trips = pathlib.Path(folder, "net"), pathlib.Path(folder, "trips")
    ...     _ = net.write_text(header + "1 2 100 1 5 0.15 4 0 0 1 ;\\n")
    ...     _ = trips.write_text(header + "Origin 1\\n2 : 30.0;\\n")
    ...     traffic.read_tntp(net, trips).demand.toarray().tolist()
    [[0.0, 30.0], [0.0, 0.0]]
    """
    net, trips = _File(net_path), _File(trips_path)
    nodes, zones = net.count("NUMBER OF NODES"), net.count("NUMBER OF ZONES")
    first_thru_node = (
        net.count("FIRST THRU NODE", least=0) if "FIRST THRU NODE" in net.header else 1
    )
    links = _links(net, nodes)
    # A few nodes without links are common; anything more is a wrong header.
    if nodes > 10 * len(links) + 1000:
        raise net.header_error("NUMBER OF NODES", f"is far too many for {len(links)} links")
    if zones > nodes:
        raise net.header_error("NUMBER OF ZONES", f"exceeds the {nodes} nodes")
    ends = links[:, :2].astype(np.int64)
    has_gaps = ends.max() > nodes
    if first_thru_node > max(nodes, ends.max()) + 1:
        raise net.header_error("FIRST THRU NODE", f"exceeds the {nodes} nodes")
    pairs, amounts = _trips(trips, _MAX_LABEL if has_gaps else zones)
    if pairs.max(initial=0) <= zones:
        if trips.count("NUMBER OF ZONES") != zones:
            raise trips.header_error("NUMBER OF ZONES", f"differs from the {zones} of {net.path}")
        zone_labels = np.arange(1, zones + 1)
    elif len(zone_labels := np.unique(pairs)) > trips.count("NUMBER OF ZONES"):
        raise trips.header_error("NUMBER OF ZONES", f"contradicts the {len(zone_labels)} named")

    labels = np.arange(1, nodes + 1)
    if has_gaps:
        # The nodes that routes may not pass through must come first too.
        zone_labels = np.union1d(zone_labels, ends[ends < first_thru_node])
        labels = np.r_[zone_labels, np.setdiff1d(ends, zone_labels)]
    order = np.argsort(labels)

    def numbered(named: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(order[np.searchsorted(labels, named, sorter=order)].T)

    tails, heads = numbered(ends)
    capacity, length, free_flow_time, b, power, toll = links[:, 2:].T
    network = Network(
        tails,
        heads,
        scipy.sparse.csr_array((amounts, numbered(pairs)), (len(zone_labels),) * 2),
        free_flow_time,
        capacity,
        b,
        power,
        fixed_cost=net.weight("TOLL FACTOR", toll_weight) * toll
        + net.weight("DISTANCE FACTOR", distance_weight) * length,
        first_thru_node=int(np.sum(labels < first_thru_node)),
        labels=labels if has_gaps else None,
    )
    Router(network).require_connected()
    return network


class _File:
    """The header's entries and the other lines, each with its line number and without comments."""

    def __init__(self, path: str | os.PathLike) -> None:
        self.path, data = path, Path(path).read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
        self.header: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        self.remarks: list[tuple[int, str]] = []
        """The comments above the first of `lines`, among which may be the columns' names."""
        for number, raw in enumerate(re.split(r"\r\n|\r|\n", text), 1):
            line = re.split(r"[~#]", raw, maxsplit=1)[0].strip()
            if entry := re.match(r"<([^>]*)>(.*)", line):
                self.header[" ".join(entry[1].upper().split())] = number, entry[2].strip(" \t;")
            elif line.strip("; \t"):
                self.lines.append((number, line))
            elif not self.lines:
                self.remarks.append((number, raw))

    def error(self, line: int, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {message}.")

    def header_error(self, name: str, message: str) -> ValueError:
        line, text = self.header[name]
        return self.error(line, f"<{name}> {text[:40]} {message}")

    def count(self, name: str, least: int = 1) -> int:
        if name not in self.header:
            raise ValueError(f"{self.path} has no <{name}> line. Is it the right TNTP file?")
        return self.whole(*self.header[name], f"<{name}>", least, _MAX_COUNT)

    def weight(self, name: str, given: float) -> float:
        if given is _UNSET and name in self.header:
            return self.number(*self.header[name], f"<{name}>")
        return given

    def number(self, line: int, text: str, what: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        closes_link = value == math.inf and what == "free-flow time"
        if not (0 <= value < math.inf or closes_link):
            raise self.error(line, f"{what} must be a nonnegative number, got {text[:40]!r}")
        return value

    def whole(self, line: int, text: str, what: str, least: int, most: int) -> int:
        value = self.number(line, text, what)
        if not (value.is_integer() and least <= value <= most):
            raise self.error(
                line, f"{what} must be an integer from {least} to {most}, got {value:g}"
            )
        return int(value)

    @property
    def last_line(self) -> int:
        return max(line for line, _ in [*self.header.values(), *self.lines[-1:]])


def _links(file: _File, nodes: int) -> np.ndarray:
    """A row for each link, in the order of `_COLUMNS`."""
    places = _places(file)
    rows, labels = [], set()
    width = least_width = 1 + max(place for name, place in places.items() if name != "toll")
    for line, text in file.lines:
        fields = text.replace(";", " ").split()
        # A line that is shorter than those before it and has no end mark was cut off.
        if len(fields) < (least_width if text.endswith(";") else width):
            raise file.error(line, f"a link needs {width} columns, but this has {len(fields)}")
        width = len(fields)
        cells = {name: fields[place] for name, place in places.items() if place < width}
        ends = [file.whole(line, cells[end], "a node", 1, _MAX_LABEL) for end in ("tail", "head")]
        row = {name: file.number(line, cells.get(name, "0"), name) for name in _COLUMNS}
        if row["capacity"] == 0 and can_congest(row["free-flow time"], row["b"], row["power"]):
            raise file.error(line, "the capacity is 0, so the travel time is not defined")
        labels.update(ends)
        rows.append(list(row.values()))
    if len(rows) != file.count("NUMBER OF LINKS"):
        found = f"contradicts the {len(rows)} links up to the end, at line {file.last_line}"
        raise file.header_error("NUMBER OF LINKS", found)
    links = np.array(rows)
    if len(labels) > nodes:
        line, _ = file.lines[np.argmax(links[:, :2].max(1) > nodes)]
        raise file.error(
            line,
            f"a node must be from 1 to {nodes}, or one of {nodes} labels, but the links have "
            f"{len(labels)}",
        )
    return links


def _places(file: _File) -> dict[str, int]:
    """Where each column is: under its name, or else in its usual place."""
    for line, remark in reversed(file.remarks):
        names = _names(remark)
        places = {
            column: place
            for column, (_, spellings) in _COLUMNS.items()
            for place, name in reversed(list(enumerate(names)))
            if re.fullmatch(f"({spellings})(node)?(id)?", name)
        }
        if len(places) < max(_LEAST_KNOWN_NAMES, len(names) / 3) or not {0, 1} & {*places.values()}:
            continue
        for column, (usual, _) in _COLUMNS.items():
            if column == "toll" and usual < len(names):
                continue  # that place has another name
            if column not in places and usual in places.values():
                raise file.error(line, f"no column is named {column}")
            places.setdefault(column, usual)
        return places
    return {column: usual for column, (usual, _) in _COLUMNS.items()}


def _names(remark: str) -> list[str]:
    """The names in a comment, without their units, in lower-case letters and digits."""
    text = re.sub(r"\(.*?\)|\[.*?\]", "", remark.lower())
    by_tabs = text.count("\t") >= _LEAST_KNOWN_NAMES
    # Words that belong together stay so, whatever separates the names.
    text = re.sub(_SEVERAL_WORDS.replace(" ", r"\s+"), lambda name: "".join(name[0].split()), text)
    text = text if by_tabs else text.replace(" ", "\t")
    return [name for cell in text.split("\t") if (name := re.sub(r"[\W_]", "", cell))]


def _trips(file: _File, zones: int) -> tuple[np.ndarray, list[float]]:
    """The labels of each origin and destination, in rows, and the trips between them."""
    trips: dict[tuple[int, int], float] = {}
    origin = None
    for line, text in file.lines:
        if start := re.match(r"origin\s*:?\s*([^\s;:]*):?(.*)", text, re.IGNORECASE):
            origin, text = file.whole(line, start[1], "an origin", 1, zones), start[2]
        fields = text.replace(";", " ").replace(":", " : ").split()
        if origin is None or len(fields) % 3 or set(fields[1::3]) - {":"}:
            raise file.error(line, "expected 'Origin n', then entries 'destination : trips;'")
        for zone, amount in zip(fields[::3], fields[2::3], strict=True):
            destination = file.whole(line, zone, "a destination", 1, zones)
            if (origin, destination) in trips:
                raise file.error(line, f"the trips from {origin} to {destination} are given twice")
            trips[origin, destination] = file.number(line, amount, "the number of trips")

    if "TOTAL OD FLOW" in file.header:
        line, text = file.header["TOTAL OD FLOW"]
        stated, total = file.number(line, text, "<TOTAL OD FLOW>"), math.fsum(trips.values())
        last_digit = 10.0 ** min(int(decimal.Decimal(text).as_tuple().exponent), 300)
        if abs(total - stated) > last_digit / 2 + 1e-6 * stated:
            found = f"contradicts the {total:.10g} trips up to the end, at line {file.last_line}"
            raise file.header_error("TOTAL OD FLOW", found)
    return np.array(list(trips), np.int64).reshape(-1, 2), list(trips.values())
