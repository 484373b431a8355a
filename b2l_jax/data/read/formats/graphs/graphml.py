"""GraphML files."""

import re
from typing import Any

from b2l_jax.data.read.formats.file import File
from b2l_jax.data.read.formats.graphs.objects import graph_tables
from b2l_jax.data.read.records import Table
from b2l_jax.errors import DataError


def recognises(file: File) -> bool:
    return "<graphml" in file.opening


def read(file: File) -> list[Table]:
    with file.parsing("GraphML"):
        graph = _with_names(parse(file), file)
    return graph_tables(graph, file.name, file.title, file.reading)


def parse(file: File) -> Any:
    import networkx as nx

    return nx.parse_graphml(file.xml(), force_multigraph=True)


def _with_names(graph: Any, file: File) -> Any:
    """igraph writes positions as ids, and the labels as an attribute."""
    import networkx as nx

    if all(re.fullmatch(r"n\d+", node) and "name" in known for node, known in graph.nodes(data=True)):
        names = {node: known.pop("name") for node, known in graph.nodes(data=True)}
        if len(set(names.values())) < len(names):
            raise DataError(f"{file.name}: two nodes have the same name. Give each a name of its own.")
        graph = nx.relabel_nodes(graph, names)
    return graph
