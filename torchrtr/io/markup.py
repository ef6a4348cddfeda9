"""GraphML and GEXF, of any version. Only what makes up the weighted graph is looked at."""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from .attributed import Columns, Edge, attributed_graph, by_name, first_graph
from .graph import Graph, option
from .text import TextFile

# No attribute in XML can have this name.
_LINE = "line number"


def root_of(text: str) -> str | None:
    """The name of the outermost element, if the text starts as XML does."""
    if not re.match(r"\s*<", text):
        return None
    tags = re.finditer(r"(?s)<!--.*?(?:-->|\Z)|<(?:[\w.-]+:)?(\w+)", text)
    return next((tag[1] for tag in tags if tag[1]), None)


def read_markup(file: TextFile, format: str, columns: Columns) -> Graph:
    root = _parse(file)
    if root.tag != format:
        advice = f" Give {option('format', root.tag)}." if root.tag in ("graphml", "gexf") else ""
        raise file.error(_line(root), f"this XML holds <{root.tag}>, not <{format}>.{advice}")
    graph = first_graph(file, [(_line(each), each) for each in root.findall("graph")])
    if (hyperedge := graph.find(".//hyperedge")) is not None:
        raise file.error(_line(hyperedge), "this is a hyperedge. Replace it by edges of two ends.")

    keys = root.findall("key") + graph.findall("attributes[@class='edge']/attribute")
    titles = {
        key.get("id"): key.get("attr.name") or key.get("title") or key.get("id", "") for key in keys
    }
    flags = {key.get("id") for key in keys if key.get("attr.type", key.get("type")) == "boolean"}
    defaults = {
        titles[key.get("id")]: default
        for key in keys
        if key.get("for", "all") in ("edge", "all") and key.get("id") not in flags
        if (default := key.findtext("default", "").strip())
    }

    def values(element: Element) -> dict[str, str]:
        cells = [(each.get("key", ""), each.text or "") for each in element.findall("data")]
        cells += [
            (each.get("for") or each.get("id", ""), each.get("value", ""))
            for each in element.findall("attvalues/attvalue")
        ]
        own = {name: value for name, value in element.items() if name != _LINE}
        return by_name((titles.get(k, k), v) for k, v in cells if k not in flags) | own

    labels = {}
    for node in graph.iter("node"):
        if (vertex := node.get("id")) is None:
            raise file.error(_line(node), "this node has no id.")
        drawn = node.findtext("data/*/NodeLabel")  # yEd keeps the name there.
        labels[vertex] = values(node).get("label") or drawn or vertex

    edges, usual = [], graph.get("edgedefault") or graph.get("defaultedgetype")
    for edge in graph.iter("edge"):
        tail, head = (edge.attrib.pop(end, None) for end in ("source", "target"))
        if tail is None or head is None:
            raise file.error(_line(edge), "this edge lacks its source or its target.")
        kind = edge.attrib.pop("directed", None) or edge.attrib.pop("type", usual)
        is_directed = kind in ("directed", "mutual", "true", "1")
        edges.append(Edge(_line(edge), tail, head, is_directed, values(edge)))
        if kind == "mutual":
            edges.append(edges[-1]._replace(tail=head, head=tail))
    return attributed_graph(file, labels, edges, columns, defaults)


def _line(element: Element) -> int:
    return int(element.attrib[_LINE])


def _parse(file: TextFile) -> Element:
    """The tree, without the prefixes of its tags. Nothing is expanded or fetched."""
    parser, builder = expat.ParserCreate(), TreeBuilder()

    def start(tag: str, attributes: dict[str, str]) -> None:
        builder.start(tag.rpartition(":")[2], attributes | {_LINE: str(parser.CurrentLineNumber)})

    def refuse(*_: object) -> None:
        raise file.error(
            parser.CurrentLineNumber,
            "the XML defines entities or default attributes, which could fill the memory. Write "
            "them out.",
        )

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse
    parser.AttlistDeclHandler = lambda _element, _name, _kind, default, _: (
        refuse() if default else None
    )
    is_at_end = False
    try:
        # The text is decoded already, and empty lines may have come before its declaration.
        parser.Parse(re.sub(r"\A(\s*)<\?xml\s.*?\?>", r"\1", file.text, count=1), False)
        is_at_end = True
        parser.Parse("", True)
    except expat.ExpatError as error:
        cause = "is truncated" if is_at_end else "is not well-formed"
        raise file.error(
            error.lineno, f"the XML {cause}: {expat.ErrorString(error.code)}."
        ) from None
    return builder.close()
