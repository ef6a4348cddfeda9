"""Valid files that are easy to misread or to refuse, and small files that claim to be huge."""

import ast
import bz2
import csv
import gzip
import io
import lzma
import re
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.sparse

from torchrtr import sdp

PATH = {("a", "b"): 2, ("b", "c"): 5}


@pytest.fixture
def read(tmp_path):
    def read(content, name="graph.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return sdp.read_graph(tmp_path / name, **options)

    return read


def edges(graph):
    upper = scipy.sparse.triu(graph.weights, format="coo")
    ends = ([str(graph.names[k]) for k in end] for end in (upper.row, upper.col))
    return {tuple(sorted(pair)): w for *pair, w in zip(*ends, upper.data, strict=True)}


def first_advice(error):
    name, value = re.search(r"(\w+)=(.+?) \(--", str(error)).groups()
    return {name: ast.literal_eval(value)}


ONE_MODE, TWO_MODES = '*Vertices 3\n1 "a"\n2 b 0.1 0.2\n3 "c"\n', "*Vertices 3 2\n1 a\n2 c\n3 b\n"
NETWORK = f"*Network web\n{ONE_MODE}*Arcs\n1 2 2\n2 3 5\n"
PARTITION, VECTOR = "*Partition p\n*Vertices 3\n1\n1\n2\n", "*Vector v\n*Vertices 2\n0.5\n1.5\n"


@pytest.mark.parametrize(
    "content",
    [
        TWO_MODES + "*Matrix\n2\n5\n",
        TWO_MODES + "*Edges\n1 3 2\n3 2 5\n",
        TWO_MODES + "*Edgeslist\n1 3 3\n2 3 3 3 3 3\n",
        "*Vertices 3 1\n1 b\n2 a\n3 c\n*Matrix\n2 5\n",
        ONE_MODE + "*Matrix\n0 2\n0\n2 0\n5\n0 5\n0\n",
        ONE_MODE + '*Arcs :1 "likes"\n1 2 2 c Blue\n*Edges :2 "knows"\n3 2 4,0\n2 3 [1-4]\n',
        ONE_MODE + "*Arcs\n1: 1 2 2\n2: 2 3 5 % a remark\n",
        PARTITION + VECTOR + NETWORK,
        NETWORK + VECTOR + "*Network other\n*Vertices 9\n*Edges\n8 9\n",
        "*Cluster c\n1\n2\n" + NETWORK + "*Vertices 3\n*Edges\n1 3\n",
        "% a long licence\n" * 2000 + NETWORK,
    ],
    ids=range(11),
)
def test_pajek_layouts(read, content):
    assert edges(read(content)) == PATH


def graphml(body, keys="", graph='edgedefault="undirected"'):
    weight = '<key id="w" for="edge" attr.name="weight" attr.type="int"><default>2</default></key>'
    return f"<graphml>{weight}{keys}<graph {graph}>{body}</graph></graphml>"


def gexf(body, head="", namespace="http://gexf.net/1.3"):
    nodes = (
        '<nodes><node id="0" label="a"/><node id="1" label="b"/><node id="2" label="c"/></nodes>'
    )
    first = '<edge source="0" target="1" weight="2"/>'
    return (
        f'<gexf xmlns="{namespace}"><graph>{head}{nodes}<edges>{first}{body}</edges></graph></gexf>'
    )


A_B, B_C = (
    '<edge source="a" target="b"/>',
    '<edge source="b" target="c"><data key="w"> 5.0 </data></edge>',
)
FIVE = '<edge source="1" target="2" weight="5"/>'
NODES = 'node [ id 0 label "a" ] node [ id 1 label "&#98;" ] node [ id 2 label "c" ]\n'
GML = f"graph [ {NODES} edge [ source 0 target 1 weight 2 ] edge [ source 1 target 2 weight 5 ] ]"


@pytest.mark.parametrize(
    "content",
    [
        graphml(
            '<node id="a"><data key="k"> true </data></node>' + A_B + B_C,
            '<key id="k" attr.name="seen" attr.type="boolean"/>',
        ),
        graphml(A_B + B_C, '<key id="k" for="node"><default/></key>'),
        graphml(A_B.replace("/>", ' directed="true"/>') + B_C),
        graphml(
            f'<node id="a"><graph><node id="b"><port name="p"/></node>{B_C}</graph></node>{A_B}'
        ),
        re.sub(r"<(/?)", r"<\1g:", graphml(A_B + B_C)),
        '\n<?xml version="1.0"?><!-- <gexf> <!ENTITY ' + "x" * 20_000 + "-->" + graphml(A_B + B_C),
        graphml(A_B + B_C + '</graph><graph><edge source="x" target="y"/>'),
        gexf(FIVE, namespace="http://www.gexf.net/1.3"),
        gexf(FIVE.replace("/>", ' type="mutual"/>'), namespace=""),
        gexf(
            '<edge source="1" target="2"><attvalues>'
            '<attvalue for="7" value="5"/></attvalues></edge>',
            '<attributes class="edge"><attribute id="7" title="weight" type="bigdecimal"/>'
            "</attributes>",
        ),
        gexf(
            FIVE.replace("/>", ' start="2020-01-01"/>'),
            '<attributes class="node"><attribute id="0" type="listinteger"/></attributes>',
        ),
        GML.replace("weight 5", "weight 50e-1"),
        GML.replace("source", "key 0 self 1 source"),
        GML.replace("id 2", 'id 2 note "two\n\n# lines ]" graphics [ x 1 x 2 ]'),
        'Creator "me" ' + GML.replace("graph [", "graph # a remark\n[") + "\ngraph [ ]",
    ],
    ids=range(15),
)
def test_only_what_makes_the_graph_is_looked_at(read, content):
    assert edges(read(content)) == PATH


def test_xml_may_declare_its_encoding(read):
    content = '<?xml version="1.0" encoding="windows-1251"?>' + graphml(
        A_B.replace('"a"', '"Омск"')
    )
    assert read(content.encode("cp1251")).names == ["Омск", "b"]


@pytest.mark.parametrize(("kind", "weight"), [("undirected", 4), ("directed", 2)])
def test_undirected_edges_add_up_and_opposite_arcs_count_once(read, kind, weight):
    both = A_B + '<edge source="b" target="a"/>'
    assert edges(read(graphml(both, graph=f'edgedefault="{kind}"'))) == {("a", "b"): weight}


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        (PARTITION, 1, "no Pajek network"),
        ("*Vertices 3\n1\n1\n2\n", 3, "partition"),
        (TWO_MODES + "*Edges\n1 1\n", 6, "second mode from 3"),
        (TWO_MODES + "*Matrix\n2\n", 5, "2 rows of 1 numbers"),
        (ONE_MODE + "*Edges\n1 4\n", 6, "vertex 4 is out of range"),
        (ONE_MODE + "*Edges\n1 2 NA\n", 6, "finite"),
        (graphml("\n<hyperedge/>"), 2, "hyperedge"),
        (graphml('\n<edge source="a"/>'), 2, "lacks its source or its target"),
        (graphml(A_B)[:-20], 1, "is truncated"),
        (graphml('\n<node id="a&b"/>'), 2, "is not well-formed"),
        (graphml(B_C.replace("5.0", "five")), 1, "five.*columns"),
        ('<!DOCTYPE graphml [\n<!ENTITY a "b">]>' + graphml(A_B), 2, "entities"),
        ('<!DOCTYPE graphml [<!ATTLIST edge a CDATA "b">]>' + graphml(A_B), 1, "default attrib"),
        (GML.replace("target 2", "target 3"), 2, "not the id of a node"),
        (GML.replace("weight 5", "weight 5 weight 6"), 2, "several values"),
        ("graph [" + " a [" * 5000, 1, "truncated"),
    ],
    ids=range(16),
)
def test_a_refusal_names_the_true_cause(read, content, line, cause):
    with pytest.raises(sdp.FileError, match=f"line {line}: .*{cause}"):
        read(content)


