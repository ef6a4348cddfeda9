"""Graphs written in every format and dialect come back as they were, or with advice that works."""

import ast
import bz2
import contextlib
import csv
import io
import lzma
import pickle
import re
import sys
import zipfile

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from torchrtr import sdp
from torchrtr.io import table, text

from helpers.problems import DATA, needs_data


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("graphs")

    def read(content, name="graph.txt", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return sdp.read_graph(folder / name, **options)

    return read


def edges_of(graph):
    upper = scipy.sparse.triu(graph.weights, format="coo")
    ends = ([str(graph.names[k]) for k in end] for end in (upper.row, upper.col))
    return {frozenset(pair): w for *pair, w in zip(*ends, upper.data, strict=True)}


def random_graph(seed, size):
    """Connected, with vertices from 1."""
    generator = np.random.default_rng(seed)
    graph = nx.compose(nx.gnm_random_graph(size, 2 * size, seed=seed), nx.path_graph(size))
    graph = nx.relabel_nodes(graph, lambda vertex: vertex + 1)
    for *_, data in graph.edges(data=True):
        data["weight"] = float(generator.choice([-3, 1, 2, 0.25, 1e-5, 700.5]))
    return graph


def rows(template, head=""):
    def write(graph):
        body = "".join(template.format(*edge) + "\n" for edge in graph.edges(data="weight"))
        return head.format(n=len(graph), m=graph.size()) + body

    return write


def saved(write):
    def content(graph):
        write(graph, buffer := io.BytesIO())
        return buffer.getvalue()

    return content


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def metis(graph):
    lists = (
        " ".join(f"{other} {data['weight']}" for other, data in graph[v].items()) for v in graph
    )
    return f"% a comment\n{len(graph)} {graph.size()} 001\n" + "\n".join(lists)


def labelled(graph):
    lines = [
        ",".join(map(str, [v, *row]))
        for v, row in zip(graph, nx.to_numpy_array(graph), strict=True)
    ]
    return ",".join(map(str, ["", *graph])) + "\n" + "\n".join(lines)


PLAIN, GSET = rows("{} {} {}"), rows("{} {} {}", "{n} {m}\n")
TEXTS = {
    "edges": PLAIN,
    "gset": GSET,
    "csv": rows("7,{2},{1},{0}", "year,Weight,Target,Source\n"),
    "commented header": rows("{2}\t{0}\t{1}", "# weight\tfrom\tto\n"),
    "tuples": rows("({}, {}, {})"),
    "arrows": rows("{} -> {} {}"),
    "dictionaries": rows("{},{},{{'colour': 'a, b', 'weight': {}}}"),
    "dimacs": rows("e {} {} {}", "c a graph\np edge {n} {m}\n"),
    "konect": rows("{} {} {} 1200000000", "% sym weighted\n% {m} {n} {n}\n"),
    "metis": metis,
    "no banner": rows("{} {} {}", "{n} {n} {m}\n"),
    "labelled matrix": labelled,
    "matrix": lambda g: saved(lambda g, f: np.savetxt(f, nx.to_numpy_array(g)))(g).decode(),
    "mtx": lambda g: saved(lambda g, f: scipy.io.mmwrite(f, nx.to_scipy_sparse_array(g)))(
        g
    ).decode(),
    "pajek": rows("{} {} {}", "*Vertices {n}\n*Edges\n"),
    "gml": lambda g: "\n".join(nx.generate_gml(g)),
    "graphml": lambda g: saved(nx.write_graphml_xml)(g).decode(),
    "gexf": lambda g: saved(nx.write_gexf)(g).decode(),
}
WRITERS = TEXTS | {
    "npy": saved(lambda g, file: np.save(file, nx.to_numpy_array(g))),
    "npz": saved(lambda g, file: scipy.sparse.save_npz(file, nx.to_scipy_sparse_array(g))),
    "bzip2": lambda g: bz2.compress(PLAIN(g).encode()),
    "xz": lambda g: lzma.compress(GSET(g).encode()),
    "zip": lambda g: zipped(graph=GSET(g), readme="A graph"),
}
DIALECTS = [
    lambda t: t,
    lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    lambda t: "\n" + t.replace("\n", "\n\n"),
]


@pytest.mark.parametrize("name", WRITERS)
@given(seed=st.integers(0, 999), size=st.sampled_from([5, 12]), dialect=st.sampled_from(DIALECTS))
def test_every_format_comes_back(read, name, seed, size, dialect):
    graph = random_graph(seed, size)
    found = read((dialect if name in TEXTS else DIALECTS[0])(WRITERS[name](graph)))
    assert edges_of(found) == {frozenset(map(str, e)): w for *e, w in graph.edges(data="weight")}


def long_file(row, head=""):
    pairs = [(k % 900 + 1, k // 900 + 901 + k % 7, k % 5 + 1) for k in range(2000)]
    return head + "".join(row.format(*pair) + "\n" for pair in pairs)


@pytest.mark.parametrize(
    ("content", "is_bulk"),
    [
        (long_file("{} {}"), True),
        (long_file("{},{},-{}.5e-03", "source,target,weight\n"), True),
        (long_file("{}.0\t{}\t{}\n"), True),
        (long_file("{} {} {}", "1000 2000\n"), True),
        (long_file("{}00000000 -{}"), True),
        (long_file("{} {}") + "007 7\n", True),
        (long_file("{} {}") + "9007199254740993 9007199254740992\n", True),
        (long_file("{} {} {}", "1000 2001\n") + "5 1001 1\n", True),
        (long_file("{} {} {}") + "901 1 9\n", True),
        (long_file("{};{};{},5"), False),
        (long_file("{} {} {}") + "1 2\n", False),
        (long_file("{} {} {}") + "1 2 1e300\n", False),
    ],
    ids=range(12),
)
def test_numpy_reads_a_long_file_as_we_would(read, monkeypatch, content, is_bulk):
    def outcome():
        try:
            graph = read(content)
        except sdp.FileError as error:
            return str(error)
        return list(graph.names), edges_of(graph), graph.notes

    bulks, bulk = [], table._bulk
    monkeypatch.setattr(table, "_bulk", lambda *args: bulks.append(bulk(*args)) or bulks[-1])
    quick = outcome()
    assert any(bulks) == is_bulk
    monkeypatch.setattr(table, "_bulk", lambda *_: None)
    assert quick == outcome()


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("3 3\n1 2 1\n2 3 1\n3 1 1\n", {"header": True}, (3, 3)),
        ("# from to\n1 2\n2 3\n", {"header": True}, (3, 2)),
        ("0,1,2\n1,2,4\n2,3,5\n", {"header": True}, (3, 9)),
        ("node1,node2\nAnn,Bo\nBo,Cy\n", {}, (3, 2)),
        ("weight,person,friend\n5,a,b\n6,b,c\n", {}, (3, 11)),
        ('"from" "to"\n"1" 7 8\n"2" 8 9\n', {}, (3, 2)),
        ('"from" "to"\n"1" 7 8\n"2" 8 9\n', {"columns": ["from", "to"]}, (3, 2)),
        (",0,1\n0,7,8\n1,8,9\n", {"columns": [1, 2]}, (3, 2)),
        ("(0, 0)\t(1, 0)\n(0, 0)\t(0, 1)\n", {}, (3, 2)),
        ("(0, 0) (1, 0) {'weight': 2}\n(0, 0) (0, 1) {'weight': 3}\n", {}, (3, 5)),
        ("(0, 0) (1, 0)\n(0, 0) (0, 1)\n", {}, (3, 2)),
        ("source,target\na,b\nsource,target\nb,c\n", {}, (3, 2)),
        ("| from | to | weight |\n|---|---|---|\n| a | b | 2 |\n| b | c | 3 |\n", {}, (3, 5)),
        (",A,B,C\nA,,1,2\nB,,,3\nC,,,\n", {}, (3, 6)),
        ("from,to,rating,time\n1,2,4,13\n2,3,-10,14\n", {}, (3, -6)),
        ("from,to,timestamp\n1,2,13\n2,3,14\n", {}, (3, 2)),
        ("source,target,cost,weight\n1,2,100,2\n", {}, (2, 2)),
        ("source_name,source_id,target_id,target_name\nA,1,2,A\nA,2,3,B\n", {}, (3, 2)),
        ("a b c d\n1 2 3 4\n5 6 7 2\n", {"columns": ["d", "b", "a"]}, (3, 6)),
        ("1 2 {'Weight': 5}\n2 3 {'Weight': 7}\n", {}, (3, 12)),
        ("[('a', 'b'),\n ('b', 'c')]\n", {}, (3, 2)),
        ("New York -- Bern\nBern -- Chur\n", {}, (3, 2)),
        ("a--b,c\nc,d--e\n", {}, (3, 2)),
        ('"#py",ann\nann,bo\n#ann,cy\n', {}, (3, 2)),
        ("% bip unweighted\n1 1\n1 2\n2 2\n", {}, (4, 3)),
        ("4 2\n2\n1 4\n\n2\n", {}, (4, 2)),
        ('*Vertices 3\n1 "a"\n2 "a"\n*Arcs\n1 2 2\n*Edges\n2 3\n*Edgeslist\n1 3\n', {}, (3, 4)),
    ],
)
def test_files_that_are_easily_misread(read, content, options, expected):
    graph = read(content, **options)
    assert (len(graph.names), graph.weights.sum() / 2) == expected


@pytest.mark.parametrize(
    ("content", "cause", "expected"),
    [
        ("0 1 1\n1 0 1\n1 1 0\n", "adjacency matrix", (3, 3)),
        ("3 2\n1 2\n2 1\n2 3\n3 2\n", "Gset header", (3, 2)),
        ("3 2\n0 1\n1 2\n", "Gset header", (3, 2)),
        ("3 2\n0 1 4\n1 2 4\n", "count from 0", (3, 8)),
        ("3\n3 2\n1 2\n", "a count", (3, 2)),
        ("2 2\n1 1 -4\n1 2 5\n", "QUBO", (2, 5)),
        ("a,b,2\nb,a,3\n", "other direction", (2, 5)),
        ("1 2 1300000000\n2 3 1300000100\n", "timestamps", (3, 2)),
        ("1 likes 2\n2 likes 3\n", "relation", (3, 2)),
        ("a pp b\nb pd c\n", "relation", (3, 2)),
        ("1 2 5 7\n2 3 5 8\n", "4 fields", (3, 10)),
        ("from,to,cost,capacity\n1,2,3,4\n", "may be the weight", (2, 3)),
        ("1 2 {'cost': 5, 'capacity': 1}\n", "may be the weight", (2, 1)),
        ("id,person1,person2\n1,10,20\n2,20,30\n3,30,10\n", "label the rows", (3, 3)),
        ("year,home,away\n2020,a,b\n2021,b,c\n", "label the rows", (3, 2)),
        ("0,a,b\n1,b,c\n2,c,a\n", "no weight", (3, 3)),
        ('"","Var1","Var2","Freq"\n"1","a","b",2\n"2","b","c",3\n', "row index", (3, 5)),
        (",left,right\n0,1,2\n1,2,3\n", "row index", (3, 2)),
    ],
)
def test_the_first_advice_in_a_message_works(read, content, cause, expected):
    with pytest.raises(sdp.FileError, match=cause) as caught:
        read(content)
    name, value = re.search(r"(\w+)=(.+?) \(--", str(caught.value)).groups()
    graph = read(content, **{name: ast.literal_eval(value)})
    assert (len(graph.names), graph.weights.sum() / 2) == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("#x.py\n# GMT Mon Dec 21 05:00:00 2026\n#\n0 1\n1 {}\n1 0\n", "adjacency list"),
        ("0,331\t2\n0,7\t2\n", "one separator"),
        ("(0, 331) 2\n(0, 7) 2\n", "one separator"),
        ("id,from,to\n1,7,8\n2,8,9\nTotal,15,17\n", "totals"),
        ("1: 2\n2: 3\n", "one separator"),
        ("".join(f"{k % 7} {k}\n" for k in range(30)) + "30 rows\n", "footer"),
        ("version https://git-lfs.github.com/spec/v1\nsize 5\n", "Git LFS"),
        (zipped(**{"[Content_Types].xml": ""}), "spreadsheet"),
        (zipped(a="1 2", b="2 3"), "holds 2 files"),
        (pickle.dumps([(1, 2)]), "pickle"),
        (saved(lambda _, file: np.save(file, np.array([[None]])))(None), "unpickling"),
        ("p qubo 0 2 2 1\n0 0 1\n", "QUBO"),
        ("graph {\n a -- b\n}\n", "DOT"),
        (",b,a,c\na,1,0,2\nb,0,1,3\nc,3,2,0\n", "same names, in the same order"),
        ("name,b,a,c\na,1,0,2\nb,0,1,3\nc,3,2,0\n", "same names, in the same order"),
        (",x,y,z\na,0,1,2\nb,1,0,3\nc,5,1,0\n", "same names, in the same order"),
        ("source,target,weight\na,b,2\nb,c,3\nTotal,,5\n", "is a footer. Remove"),
        (" from | to\n------+---\n a | b\n b | c\n(2 rows)\n", "is a footer. Remove"),
        ("```\na b 2\nb c 3\nc d 1\n```\n", "is a footer. Remove"),
        ("\x1b[1;32ma\x1b[0m b\n", "colour codes"),
        (">>graph6<<D|C\n", "graph6"),
        (">>sparse6<<:Da|\n", "sparse6"),
        ("0: 1 2\n1: 0 2\n2: 0 1\n", "adjacency list"),
        ("a: b c d\nb: a\nc: a\nd: a\ne:\n", "adjacency list"),
        ("0: 1, 2\n1: 0, 2\n2: 0, 1\n", "adjacency list"),
        ("source,target\n#py,ann\nann,bo\n", "quotes"),
        ("% sym unweighted\n% 5 3 3\n1 2\n", "truncated"),
        ("graph [ node [ id 0 ] edge [ source 0 target", "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 15 else "",
)
def test_what_is_not_read_is_named(read, content, cause):
    with pytest.raises(sdp.FileError, match=cause):
        read(content)


@pytest.mark.parametrize("name", ["gml", "graphml", "gexf", "pajek"])
def test_no_format_needs_networkx(read, monkeypatch, name):
    content = WRITERS[name](graph := random_graph(0, 5))
    monkeypatch.setitem(sys.modules, "networkx", None)
    assert len(edges_of(read(content))) == graph.size()


def test_the_limit_on_a_line_is_named(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE", 100)
    with pytest.raises(sdp.FileError, match="limit of 100 characters"):
        read("1" + " " * 100 + "2\n")


def damaged(content, generator):
    content = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(generator.integers(1, 4)):
        start = generator.integers(len(content) + 1) // generator.choice([1, 1, 8])
        pieces = b' |\n|,|;|"|#|%|-|9|0|x|\t|{|}|(|->|*|.|e|\xff|99999999999999999999||'.split(b"|")
        content[start : start + generator.choice([0, 1, 3, 20, 10**6])] = pieces[
            generator.integers(len(pieces))
        ]
    return bytes(content)


@pytest.mark.parametrize("name", WRITERS)
def test_damage_gives_a_graph_or_a_file_error(read, name):
    content, generator = WRITERS[name](random_graph(0, 5)), np.random.default_rng(0)
    for _ in range(60):
        with contextlib.suppress(sdp.FileError):
            weights = read(damaged(content, generator)).weights
            assert not (weights != weights.T).nnz


def public_files():
    table = DATA / "graphs/expected.csv"
    return list(csv.DictReader(table.read_text().splitlines())) if table.exists() else []


@needs_data
def test_public_files():
    for row in filter(lambda row: row["vertices"], public_files()):
        graph = sdp.read_graph(
            DATA / "graphs" / row["file"], directed="sum" if row["options"] else None
        )
        found = len(graph.names), graph.weights.nnz // 2, graph.weights.sum() / 2
        assert found == pytest.approx(
            [float(row[k]) for k in ("vertices", "edges", "total_weight")]
        )
