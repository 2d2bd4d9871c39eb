"""Edge lists, as programs and people save them."""

import gzip
import io

import networkx as nx
import numpy as np
import openpyxl
import pytest
import scipy.io

from hybridqml.errors import InputError
from hybridqml.tables.edges import read_edges
from hybridqml.tables.lines import read_listing
from hybridqml.tables.options import ReadOptions

EDGES = [(1, 2, 2.5), (2, 3, -1.0), (1, 3, 4.0), (3, 4, 0.5)]
WEIGHTS = {frozenset({str(a), str(b)}): weight for a, b, weight in EDGES}


def each_edge(pattern):
    return "".join(pattern.format(*edge, n=n) + "\n" for n, edge in enumerate(EDGES))


def by_networkx(**options):
    graph = nx.Graph()
    graph.add_weighted_edges_from((a, b, np.float64(weight)) for a, b, weight in EDGES)
    return "\n".join(nx.generate_edgelist(graph, **options))


def by_scipy(symmetry):
    matrix = np.zeros((4, 4))
    for a, b, weight in EDGES:
        matrix[a - 1, b - 1] = matrix[b - 1, a - 1] = weight
    scipy.io.mmwrite(file := io.BytesIO(), scipy.sparse.coo_array(matrix), symmetry=symmetry)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path, reading = tmp_path / "graph", ReadOptions(**options)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        listing = read_listing(str(path), reading)
        graph, read.notes = read_edges(listing, reading), listing.notes
        return {frozenset({graph.nodes[a], graph.nodes[b]}): w for a, b, w in graph.edges}

    return read


PLAIN = each_edge("{} {} {}")
WEIGHTED = {
    "plain": PLAIN,
    "bom and crlf": ("\ufeff" + PLAIN.replace("\n", "\r\n")).encode(),
    "utf-16": each_edge("{}\t{}\t{}").encode("utf-16"),
    "gzip": gzip.compress(PLAIN.encode()),
    "spaces and a tab": each_edge("{} {}\t{}"),
    "padded csv": each_edge(",{},{},{},,") + ",,,,,\n\n",
    "semicolons": "sep=;\nvon;nach;Gewicht\n" + each_edge("{};{};{}").replace(".", ","),
    "decimal commas": PLAIN.replace(".", ","),
    "quoted decimal commas": each_edge('{}|{}|"{}"').replace(".", ",").replace("|", ","),
    "title and header": "Roads of the county\n\nfrom,to,km\n" + each_edge("{},{},{}"),
    "weight first": "Weight,Source,Target\n" + each_edge("{2},{0},{1}"),
    "pandas": ",a,b,cost\n" + each_edge("{n},{},{},{}"),
    "gephi": "Source,Target,Type,Id,Label,timeset,Weight\n"
    + each_edge("{},{},Undirected,{n},,,{}"),
    "comments": "# a graph\n% by hand\n" + each_edge("{} {} {}  # an edge"),
    "arrows": each_edge("{} -- {} {}"),
    "networkx": by_networkx(),
    "networkx with commas": by_networkx(delimiter=","),
    "gset": "4 4\n" + PLAIN,
    "dimacs": "c a graph\np edge 4 4\n" + each_edge("e {} {} {}"),
    "matrix market": by_scipy("symmetric"),
    "both triangles": by_scipy("general"),
    "both directions": PLAIN + each_edge("{1} {0} {2}"),
    "loop and zero": PLAIN + "2 2 7\n4 5 0\n",
}
UNWEIGHTED = {
    "plain": each_edge("{} {}"),
    "header": "u,v\n" + each_edge("{},{}"),
    "other header": "Person Friend\n" + each_edge("{} {}"),
    "counts": "4 4\n" + each_edge("{} {}"),
    "times": "# source target time\n" + each_edge("{0} {1} 170000{n}"),
    "networkx": each_edge("{} {} {{}}"),
    "pattern": "%%MatrixMarket matrix coordinate pattern symmetric\n4 4 4\n" + each_edge("{1} {0}"),
}


