"""Which lines of an edge list are edges, and which of their cells are the nodes and the weight."""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

from hybridqml.errors import InputError
from hybridqml.tables.lines import Line, Listing
from hybridqml.tables.options import WHITESPACE
from hybridqml.tables.problems import listed
from hybridqml.tables.text.cells import is_number, tidy

_NODE = "(?:node|vertex|id|name)*"
_SOURCE = re.compile(
    rf"{_NODE}(?:source|src|from|start|tail|origin|first){_NODE}|(?:node|vertex|id|v)[1a]|[ui]"
)
_TARGET = re.compile(
    rf"{_NODE}(?:target|dst|to|end|head|dest|destination|second){_NODE}"
    r"|(?:node|vertex|id|v)[2b]|[vj]"
)
_WEIGHT = re.compile(r"(?:edge)?weights?|w|wt")
_NOT_A_WEIGHT = re.compile(r"(?:edge)?(?:id|key|label|type)|time\w*|date|year|colou?r|interaction")
_ATTRIBUTES = re.compile(r"[\s,;]\"?(\{\}|\{['\"].*\})\"?$")  # as networkx writes them
_WEIGHT_ATTRIBUTE = re.compile(r"(?i)['\"]weight['\"]+\s*:\s*(?:np\.\w+\()?['\"]*([^,'\")}]*)")
_DIMACS = re.compile(r"p[\s,;]+[a-z]+[\s,;]+\d+[\s,;]+(\d+)")
_ARROWS = ("-", "--", "->", "<->", "→")
_OTHER_FORMATS = re.compile(r"(?i)\*vertices|<\?xml|<graphml|(strict )?(di)?graph\b.*[\[{]$|[\[{]$")


class EdgeRow(NamedTuple):
    """An edge's cells. `weight` is `None` if the edge needs none."""

    line: Line
    source: str
    target: str
    weight: str | None


class _Row(NamedTuple):
    line: Line
    cells: list[str]
    attributes: str | None = None


def edge_rows(listing: Listing, has_header: bool | None) -> tuple[list[EdgeRow], str]:
    """Return the edges as text, and the delimiter between their cells."""
    lines, notes = [line for line in listing.lines if not line.is_comment], listing.notes
    if not lines:
        raise InputError("it has no edges. Write one on each line, as in 'a b' or 'a b 2.5'.")
    if other := next((line for line in lines[:5] if _OTHER_FORMATS.match(line.text)), None):
        raise InputError(f"{other} belongs to another format. Export the graph as an edge list.")
    if any(_DIMACS.fullmatch(line.text.strip()) for line in lines):
        return _dimacs_rows(lines, listing.delimiter)
    delimiter = listing.delimiter or _delimiter_of(lines)
    rows = [_split(line, delimiter) for line in lines]
    margin = min(next((k for k, cell in enumerate(row.cells) if cell), 0) for row in rows)
    rows = [row._replace(cells=row.cells[margin:]) for row in rows]
    _refuse_matrix(rows)
    start = 0 if has_header is False else _first_edge(rows, bool(has_header))
    above, rows = rows[:start], rows[start:]
    if not rows:
        raise InputError("it has no edges below its header. Write one on each line, as in 'a b'.")
    if above and _is_size(above[-1]):
        _check_count(above[-1].line, int(above[-1].cells[1]), len(rows))
        notes.append(f"took {above[-1].line} for the numbers of nodes and edges.")
    elif above and not (len(above) == 1 and _node_columns(above[0].cells)):
        notes.append(f"the edges start at line {rows[0].line.number:,}, below a title or a header.")
    comments = [_split(line, delimiter) for line in listing.lines if line.is_comment]
    for row in comments:
        if re.match(r"[#%]\w", row.line.text) and len(row.cells) == len(rows[0].cells):
            notes.append(f"skipped {row.line} as a comment.")
            break
    header = _header(above, comments, rows[0])
    if header:  # files that were joined have it again
        rows = [row for row in rows if row.cells != header]
    return _picked(rows, header, notes), delimiter


def _delimiter_of(lines: list[Line]) -> str:
    """Return the first delimiter that splits most lines. A name may hold the later ones."""
    lines = [line._replace(text=_ATTRIBUTES.sub("", line.text)) for line in lines[-200:]]
    for delimiter in "\t;|,":
        split = [line for line in lines if len(line.cells(delimiter)) > 1]
        if 2 * len(split) <= len(lines):
            continue
        # In "a b 1,5", and in "a b<tab>2", spaces separate cells as well as the delimiter.
        spaced = ((line.cells(WHITESPACE), line.cells(delimiter)) for line in split)
        are_spaced = all(len(a) == 3 > len(b) and is_number(tidy(a[2])) for a, b in spaced)
        if delimiter == ",":
            are_spaced &= all(re.fullmatch(r"[^,]*\d,\d+\S*", line.text) for line in split)
        return WHITESPACE if are_spaced and delimiter in "\t," else delimiter
    return WHITESPACE


