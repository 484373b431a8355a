"""NetworkX and igraph graphs."""

from typing import Any

from b2l_jax.data.read.formats.graphs.items import Graph, Item, modes_from, tables_of_graph
from b2l_jax.data.read.records import Reading, Table


def graph_tables(graph: Any, name: str, title: str, reading: Reading) -> list[Table]:
    if hasattr(graph, "vs"):  # igraph
        attrs = [vertex.attributes() for vertex in graph.vs]
        labels = [known.pop("name", i) for i, known in enumerate(attrs)]
        edges = [Item((labels[edge.source], labels[edge.target]), edge.attributes()) for edge in graph.es]
    else:
        labels = list(graph)
        attrs = [{**graph.graph.get("node_default", {}), **graph.nodes[label]} for label in labels]
        defaults = graph.graph.get("edge_default", {})
        edges = [Item((a, b), {**defaults, **known}) for a, b, known in graph.edges(data=True)]
    nodes = [Item((label,), known) for label, known in zip(labels, attrs, strict=True)]
    modes = modes_from(nodes, edges, "bipartite", reading) or modes_from(nodes, edges, "type", reading)
    return tables_of_graph(Graph(name, title, nodes, edges, graph.is_directed(), modes), reading)
