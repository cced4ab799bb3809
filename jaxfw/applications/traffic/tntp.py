"""The TNTP format of the Transportation Networks for Research collection."""

import codecs
import decimal
import math
import os
import re
from pathlib import Path

import numpy as np
import scipy.sparse

from jaxfw.applications.traffic.network import Network
from jaxfw.applications.traffic.routes import Router

_LINK_COLUMNS = ("tail", "head", "capacity", "length", "free-flow time", "b", "power")
_TOLL_COLUMN = 8
_MAX_COUNT = 10**9


def read_tntp(
    net_path: str | os.PathLike,
    trips_path: str | os.PathLike,
    toll_weight: float = 0,
    distance_weight: float = 0,
) -> Network:
    """Read a network and its trips. The files count nodes from 1, and the `Network` from 0.

    Each link gets the fixed cost toll_weight · toll + distance_weight · length. A file that is
    malformed, cut short or at odds with its header raises a `ValueError` that names the line; so
    does a trip without a route, naming its zones.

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
    if first_thru_node > nodes + 1:
        raise net.header_error("FIRST THRU NODE", f"exceeds the {nodes} nodes")
    if trips.count("NUMBER OF ZONES") != zones:
        raise trips.header_error("NUMBER OF ZONES", f"differs from the {zones} of {net.path}")

    tails, heads, capacity, length, free_flow_time, b, power, toll = links.T
    network = Network(
        tails.astype(int) - 1,
        heads.astype(int) - 1,
        _demand(trips, zones),
        free_flow_time,
        capacity,
        b,
        power,
        fixed_cost=toll_weight * toll + distance_weight * length,
        first_thru_node=max(first_thru_node - 1, 0),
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
        for number, raw in enumerate(re.split(r"\r\n|\r|\n", text), 1):
            line = re.split(r"[~#]", raw, maxsplit=1)[0].strip()
            if entry := re.match(r"<([^>]*)>(.*)", line):
                self.header[" ".join(entry[1].upper().split())] = number, entry[2].strip(" \t;")
            elif line.strip("; \t"):
                self.lines.append((number, line))

    def error(self, line: int, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {message}.")

    def header_error(self, name: str, message: str) -> ValueError:
        line, text = self.header[name]
        return self.error(line, f"<{name}> {text[:40]} {message}")

    def count(self, name: str, least: int = 1) -> int:
        if name not in self.header:
            raise ValueError(f"{self.path} has no <{name}> line. Is it the right TNTP file?")
        return self.whole(*self.header[name], f"<{name}>", least, _MAX_COUNT)

    def number(self, line: int, text: str, what: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not 0 <= value < math.inf:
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
    """A row for each link: the seven columns that every file has, and the toll."""
    rows, width = [], len(_LINK_COLUMNS)
    for line, text in file.lines:
        fields = text.replace(";", " ").split()
        # A line that is shorter than those before it and has no end mark was cut off.
        if len(fields) < (len(_LINK_COLUMNS) if text.endswith(";") else width):
            raise file.error(line, f"a link needs {width} columns, but this has {len(fields)}")
        width = len(fields)
        row: list[float] = [file.whole(line, field, "a node", 1, nodes) for field in fields[:2]]
        named = zip(fields[2:], _LINK_COLUMNS[2:], strict=False)
        row += [file.number(line, field, name) for field, name in named]
        if row[2] == 0 and row[5] * row[6] > 0:
            raise file.error(line, "the capacity is 0, so the travel time is not defined")
        toll = file.number(line, fields[_TOLL_COLUMN], "toll") if width > _TOLL_COLUMN else 0.0
        rows.append([*row, toll])
    if len(rows) != file.count("NUMBER OF LINKS"):
        found = f"contradicts the {len(rows)} links up to the end, at line {file.last_line}"
        raise file.header_error("NUMBER OF LINKS", found)
    return np.array(rows)


def _demand(file: _File, zones: int) -> scipy.sparse.csr_array:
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
    origins, destinations = np.array(list(trips), int).reshape(-1, 2).T - 1
    return scipy.sparse.csr_array((list(trips.values()), (origins, destinations)), (zones, zones))