@pytest.mark.parametrize(
    "content", ["PAR1 a\n", "x" * 253 + " y\nmustard y\n"], ids=["PAR1", "tar"]
)
def test_names_are_not_taken_for_the_marks_of_binary_files(read, content):
    assert len(edges(read(content))) == content.count("\n")


@pytest.mark.parametrize(
    ("ends", "others"),
    [
        ("source,target", "from,to"),
        ("Source,Target", "start_id,end_id"),
        ("src,dst", "u,v"),
        ("from,to", "start,end"),
        ("node1,node2", "from,to"),
        ("from,to", "source,year"),
        ("origin,destination", "start,end"),
    ],
)
def test_plain_names_of_the_ends_come_before_loose_ones(read, ends, others):
    for content in (
        f"{ends},{others}\na,b,2001,2002\nb,c,2001,2003\n",
        f"{others},{ends}\n2001,2002,a,b\n2001,2003,b,c\n",
    ):
        assert set(edges(read(content))) == set(PATH)


@pytest.mark.parametrize("header", ["from,to,u,v", "source,target,Source,Target"])
def test_two_equally_likely_pairs_of_ends_are_refused(read, header):
    content = f"{header},weight\na,b,1,2,2\nb,c,3,4,5\n"
    with pytest.raises(sdp.FileError, match="two pairs") as caught:
        read(content)
    assert edges(read(content, **first_advice(caught.value))) == PATH