def _split(line: Line, delimiter: str) -> _Row:
    found = _ATTRIBUTES.search(line.text)
    cells = line._replace(text=line.text[: found.start()] if found else line.text).cells(delimiter)
    if delimiter == WHITESPACE:
        cells = [cell.rstrip(",;") for cell in cells]
    if len(cells) > 2 and cells[1] in _ARROWS:
        del cells[1]
    return _Row(line, cells, found[1] if found else None)


def _dimacs_rows(lines: list[Line], delimiter: str | None) -> tuple[list[EdgeRow], str]:
    """Read the lines that start with e or a. Those with c are comments, and those with n nodes."""
    lines = [line for line in lines if not re.match(r"\s*[cn]\b", line.text)]
    delimiter = delimiter or _delimiter_of(lines)
    size, *others = lines
    if not (declared := _DIMACS.fullmatch(size.text.strip())):
        raise InputError(f"{size} comes before DIMACS's p line. Start it with c, or remove it.")
    rows = []
    for line, cells, _ in (_split(line, delimiter) for line in others):
        if cells[:1] not in (["e"], ["a"]):
            raise InputError(f"{line} is not a DIMACS edge. Write it as in 'e 1 2'.")
        rows.append(_Row(line, cells[1:]))
    count = int(declared[1])
    if not rows or count not in (2 * len(rows), len(rows) / 2):  # some count both directions
        _check_count(size, count, len(rows))
    return _picked(rows, None, []), delimiter


def _check_count(line: Line, declared: int, found: int) -> None:
    if declared != found:
        raise InputError(
            f"{line} announces {declared:,} edges, but {found:,} follow. Correct it, or if it is "
            "an edge, give it a weight like the others."
        )


def _refuse_matrix(rows: list[_Row]) -> None:
    cells = [row.cells for row in rows]
    if len(cells) < 3 or any(len(row) != len(cells) for row in cells):
        return
    is_symmetric = cells == [list(column) for column in zip(*cells, strict=True)]
    if is_symmetric and all(re.fullmatch(r"0[.,]?0*(e\+00)?", r[k]) for k, r in enumerate(cells)):
        raise InputError(
            "it looks like an adjacency matrix. List its edges, one on each line, or save it as "
            "Matrix Market."
        )


def _first_edge(rows: list[_Row], has_header: bool) -> int:
    """Return how many rows are titles, a header, or the numbers of nodes and edges."""
    uses = Counter(cell for row in rows for cell in set(row.cells[:2]))
    for index, row in enumerate(rows[:20]):
        columns = _node_columns(row.cells)
        # Nodes may be called u and v too, but then those names come again in other edges.
        copies = sum(other.cells == row.cells for other in rows) if columns else 0
        if columns and all(uses[row.cells[column]] <= copies for column in columns):
            return index + 1
    start = 0
    while start < len(rows) - 1 and _is_title(rows[start], rows[start + 1 :], uses):
        start += 1
    first, rest = rows[start], rows[start + 1 :]
    if not rest or (start and not _is_size(first)):
        return start
    if has_header:
        return start + 1
    if _is_size(first):
        return start + _announces(first, rest)
    names = first.cells[:2]
    is_apart = all(uses[name] == 1 and not is_number(name) for name in names)
    if is_apart and len(first.cells) == 2 and max(uses.values()) > 1:
        raise InputError(
            f"{first.line} may be a header or an edge, for no other edge has those nodes. Pass "
            "--header or --no-header."
        )
    return start


