"""GML files."""

import re

from b2l_jax.data.read.formats.file import File
from b2l_jax.data.read.formats.graphs.items import labels_or
from b2l_jax.data.read.formats.graphs.objects import graph_tables
from b2l_jax.data.read.records import Table

_GRAPH = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)


def recognises(file: File) -> bool:
    return _GRAPH.search(file.opening.replace("\r", "\n")) is not None


def read(file: File) -> list[Table]:
    import networkx as nx

    content = file.content
    with file.parsing("GML"):
        # NetworkX refuses a repeated edge unless the file announces it, which only NetworkX's own do.
        if not re.search(r"^\s*multigraph\s", content, re.MULTILINE):
            content = _GRAPH.sub("graph [ multigraph 1 ", content, count=1)
        graph = nx.parse_gml(content, label=None)
    records = [known for _, known in graph.nodes(data=True)]
    for known in [*records, *(known for _, _, known in graph.edges(data=True))]:
        for key in [key for key, value in known.items() if isinstance(value, dict | list)]:
            del known[key]  # Such as how to draw it.
    key = "label" if any("label" in known for known in records) else "name"
    names = [known.get(key) for known in records]
    if labels_or(names, list(graph), file.name, file.reading) is names:
        for known in records:
            del known[key]
        graph = nx.relabel_nodes(graph, dict(zip(graph, names, strict=True)))
    return graph_tables(graph, file.name, file.title, file.reading)