@pytest.mark.parametrize(
    "content",
    [
        "target,weight\nBob,1.5\nCarla,2.25\n",
        "Weight;Source\n1,5;Bob\n2,5;Carla\n",
        "name,score\nBob,1\nCarla,2\n",
        "# node weight\n1 7\n2 8\n",
        "source,year,weight\nBob,2001,1\nCarla,2002,2\n",
        "target,cost,value\nBob,3,1\nCarla,4,2\n",
    ],
)
def test_a_column_of_quantities_is_not_taken_for_vertices(read, content):
    with pytest.raises(sdp.FileError, match="only one column of vertices") as caught:
        read(content)
    assert len(read(content, **first_advice(caught.value)).names) == 4


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("count", [3, 400])
@pytest.mark.parametrize(
    "cell", ["x\n#tag", "x\n% y\n// z\n\nw", "x # y", "x\n*Vertices 3\ngraph [", 'x\n#"y"\nz']
)
def test_nothing_in_a_quoted_cell_is_a_comment(read, delimiter, count, cell):
    rows = [[cell, f"p{k}", "hub", k + 1] for k in range(count)]
    writer = csv.writer(file := io.StringIO(), delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([["text", "source", "target", "weight"], *rows])
    graph = read('# a 5" remark\n' + file.getvalue())
    assert edges(graph) == {("hub", f"p{k}"): k + 1 for k in range(count)}


@pytest.mark.parametrize("separator", " ,")
def test_a_quoted_name_keeps_its_comment_mark(read, separator):
    content = '"a # b"|"12 # Main"\n"c // d"|"12 # Main"\n'.replace("|", separator)
    assert read(content).names == ["a # b", "12 # Main", "c // d"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("g.mtx", "a b 2\nb c 5\n"),
        ("g.mtx.gz", gzip.compress(b"source,target,weight\na,b,2\nb,c,5\n")),
        ("g.mtx", "3 2\n1 2 2\n2 3 5\n"),
        ("g.mtx", "1 1 9\n1 2 2\n2 3 5\n"),
        ("g.mtx", "p edge 3 2\ne 1 2 2\ne 2 3 5\n"),
        ("g.mtx", NETWORK),
        ("g.graph", "1 2 2\n2 3 5\n"),
        ("g.tgf", "1 2 2\n2 3 5\n"),
        ("g.gexf", graphml(A_B + B_C)),
        ("g.npz", GML),
    ],
    ids=range(10),
)
def test_a_wrong_extension_costs_at_most_the_advised_option(read, name, content):
    try:
        graph = read(content, name)
    except sdp.FileError as error:
        graph = read(content, name, **first_advice(error))
    assert sorted(edges(graph).values()) == [2, 5]


def test_a_graph_named_like_an_sdp_is_sent_to_its_reader(tmp_path):
    (tmp_path / "g.dat-s").write_text("4 3\n2 3 1\n1 2 1\n3 4 1\n")
    with pytest.raises(sdp.FileError, match="read_graph"):
        sdp.read_sdpa(tmp_path / "g.dat-s")


@pytest.mark.parametrize(
    ("content", "other"),
    [
        ("Anna,Bob\nBob,ANNA\n", "ANNA"),
        ("New York,Bern\nBern,New  York\n", "New  York"),
        ("Straße Bern\nBern STRASSE\n", "STRASSE"),
        (NETWORK.replace('"c"', '"a "'), "a "),
        (GML.replace('"c"', '"A"'), "A"),
    ],
    ids=range(5),
)
def test_names_that_differ_only_in_case_or_blanks_are_noted(read, content, other):
    graph = read(content)
    assert len(graph.names) == 3
    assert any(f"and {other!r}" in note for note in graph.notes)
    assert not any("blanks" in note for note in read(content.replace(other, "Zoe")).notes)


