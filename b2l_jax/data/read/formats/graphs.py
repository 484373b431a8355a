"""NetworkX and igraph graphs."""

from typing import Any

from b2l_jax.data.labels import text
from b2l_jax.data.read.records import Table, make_table


def graph_table(graph: Any, name: str, title: str) -> Table:
    """A graph as a tie list, which carries a node table if the nodes have attributes."""
    if hasattr(graph, "vs"):  # igraph
        attrs = [vertex.attributes() for vertex in graph.vs]
        labels = [known.pop("name", i) for i, known in enumerate(attrs)]
        edges = [(labels[edge.source], labels[edge.target], edge.attributes()) for edge in graph.es]
    else:
        labels = list(graph)
        attrs = [{**graph.graph.get("node_default", {}), **graph.nodes[label]} for label in labels]
        defaults = graph.graph.get("edge_default", {})
        edges = [(a, b, {**defaults, **known}) for a, b, known in graph.edges(data=True)]

    def table(heading: list[str], records: list[tuple[Any, ...]], **known: Any) -> Table:
        keys = list(dict.fromkeys(key for record in records for key in record[-1]))
        rows = [[*heading, *keys], *([*record[:-1], *map(record[-1].get, keys)] for record in records)]
        return make_table(name, title, rows, range(len(rows)), header=True, decimal=".", **known)

    node_table = table(["node"], list(zip(labels, attrs, strict=True)), roles={"node": 0})
    return table(
        ["source", "target"],
        edges,
        layout="ties",
        roles={"source": 0, "target": 1},
        directed=graph.is_directed(),
        nodes=list(map(text, labels)),
        node_tables=[node_table] if any(attrs) else [],
    )