def _is_title(row: _Row, rest: list[_Row], uses: Counter[str]) -> bool:
    """Return whether a row's names never come again, and it has another form than the edges."""
    names, later = row.cells[:2], rest[len(rest) // 2 :]
    if len(row.cells) == 1:
        return not re.search(r"\d\W+\d", row.cells[0]) or uses[row.cells[0]] == 1 < len(rest)
    if _is_size(row) or any(uses[name] > 1 and not is_number(name) for name in names):
        return False
    if all(is_number(name) for other in later for name in other.cells[:2]):
        return not all(map(is_number, names)) and not any(uses[name] > 1 for name in names[:1])
    if all(len(other.cells) == 2 for other in later):
        return len(row.cells) > 2 and not is_number(tidy(row.cells[2]))
    has_weight = len(row.cells) > 2 and is_number(tidy(row.cells[-1]))
    return not has_weight and all(is_number(tidy(other.cells[-1])) for other in later)


def _is_size(row: _Row) -> bool:
    """Return whether a row could give the numbers of nodes and edges, as Gset's first does."""
    is_pair = len(row.cells) == 2 and row.attributes is None
    return is_pair and all(re.fullmatch(r"\d{1,9}", cell) for cell in row.cells)


def _announces(first: _Row, rest: list[_Row]) -> bool:
    """Return whether two whole numbers in the first row are counts, and not an edge."""
    nodes, edges = map(int, first.cells)
    names = {name for row in rest for name in row.cells[:2]}
    if all(len(row.cells) > 2 for row in rest):
        return True
    if edges != len(rest) or len(names) > nodes:
        return False
    if not all(name.isdecimal() and int(name) <= nodes for name in names):
        return len(names) == nodes and not any(name.isdecimal() for name in names)
    if edges < nodes:
        raise InputError(
            f"{first.line} may be an edge, or the numbers of nodes and edges. Pass --no-header "
            "for an edge, or else --header."
        )
    return True


def _header(above: list[_Row], comments: list[_Row], first: _Row) -> list[str] | None:
    """Return the columns' names, from the row above the edges or from a comment there."""
    if above and not _is_size(above[-1]):
        cells = above[-1].cells
        if _node_columns(cells) or len(cells) == len(first.cells):
            return cells
    for row in reversed(comments):
        cells = [name for cell in row.cells if (name := cell.lstrip("#%/ "))]
        fits = row.line.number < first.line.number and len(cells) == len(first.cells)
        if fits and _node_columns(cells):
            return cells
    return None


def _key(name: str) -> str:
    """Return a column's name without its case, its spaces or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.lower())


def _column(header: list[str], pattern: re.Pattern[str]) -> int | None:
    return next((k for k, name in enumerate(header) if pattern.fullmatch(_key(name))), None)


def _node_columns(header: list[str]) -> tuple[int, int] | None:
    source, target = _column(header, _SOURCE), _column(header, _TARGET)
    return None if source is None or target is None else (source, target)


def _columns(header: list[str], rows: list[_Row], notes: list[str]) -> tuple[int, int, int | None]:
    """Return the places of the two nodes, and of any weight."""
    weight = _column(header, _WEIGHT)
    # pandas and R save the rows' numbers under an empty name.
    named = [k for k, name in enumerate(header) if name and k != weight]
    ends = _node_columns(header) or named[:2]
    others = [k for k in named if k not in ends]
    most_others = 1 if weight is None else 0
    if len(ends) < 2 or (not _node_columns(header) and len(others) > most_others):
        raise InputError(
            f"it is unclear which of the columns {listed(header)} hold the nodes. Name them "
            "source and target, and any weights weight."
        )
    if weight is None:
        numeric = [
            k
            for k in others
            if not _NOT_A_WEIGHT.fullmatch(_key(header[k]))
            and any(is_number(tidy(cell)) for row in rows for cell in row.cells[k : k + 1])
        ]
        if len(numeric) > 1:
            raise InputError(
                f"any of the columns {listed(header[k] for k in numeric)} may hold the weights. "
                "Name one of them weight, or remove them."
            )
        if numeric:
            weight = numeric[0]
            notes.append(f"took the column {header[weight]!r} for the weights.")
        elif others:
            ignored = listed(header[k] for k in others)
            notes.append(f"ignored the column(s) {ignored}, so every edge has the weight 1.")
    return ends[0], ends[1], weight


def _picked(rows: list[_Row], header: list[str] | None, notes: list[str]) -> list[EdgeRow]:
    """Take each row's nodes and weight. If one row has a weight in a column, all need one."""
    weight = 2 if any(len(row.cells) > 2 for row in rows) else None
    source, target, weight = _columns(header, rows, notes) if header else (0, 1, weight)
    edges, width = [], len(header) if header else 3
    for line, cells, attributes in rows:
        if len(cells) > width:
            raise InputError(
                f"{line} has {len(cells)} cells, where {width} at most are due. Write two nodes "
                "and a weight, with quotes around a name that holds a space or a comma. Or name "
                "all columns in a header, with source, target and weight among them."
            )
        padded = cells + [""] * width
        if not (padded[source] and padded[target]):
            raise InputError(f"{line} does not name two nodes. Complete it, or remove it.")
        cell = None if weight is None else padded[weight]
        if attributes is not None and not cell:
            found = _WEIGHT_ATTRIBUTE.search(attributes)
            cell = found[1] if found else None
            if not found and attributes != "{}":
                notes.append("an edge whose attributes have no 'weight' gets the weight 1.")
        edges.append(EdgeRow(line, padded[source], padded[target], cell))
    return edges