def peak_of(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peak_of_refusal(call, cause):
    def refused():
        with pytest.raises(sdp.FileError, match=cause):
            call()

    return peak_of(refused)[1]


@pytest.mark.parametrize(
    "content",
    [
        "*Vertices 1000000\n7 x\n*Edges\n1 7\n",
        "1000000 1\n1 7 1\n",
        "p edge 1000000 1\ne 1 7\n",
        "%%MatrixMarket matrix coordinate pattern general\n1000000 1000000 1\n1 7\n",
    ],
    ids=["pajek", "gset", "dimacs", "mtx"],
)
def test_a_declared_vertex_costs_a_few_bytes(read, content):
    graph, peak = peak_of(lambda: read(content))
    assert edges(graph) == {("1", "x" if "x\n" in content else "7"): 1}
    assert [str(name) for name in graph.names[-2:]] == ["999999", "1000000"]
    assert peak < 30 * len(graph.names)


def test_the_empty_cells_of_a_matrix_cost_nothing(read):
    names = [f"v{k}" for k in range(2000)]
    content = ",".join(["", *names]) + "\nv0,,3\n" + "".join(f"{name},0\n" for name in names[1:])
    graph, peak = peak_of(lambda: read(content))
    assert edges(graph) == {("v0", "v1"): 3}
    assert peak < 2000 * len(names)


def zipped(content, method, name="graph.txt"):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize(
    "pack",
    [
        lambda part: gzip.compress(part) * 64,
        lambda part: bz2.compress(part[: 2**16]) * 1024,
        lambda part: lzma.compress(part, preset=0) * 64,
        lambda part: zipped(gzip.compress(part) * 64, zipfile.ZIP_DEFLATED),
    ],
    ids=["gzip", "bzip2", "xz", "gzip in zip"],
)
def test_a_small_file_is_not_unpacked_without_end(read, pack):
    content = pack(b"a b\n" * 2**18)
    assert peak_of_refusal(lambda: read(content), "unpack it first") < 2**25 + 2**23


def test_a_zip_member_that_is_longer_than_it_says_is_not_unpacked(read):
    size = 2**25
    content = zipped(bytes(size), zipfile.ZIP_LZMA)
    content = content.replace(struct.pack("<I", size), struct.pack("<I", 100))
    assert peak_of_refusal(lambda: read(content), "damaged") < size / 2


def test_compressed_arrays_may_be_large_only_if_they_are_mostly_zeros(read):
    np.savez_compressed(file := io.BytesIO(), np.eye(3000, k=1, dtype=bool))
    graph, peak = peak_of(lambda: read(file.getvalue()))
    assert graph.weights.nnz == 2 * 2999
    assert peak < 3 * 3000**2
    np.savez_compressed(file := io.BytesIO(), np.ones((3000, 3000), dtype=bool))
    with pytest.raises(sdp.FileError, match="unpack it first"):
        read(file.getvalue())


def test_graph6_without_its_header_is_known_by_its_suffix(read):
    with pytest.raises(sdp.FileError, match="graph6") as caught:
        read("D|C\n", "graph.g6")
    assert edges(read("D|C\n", "graph.g6", **first_advice(caught.value))) == {("C", "D"): 1}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("source,target,2020\na,b,2\nb,c,5\n", PATH),
        ("count,word1,word2\n2,a,b\n5,b,c\n", PATH),
        ("2,a,b\n5,b,c\n", PATH),
        ("n,item1,item2\n5,1,2\n7,2,3\n", {("1", "2"): 5, ("2", "3"): 7}),
        ("item1,n,item2\n1,5,2\n2,7,3\n", {("1", "2"): 5, ("2", "3"): 7}),
    ],
)
def test_the_advice_for_unusual_headers_finds_the_edges(read, content, expected):
    with pytest.raises(sdp.FileError) as caught:
        read(content)
    assert edges(read(content, **first_advice(caught.value))) == expected


def test_vertices_may_be_named_source_and_target(read):
    graph = read("source,target,2\nsource,a,5\n")
    assert edges(graph) == {("source", "target"): 2, ("a", "source"): 5}
