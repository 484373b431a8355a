"""Gephi's GEXF files. NetworkX's reader ignores time stamps and open ends, and refuses mixed edges."""

import re
from dataclasses import replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from b2l_jax.data.labels import text
from b2l_jax.data.read.formats.file import File
from b2l_jax.data.read.formats.graphs.items import Graph, Item, labels_or, modes_from, tables_of_graph
from b2l_jax.data.read.records import Table
from b2l_jax.data.read.time.spells import ALWAYS, Spell


def recognises(file: File) -> bool:
    return "<gexf" in file.opening


def read(file: File) -> list[Table]:
    with file.parsing("GEXF"):
        graph = _graph(file)
    return tables_of_graph(graph, file.reading)


def _graph(file: File) -> Graph:
    root = ElementTree.fromstring(file.xml()).find("{*}graph")
    if root is None:
        raise ValueError("it has no graph")
    elements = root.findall(".//{*}node")
    ids, names = ([element.get(key) for element in elements] for key in ("id", "label"))
    label = dict(zip(ids, labels_or(names, ids, file.name, file.reading), strict=True))
    declared = _declared(root, "node")
    nodes = [_item(element, (label[element.get("id")],), *declared) for element in elements]

    edges, mutual, declared = [], [], _declared(root, "edge")
    for element in root.findall(".//{*}edge"):
        ends = [element.get(end) for end in ("source", "target")]
        if unknown := [end for end in ends if end not in label]:
            raise ValueError(f"an edge ends at {unknown[0]!r}, which is no node")
        edges.append(_item(element, tuple(map(label.get, ends)), *declared))
        if element.get("type", root.get("defaultedgetype")) != "directed":
            mutual.append(edges[-1])
    directed = len(mutual) < len(edges) or root.get("defaultedgetype") == "directed"
    if directed:  # An edge among arcs goes both ways.
        edges += [replace(edge, labels=edge.labels[::-1]) for edge in mutual]
    modes = modes_from(nodes, edges, "bipartite", file.reading)
    return Graph(file.name, file.title, nodes, edges, directed, modes)


def _declared(root: Element, kind: str) -> tuple[dict[str, str], dict[str, str | None]]:
    """The attributes' titles by id, and their defaults by title."""
    found = root.findall(f"{{*}}attributes[@class='{kind}']/{{*}}attribute")
    titles = {each.attrib["id"]: each.get("title") or each.attrib["id"] for each in found}
    defaults = {titles[each.attrib["id"]]: each.findtext("{*}default") for each in found}
    return titles, {title: value for title, value in defaults.items() if value is not None}


def _item(
    element: Element, labels: tuple[object, ...], titles: dict[str, str], defaults: dict[str, str | None]
) -> Item:
    attrs, changes = dict(defaults), []
    if "weight" in element.attrib:
        attrs["weight"] = element.get("weight")
    for each in element.findall("{*}attvalues/{*}attvalue"):
        key = each.get("for") or each.attrib["id"]
        title, spells = titles.get(key, key), _spells(each)
        changes += [(title, spell, each.get("value")) for spell in spells]
        if not spells and title != "networkx_key":
            attrs[title] = each.get("value")
    spells = [spell for each in element.findall("{*}spells/{*}spell") for spell in _spells(each) or [ALWAYS]]
    return Item(labels, attrs, spells or _spells(element) or [ALWAYS], changes)


def _spells(element: Element) -> list[Spell]:
    """An end belongs to its spell, unless it is called open."""
    known = {
        key: text(value)
        for key, value in element.attrib.items()
        if key.startswith(("start", "end", "time", "int"))
    }
    if "startopen" in known:
        raise ValueError("startopen is not read; give the first time that counts as start")
    if stamps := known.get("timestamp") or known.get("timestamps"):
        return [Spell(time, time, True) for time in map(text, stamps.strip("<[]>").split(","))]
    if "intervals" in known:
        found = re.findall(r"\[([^,]+),([^\])]+)([\])])", known["intervals"])
        return [Spell(text(onset), text(end), bracket == "]") for onset, end, bracket in found]
    if known.keys() & {"start", "end", "endopen"}:
        return [
            Spell(known.get("start", ""), known.get("end", known.get("endopen", "")), "endopen" not in known)
        ]
    return []
