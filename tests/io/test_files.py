"""Files as people save them give the clean file's result, or one line that names the cause."""

import gzip
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from torchrtr import sdp
from torchrtr.io import source

from helpers.problems import DATA, needs_data

EDGES = "1 2 1.5\n2 3 -2\n3 4 1250.25\n4 1 1\n"
MATRIX = [[0, 1.5, 0, 1], [1.5, 0, -2, 0], [0, -2, 0, 1250.25], [1, 0, 1250.25, 0]]
NAMED = "Zürich Genève 1.5\nGenève Köln -2\nKöln Bern 1250.25\nBern Zürich 1\n"
BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
CONSTRAINTS = "".join(f"{k} 1 {k} {k} 1.0\n" for k in range(1, 5))
SDPA = "4\n1\n4\n1.0 1.0 1.0 1.0\n" + re.sub(r"(?m)^(?=.)", "0 1 ", EDGES) + CONSTRAINTS
CLEAN = {
    "g.txt": "4 4\n" + EDGES,
    "numbered.txt": EDGES,
    "named.txt": NAMED,
    "header.csv": "source target weight\n" + NAMED,
    "other-header.txt": "city partner trade\n" + NAMED,
    "m.mtx": BANNER + "4 4 4\n" + EDGES,
    "array.mtx": "%%MatrixMarket matrix array real general\n4 4\n"
    + "".join(f"{v}\n" for row in MATRIX for v in row),
    "s.dat-s": SDPA,
}
LAYOUTS = {
    "clean": lambda t: t,
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no final newline": str.rstrip,
    "tabs": lambda t: t.replace(" ", "\t"),
    "commas": lambda t: t.replace(" ", ","),
    "commas and blanks": lambda t: t.replace(" ", ", "),
    "semicolons and decimal commas": lambda t: t.replace(" ", ";").replace(".", ","),
    "tabs and decimal commas": lambda t: t.replace(" ", "\t").replace(".", ","),
    "decimal commas": lambda t: t.replace(".", ","),
    "padded rows": lambda t: t.replace(" ", ";").replace("\n", ";;\n;;;\n"),
    "quoted": lambda t: re.sub(r"\S+", r'"\g<0>"', t).replace(" ", ","),
    "aligned": lambda t: t.replace(" ", "   ").replace("\n", " \n  "),
    "empty rows": lambda t: "\n" + t.replace("\n", "\n\n"),
    "comments": lambda t: t.replace("\n", "\n# café, 1; 2\n% more\n"),
    "title": lambda t: "Exported on a Monday, by hand\n" + t,
    "short title": lambda t: "My graph\n\n" + t,
    "unicode minus": lambda t: t.replace("-2", "−2"),
    "thousands": lambda t: t.replace(" ", ";").replace(".", ",").replace("1250", "1.250"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="graph.txt", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return (sdp.read_sdpa if ".dat-s" in name else sdp.read_graph)(path, **options)

    return read


def dense(found):
    return getattr(found, "weights", found).toarray().tolist()


@pytest.mark.parametrize("name", CLEAN)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, name, layout):
    assert dense(read(LAYOUTS[layout](CLEAN[name]), name)) == MATRIX


@pytest.mark.parametrize("name", CLEAN)
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("zipped", [False, True])
def test_encodings(read, name, encoding, zipped):
    data = LAYOUTS["comments"](CLEAN[name]).encode(encoding)
    found = read(gzip.compress(data), f"{name}.gz") if zipped else read(data, name)
    assert dense(found) == MATRIX
    if "Zürich" in CLEAN[name]:
        assert found.names == ["Zürich", "Genève", "Köln", "Bern"]


def test_a_guessed_code_page_is_noted_and_can_be_given(read):
    data = "Москва Казань\nКазань Омск\n".encode("cp1251")
    assert "Windows-1252" in read(data).notes[0]
    assert len(read("Анна,Иван\nИвана,Иван\n".encode("cp866")).names) == 3
    assert len(read("ポン 東京\n東京 ポチ\n".encode("shift_jis")).names) == 3
    assert read(data, encoding="cp1251").names == ["Москва", "Казань", "Омск"]
    assert read("é b\nb ".encode() + "ü\n".encode("cp1252")).names == ["é", "b", "ü"]


@pytest.mark.parametrize(
    ("content", "options", "names", "total"),
    [
        ("a b\nb c\n", {}, "a b c", 2),
        ("0 1\n1 2\n2 0\n", {}, "0 1 2", 3),
        ("from,to\n7,8\n8.0,007\n", {}, "7 8 007", 2),
        ("u v\n1 2\n2 3\n", {}, "1 2 3", 2),
        ("v1 v2\nv2 v3\n", {}, "v1 v2 v3", 2),
        ("person,friend\na,b\n", {"header": True}, "a b", 1),
        ("from,to\nto,c\n", {"header": False}, "from to c", 2),
        (",weight,Target,Source,kind\n0,2,b,a,x\n1,3,c,b,y\n", {}, "a b c", 5),
        ("source,target,km\na,b,2\nb,c,3\n", {}, "a b c", 5),
        ('sep=;\n"a;1";b;1,5\n', {}, "a;1 b", 1.5),
        ("a b 2 # first\nb c 3 #second\n", {}, "a b c", 5),
        ("3 2\n1 2\n1 3\n", {"format": "edges"}, "3 2 1", 3),
        ("3 2\n1 2\n1 3\n", {"format": "gset"}, "1 2 3", 2),
        ("Source Node\tTarget Node\tedge weight\n1\t2\t5\n2\t3\t1\n", {}, "1 2 3", 6),
        ("\tsource\ttarget\n0\t1\t2\n1\t2\t3\n", {}, "1 2 3", 2),
        ("3 2\n1\t2 5\n2\t3\t1\n", {}, "1 2 3", 6),
        ("2 1\n1.000000 2.000000 3\n", {}, "1 2", 3),
        ("0 1 {}\n1 2 {'colour': 'a, b', 'weight': 2.5}\n", {}, "0 1 2", 3.5),
        ('source,target,note,id\na,b,"x\ny",1\nb,c,z,2\n', {}, "a b c", 2),
        ("3 0\n", {}, "1 2 3", 0),
        ("a b 1\na b 2\nb c 4\nc b 4\nc c 8\n", {}, "a b c", 7),
        (
            "%%MatrixMarket matrix coordinate pattern general\n3 3 3\n1 2\n2 1\n2 3\n",
            {},
            "1 2 3",
            2,
        ),
    ],
)
def test_what_a_file_means(read, content, options, names, total):
    graph = read(content, **options)
    assert (" ".join(map(str, graph.names)), graph.weights.sum() / 2) == (names, total)


def test_assumptions_are_noted(read):
    notes = " ".join(read("Title\na b 1\na b 2\nb c 4\nc b 4\nc c 8\n").notes)
    assert all(word in notes for word in ("title", "self-loops", "repeated", "both directions"))
    for content in (
        "person friend\na b\nb c\n",
        "Trade flows 2024\na b 1\nb c 1\n",
        "0,1,2\na,b,5\n",
    ):
        assert "if it is a header" in read(content).notes[0]
    assert "'year' as the weight" in read("source,target,year\na,b,2019\n").notes[0]
    assert "'from' and 'note' as the ends" in read("from,weight,note\na,1,x\nb,2,y\n").notes[0]
    assert "truncated" in read("5 6\n1 2\n2 3\n").notes[0]
    assert "missing value" in read("a,b\nb,NaN\n").notes[0]


@pytest.mark.parametrize("as_array", [False, True])
def test_matrix_market_as_scipy_writes_it(tmp_path, as_array):
    matrix = np.array(MATRIX) / 7
    scipy.io.mmwrite(tmp_path / "m.mtx", matrix if as_array else scipy.sparse.coo_array(matrix))
    assert dense(sdp.read_graph(tmp_path / "m.mtx")) == matrix.tolist()


def test_sdpa_as_its_manual_writes_it(read):
    head = '"A title\n* a remark\n4 = mDIM\n1 = nBLOCK\n(4) = bLOCKsTRUCT\n{+1.0,+1.0,\n+1.0,2.0}\n'
    body = SDPA.split("\n", 4)[4].replace("4 1 4 4 1.0", "4 1 4 4 2.0D0")
    assert dense(read(head + body, "s.dat-s")) == MATRIX


@pytest.mark.parametrize(
    ("name", "content", "line", "cause"),
    [
        ("g.txt", "", 1, "empty"),
        ("g.txt", "# nothing\n", 1, "only comments"),
        ("g.txt", b"PK\x03\x04\x00\x00\xff" * 9, 1, "binary"),
        ("g.txt", "4 5\n" + EDGES, 5, "truncated"),
        ("g.txt", "4 4\n" + EDGES[:-3], 5, "truncated"),
        ("g.txt", "800 19176\n", 1, "edges are missing"),
        ("g.txt", "4 3\n" + EDGES, 5, "announces 3"),
        ("g.txt", "3 4\n" + EDGES, 4, "vertex 4 is out of range"),
        ("g.txt", "2 1\n0 1 1\n", 2, "vertex 0 is out of range"),
        ("g.txt", "2 1\n1 1.5 1\n", 2, "whole number"),
        ("g.txt", "2 1\n1 2 nan\n", 2, "finite"),
        ("g.txt", "2 1\n1 2 1e999\n", 2, "finite"),
        ("g.txt", "1000000000000 1\n1 2 1\n", 1, "limit of 10,000,000"),
        ("g.txt", "3 2\n1 2\n1 3\n", 1, "Gset header or an edge"),
        ("g.txt", "a b 1\nb a 2\n", 2, "other direction"),
        ("g.txt", "a b 1\nb c 2\nc d\n", 3, "truncated"),
        ("g.txt", "a b\nb c 2\nc d 3\n", 1, "not like the edges"),
        ("g.txt", "a b x\nb c 2\nc d 3\n", 1, "not like the edges"),
        ("g.txt", "a b 1 1999\nb c 2 2001\n", 1, "4 fields"),
        ("g.txt", "a\tb\t1,250\nb\tc\t2\n", 1, "thousands separator"),
        ("g.csv", "a;b;1,5\nb;c;2.5\n", 2, "finite number"),
        ("g.csv", "source,target,weight\n", 1, "no edges"),
        ("g.csv", "source,target,weight\na,b,1,5\n", 2, "expected 3 fields"),
        ("g.csv", "1,2\n2,3\n#N/A,3\n3,4\n", 3, "vertex's number"),
        ("g.csv", "a,#b\n#b,c\n", 2, "may be a comment"),
        ("g.csv", 'a,b\nb,"c\n', 2, "quotes"),
        ("g.txt", "from\tto\tweight\tyear\n1\t2\t\t2020\n2\t3\t1\t2021\n", 2, "and a weight"),
        ("g.csv", "3,2\n1,2\n1,3\n", 1, "Gset header or an edge"),
        ("g.csv", ",left,right\n0,1,2\n1,2,3\n", 1, "row index"),
        ("g.csv", "1,2,NA\n3,4,1\n4,5,2\n", 1, "not like the edges"),
        ("g.csv", "a,b,\nc,d,1\nd,e,2\n", 1, "not like the edges"),
        ("g.csv", "a,b\nc,#N/A\n", 2, "is an error"),
        ("g.csv", "a,b,1\nb,a,2\nc,d,1e7\nd,c,1e7\ne,f,1\nf,e,1\n", 2, "other direction"),
        ("g.csv", "a,b,0\nb,a,2\n", 2, "other direction"),
        ("g.csv", "a,b,1e308\nb,c,1e308\n", 1, "below 1e280"),
        ("g.txt", SDPA, 1, "torchrtr sdp"),
        ("m.mtx", EDGES, 1, "starts with"),
        ("m.mtx", BANNER + "4 4 5\n" + EDGES, 6, "truncated"),
        ("m.mtx", BANNER + "3 3 4\n" + EDGES, 5, "out of range"),
        ("m.mtx", BANNER + "4 5 4\n" + EDGES, 2, "square"),
        ("m.mtx", BANNER + "2 2 1\n2 1 NaN\n", 3, "finite"),
        ("m.mtx", BANNER + "1000000000000 1000000000000 1\n2 1 1\n", 2, "limit"),
        ("m.mtx", BANNER.replace("real", "complex") + "2 2 1\n2 1 1 1\n", 1, "real matrix"),
        ("s.dat-s", SDPA[:-12], 11, "truncated"),
        ("s.dat-s", "4\n1\n", 2, "truncated"),
        ("s.dat-s", "5" + SDPA[1:], 1, "5 constraints"),
        ("s.dat-s", "1000000000000" + SDPA[1:], 1, "limit"),
        ("s.dat-s", SDPA.replace("4\n1\n4", "4\n2\n2 2"), 2, "2 blocks"),
        ("s.dat-s", SDPA.replace("1.0 1.0\n", "1.0 2.0\n"), 12, "constraint 4"),
        ("s.dat-s", SDPA.replace("2 1 2 2", "2 1 2 3"), 10, "constraint 2"),
        ("s.dat-s", SDPA.replace("2 1 2 2", "2 1 3 3"), 12, "entry 2 has no constraint"),
        ("s.dat-s", SDPA + "0 1 1 2 7\n", 13, "twice"),
        ("s.dat-s", SDPA.replace("1.5", "nan"), 5, "finite"),
    ],
)
def test_errors_name_the_file_the_line_and_the_cause(read, name, content, line, cause):
    with pytest.raises(sdp.FileError, match=rf"{name}, line {line}: .*{cause}") as caught:
        read(content, name)
    assert "\n" not in str(caught.value)


def test_damaged_or_oversized_gzip(read, monkeypatch):
    with pytest.raises(sdp.FileError, match="truncated"):
        read(gzip.compress(EDGES.encode())[:-9])
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    with pytest.raises(sdp.FileError, match="limit"):
        read(gzip.compress(100 * EDGES.encode()))


@given(name=st.sampled_from(list(CLEAN)), data=st.data())
@pytest.mark.parametrize(
    "damage", ["", " ", "\n", ",", ";", '"', "#", "-", "9", "x", "=", "\t", "{"]
)
def test_damage_never_crashes_a_reader(tmp_path_factory, name, damage, data):
    start = data.draw(st.integers(0, len(CLEAN[name])))
    path = tmp_path_factory.getbasetemp() / name
    path.write_text(
        CLEAN[name][:start]
        + damage
        + CLEAN[name][start + data.draw(st.sampled_from([0, 1, 3, 999])) :],
        "utf-8",
    )
    try:
        found = np.array(dense((sdp.read_sdpa if ".dat-s" in name else sdp.read_graph)(path)))
    except sdp.FileError as error:
        assert re.match(rf".*{name}, line \d+: ", str(error))  # noqa: PT017
    else:
        assert np.array_equal(found, found.T)


@needs_data
@pytest.mark.parametrize("name", ["theta1", "qpG11"])
def test_public_sdps_with_other_constraints_are_refused(name):
    with pytest.raises(sdp.FileError, match=r"constraints on a matrix .* diag\(X\) = 1"):
        sdp.read_sdpa(DATA / f"as-found/{name}.dat-s")