@pytest.mark.parametrize("form", WEIGHTED)
def test_weighted_forms(read, form):
    assert read(WEIGHTED[form]) == WEIGHTS


@pytest.mark.parametrize("form", UNWEIGHTED)
def test_unweighted_forms(read, form):
    assert read(UNWEIGHTED[form]) == dict.fromkeys(WEIGHTS, 1)


def test_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [("From", "To", "Weight"), *EDGES]:
        book.active.append(row)
    book.create_sheet("Notes").append(["drawn in May"])
    book.save(tmp_path / "book.xlsx")
    assert read((tmp_path / "book.xlsx").read_bytes()) == WEIGHTS


@pytest.mark.parametrize(
    ("content", "nodes"),
    [
        ("007 7\n7 1.50\n", {"007", "7", "1.50"}),
        ("Node 1,Node 2\nNode 2,Node 3\n", {"Node 1", "Node 2", "Node 3"}),
        ('"Lee, C",NA\nNA,Saint–Lô\n', {"Lee, C", "NA", "Saint–Lô"}),
        ('"New York" Paris 2\nParis true 1\n', {"New York", "Paris", "true"}),
        ("u v\nv w\n", {"u", "v", "w"}),
        ("a b\nc d\n", {"a", "b", "c", "d"}),
        ("a b 1\nc d 2\nd e 1\n", {"a", "b", "c", "d", "e"}),
        ("c e\ne p\n", {"c", "e", "p"}),
    ],
)
def test_names_stay_text(read, content, nodes):
    assert set().union(*read(content)) == nodes


@pytest.mark.parametrize("content", ["Person Friend\na b\nb c\n", "3 2\n1 2\n1 3\n"])
def test_a_doubtful_first_line_is_left_to_the_user(read, content):
    with pytest.raises(InputError, match="--no-header"):
        read(content)
    assert len(read(content, header=True)) == 2
    assert len(read(content, header=False)) == 3


@pytest.mark.parametrize("twin", ["ANN", "Ann.", "Ａｎｎ"])
def test_names_that_look_alike_are_noted(read, twin):
    assert len(read(f"Ann,Bob\nBob,{twin}\n")) == 2
    assert "different nodes" in read.notes[0]


def test_dropped_edges_are_noted(read):
    read(PLAIN + "2 1 2.5\n5 5 1\n")
    assert all(word in " ".join(read.notes) for word in ("repeat", "itself", "'5'"))


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("# nothing\n", "no edges"),
        ("source,target\n", "no edges"),
        ("a a\n", "no edge between"),
        (PLAIN + "2 1 3\n", "line 1 gives .* 2.5, but line 5 gives them 3"),
        (PLAIN + "4 1\n", "line 5 .* has no weight"),
        (PLAIN + "4 1 nan\n", "line 5 .* a number is due"),
        (PLAIN + "4\n", "line 5 .* two nodes"),
        ("1 2 heavy\n2 3 1\n1 3 1\n", "line 1 .* a number is due"),
        ("a b\nb c 1\nc d 2\n", "line 1 .* no weight"),
        (each_edge("{},{},{}").replace(".", ","), "4 cells"),
        ("a b 1,500\nb c 2,250\n", "--decimal"),
        ("4 5\n" + PLAIN, "announces 5 edges, but 4"),
        ("p edge 4 5\n" + each_edge("e {} {}"), "announces 5 edges, but 4"),
        ("0 1 1\n1 0 1\n1 1 0\n", "adjacency matrix"),
        ("(0, 1)\n(1, 2)\n", "bracket"),
        ("*Vertices 2\n*Edges\n1 2\n", "another format"),
        ("from,to,km,toll\na,b,1,2\n", "may hold the weights"),
    ],
)
def test_refusals(read, content, complaint):
    with pytest.raises(InputError, match=complaint):
        read(content)
