"""GraphML files."""

import io
import re
from typing import Any

from b2l_jax.data.read.formats.file import File
from b2l_jax.data.read.formats.graphs import graph_table
from b2l_jax.data.read.records import Table
from b2l_jax.errors import DataError

_BYTES_SEARCHED = 4000  # The root element follows the XML declaration and at most a few comments.


def recognises(file: File) -> bool:
    # Without its zero bytes, UTF-16 reads as ASCII.
    return b"<graphml" in file.data[:_BYTES_SEARCHED].replace(b"\0", b"")


def read(file: File) -> list[Table]:
    with file.parsing("GraphML"):
        return [graph_table(_graph(file), file.name, file.title)]


def _graph(file: File) -> Any:
    import networkx as nx

    graph = nx.read_graphml(io.BytesIO(file.data), force_multigraph=True)
    # igraph writes positions as ids, and the labels as an attribute.
    if all(re.fullmatch(r"n\d+", node) and "name" in known for node, known in graph.nodes(data=True)):
        names = {node: known.pop("name") for node, known in graph.nodes(data=True)}
        if len(set(names.values())) < len(names):
            raise DataError(f"{file.name}: two nodes have the same name. Give each a name of its own.")
        graph = nx.relabel_nodes(graph, names)
    return graph
