"""Edge lists: two nodes and perhaps a weight on each line, with the headers that programs add."""

from __future__ import annotations

import io
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import scipy.sparse

from hybridqml.errors import InputError
from hybridqml.tables.edge_layout import EdgeRow, edge_rows
from hybridqml.tables.formats.matrix_market import read_matrix_market
from hybridqml.tables.lines import Listing
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.problems import listed
from hybridqml.tables.reader import about
from hybridqml.tables.text.cells import tidy, to_number
from hybridqml.tables.text.delimiter import detect_decimal

_LARGEST, _SMALLEST = 1e100, 1e-100  # of a weight; its variance must stay a number


@dataclass(frozen=True)
class EdgeList:
    """The nodes' names as the file has them, and each edge as two places in those and a weight."""

    nodes: list[str]
    edges: list[tuple[int, int, float]]


class _Edge(NamedTuple):
    place: str  # for messages
    source: str
    target: str
    weight: float


def read_edges(listing: Listing, options: ReadOptions) -> EdgeList:
    """Return an undirected graph, with each edge once. Nodes without an edge are left out."""
    with about(listing.source):
        if listing.lines and listing.lines[0].text.lower().startswith("%%matrixmarket"):
            edges = _matrix_entries(listing)
        else:
            rows, delimiter = edge_rows(listing, options.header)
            edges = _weighted(rows, delimiter, options.decimal)
        return _merged(edges, listing.notes)


def _matrix_entries(listing: Listing) -> list[_Edge]:
    text = io.StringIO("\n".join(line.text for line in listing.lines))
    matrix = scipy.sparse.coo_array(read_matrix_market(text))
    if matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind == "c":
        raise InputError("a graph's matrix must be square and real. List its edges instead.")
    entries = sorted(zip(matrix.row + 1, matrix.col + 1, matrix.data, strict=True))
    return [_Edge(f"entry ({a}, {b})", str(a), str(b), float(value)) for a, b, value in entries]


def _weighted(rows: list[EdgeRow], delimiter: str, decimal: str | None) -> list[_Edge]:
    cells = [tidy(row.weight) for row in rows if row.weight is not None]
    decimal = decimal or detect_decimal([cells], delimiter)
    edges = []
    for row in rows:
        weight = 1.0 if row.weight is None else to_number(tidy(row.weight), decimal)
        if not isinstance(weight, float) or not math.isfinite(weight):
            found = f"has the weight {row.weight!r}" if row.weight else "has no weight"
            raise InputError(
                f"{row.line} {found}, where a number is due. Write one, and put quotes around "
                "any name that holds a space or a comma."
            )
        for name in (row.source, row.target):
            if any(name.count(a) != name.count(b) for a, b in ("()", "[]", "{}", "<>")):
                raise InputError(
                    f"{row.line} gives the node {name!r}, whose bracket has no partner. Write "
                    "each edge as two names, without brackets around them."
                )
        edges.append(_Edge(f"line {row.line.number:,}", row.source, row.target, weight))
    return edges


def _merged(edges: list[_Edge], notes: list[str]) -> EdgeList:
    """Keep each pair of nodes once, and drop the edges that no cut can gain from."""
    names: dict[str, str] = {}  # two encodings of é are one node, shown as it came first
    pairs: dict[frozenset[str], _Edge] = {}
    dropped = Counter[str]()
    for edge in edges:
        ends = [names.setdefault(tidy(name), name) for name in (edge.source, edge.target)]
        if edge.weight and not _SMALLEST < abs(edge.weight) < _LARGEST:
            raise InputError(f"{edge.place} has the weight {edge.weight:g}. Rescale the weights.")
        if ends[0] == ends[1]:
            dropped["that join a node to itself"] += 1
        elif (earlier := pairs.get(frozenset(ends))) is None:
            pairs[frozenset(ends)] = _Edge(edge.place, ends[0], ends[1], edge.weight)
        elif earlier.weight == edge.weight:
            dropped["that repeat another, in either direction"] += 1
        else:
            raise InputError(
                f"{earlier.place} gives {ends[0]!r} and {ends[1]!r} the weight "
                f"{earlier.weight:.15g}, but {edge.place} gives them {edge.weight:.15g}. Edges "
                "have no direction here, so keep one, with the weight that you mean."
            )
    kept = [edge for edge in pairs.values() if edge.weight]
    dropped["of weight 0"] = len(pairs) - len(kept)
    notes += [f"left out {count:,} edge(s) {kind}." for kind, count in dropped.items() if count]
    if not kept:
        raise InputError("it has no edge between two nodes. Write one on each line, as in 'a b'.")
    nodes = list(dict.fromkeys(name for edge in kept for name in (edge.source, edge.target)))
    places = {name: place for place, name in enumerate(nodes)}
    if alone := [name for name in names.values() if name not in places]:
        notes.append(f"left out nodes without an edge: {listed(alone)}.")
    _note_lookalikes(nodes, notes)
    return EdgeList(nodes, [(places[e.source], places[e.target], e.weight) for e in kept])


def _note_lookalikes(nodes: list[str], notes: list[str]) -> None:
    groups: dict[str, list[str]] = {}
    for name in nodes:
        number = re.fullmatch(r"0*(\d+)(?:[.,]0*)?", name)
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        groups.setdefault(number[1] if number else plain, []).append(name)
    if alike := next((group for group in groups.values() if len(group) > 1), None):
        notes.append(f"{listed(alike)} are different nodes, because names are compared as text.")
