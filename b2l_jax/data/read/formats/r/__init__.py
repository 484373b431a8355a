"""R's .rda and .rds files: tables for each data frame, matrix, slice of an array and graph object."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from b2l_jax.data.codes import check_size
from b2l_jax.data.labels import text
from b2l_jax.data.read.formats.file import File
from b2l_jax.data.read.formats.graphs.items import tables_of_graph
from b2l_jax.data.read.formats.r.graphs import from_igraph, from_network
from b2l_jax.data.read.formats.r.values import Value, data_frame, parse
from b2l_jax.data.read.formats.tables.frames import frame_table
from b2l_jax.data.read.records import Table, make_table

SUFFIXES = (".rda", ".rdata", ".rds")
_SIGNATURES = (b"RDX", b"X\n\0")  # Of `save` and of `saveRDS`.


def recognises(file: File) -> bool:
    # The ASCII forms have no signature that text could not have too.
    return file.data.startswith(_SIGNATURES) or file.path.suffix.lower() in SUFFIXES


def read(file: File) -> list[Table]:
    with file.parsing("an R file"):
        value, is_saved = parse(file)
        if not is_saved:
            return list(_tables(value, file.title, file))
        wanted = file.reading.sheets or ()
        objects = {text(name): each for name, each in value.by_name().items()}
        if wanted and objects.keys() >= set(wanted):  # A graph that was not asked for must not stop the rest.
            objects = {name: each for name, each in objects.items() if name in wanted or not _is_graph(each)}
        return [
            replace(table, sheet=name)
            for name, each in objects.items()
            for table in _tables(each, name, file)
        ]


def _is_graph(value: Value) -> bool:
    return value.is_a("network") or value.is_a("igraph")


def _tables(value: Value, title: str, file: File) -> Iterator[Table]:
    name, reading = f"{file.path}, object {title!r}", file.reading

    def frame(value: Value) -> Table:
        return frame_table(data_frame(value, name, reading), name, title, reading)

    if value.is_a("data.frame"):
        yield frame(value)
    elif _is_graph(value):
        graph = (from_igraph if value.is_a("igraph") else from_network)(value, name, title, reading)
        yield from tables_of_graph(graph, reading)
    elif value.is_list:
        titles = value.attr("names") or [""] * len(value.items)
        for at, (label, item) in enumerate(zip(titles, value.items, strict=True), 1):
            yield from _tables(item, text(label or at), file)
    elif len(shape := value.attr("dim")) in (2, 3):  # A matrix, or an array of them.
        values = np.array(value.scalars(), object).reshape(shape, order="F")
        sides = [side.items or None for side in value.attr("dimnames")] or [None] * len(shape)
        if value.is_a("table"):
            values, sides = _on_all_nodes(values, sides)
        node_tables = [frame(each) for each in value.attrs.values() if each.is_a("data.frame")]
        for table in _array_tables(values, sides, name, title):
            yield replace(table, node_tables=node_tables)


def _on_all_nodes(counts: np.ndarray, sides: list[Any]) -> tuple[np.ndarray, list[Any]]:
    """table(a, b) has no row for a node that sends no tie, and no column for one that gets none."""
    if not set(sides[0] or ()) & set(sides[1] or ()):
        return counts, sides
    place = {label: at for at, label in enumerate(dict.fromkeys(sides[0] + sides[1]))}
    check_size(int(np.prod(counts.shape[2:])), len(place), bytes_per_dyad=counts.itemsize)
    square = np.zeros((len(place), len(place), *counts.shape[2:]), object)
    square[np.ix_(*([place[label] for label in side] for side in sides[:2]))] = counts
    return square, [list(place), list(place), *sides[2:]]


def _array_tables(values: np.ndarray, sides: list[Any], name: str, title: str) -> Iterator[Table]:
    if values.ndim == 3:
        # R users mostly put time last.
        axis = 0 if values.shape[0] != values.shape[1] == values.shape[2] else 2
        titles, sides = sides[axis], sides[:axis] + sides[axis + 1 :]
        for t, matrix in enumerate(np.moveaxis(values, axis, 0)):
            yield from _array_tables(matrix, sides, name, text(t + 1 if titles is None else titles[t]))
        return
    row_names, column_names = sides
    rows = values.tolist()
    if row_names is not None:
        rows = [[label, *row] for label, row in zip(row_names, rows, strict=True)]
    if column_names is not None:
        corner = [] if row_names is None else [""]
        rows.insert(0, [*corner, *column_names])
    yield make_table(name, title, rows, header=column_names is not None, decimal=".")
