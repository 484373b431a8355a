"""Everything that `read_panel` accepts, as tables: files, workbooks, R objects, frames and graphs."""

import gzip
import io
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from b2l_jax.data.arrays import has_labels, is_frame
from b2l_jax.data.labels import text
from b2l_jax.data.records import Reading, Table, make_table
from b2l_jax.data.text_files import decode, text_table
from b2l_jax.errors import DataError, choices

_SUFFIXES = r"(\.(csv|tsv|txt|tab|dat|net|paj|graphml|xml|xlsx|xlsm|rda|rdata|rds|edges|edgelist))?(\.gz)?$"


def sources_of(data: Any) -> list[tuple[str, Any]]:
    """Each source in `data`, with the wave label that its key, file name or position gives it."""
    if isinstance(data, Mapping):
        return [(text(label), source) for label, source in data.items()]
    sources = list(data) if isinstance(data, Sequence | Iterator) and not isinstance(data, str) else [data]
    if not all(isinstance(source, str | os.PathLike) for source in sources):
        return [(str(i), source) for i, source in enumerate(sources)]
    paths = [Path(source) for source in sources]
    stems = [re.sub(_SUFFIXES, "", path.name, count=1, flags=re.IGNORECASE) for path in paths]
    for titles in (stems, [path.parent.name for path in paths], list(map(str, paths))):
        if len(set(titles)) == len(paths):
            return list(zip(map(text, titles), paths, strict=True))
    raise DataError("A file is listed twice. List each file once.")


def tables_of(source: Any, title: str, reading: Reading) -> list[Table]:
    """The tables in one source. Only workbooks and R files hold more than one."""
    if isinstance(source, str | os.PathLike):
        return _file_tables(Path(source).expanduser(), title, reading)
    if is_frame(source):
        return [_frame_table(source, f"frame {title}", title)]
    if hasattr(source, "is_directed"):
        return [_graph_table(source, f"graph {title}", title)]
    raise DataError(
        f"Cannot read a {type(source).__name__}. Pass a path, a DataFrame or a graph, or a list or dict of "
        "them. For arrays, use Panel.from_arrays."
    )


def chosen_sheets(tables: list[Table], sheets: Sequence[str]) -> list[Table]:
    """The sheets or R objects of these names."""
    titles = [table.title for table in tables]
    for sheet in sheets:
        if sheet not in titles:
            raise DataError(f"There is no sheet or R object {sheet!r}. {choices(sheet, titles)}")
    return [table for table in tables if table.title in sheets]


@contextmanager
def _parsing(path: Path, kind: str) -> Iterator[None]:
    """Libraries fail on a damaged file in their own ways, and warn of features that do not matter here."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"Cannot read {path} as {kind} ({error}). Save it again, or as CSV.") from error


def _file_tables(path: Path, title: str, reading: Reading) -> list[Table]:
    try:
        data = path.read_bytes()
    except IsADirectoryError:
        raise DataError(f"{path} is a folder. Pass a list of the files in it.") from None
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    if data.startswith(b"\x1f\x8b"):
        with _parsing(path, "gzip"):
            data = gzip.decompress(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path} is an old or a password-protected workbook. Save it as plain .xlsx.")
    if data.startswith(b"PK\x03\x04"):
        with _parsing(path, "an Excel workbook"):
            return _workbook_tables(data, path)
    if data.startswith((b"RDX", b"X\n\0")) or path.suffix.lower() in (".rda", ".rdata", ".rds"):
        with _parsing(path, "an R file"):
            return _r_file_tables(data, path, title)
    if b"<graphml" in data[:4000].replace(b"\0", b""):
        with _parsing(path, "GraphML"):
            return [_graphml_table(data, path, title)]
    return [text_table(decode(data, str(path), reading), str(path), title)]


def _frame_table(frame: Any, name: str, title: str) -> Table:
    is_shuffled = has_labels(frame.columns) and set(map(text, frame.index)) == set(map(text, frame.columns))
    if has_labels(frame.index) or is_shuffled:
        names = ["" if label is None or label in frame.columns else label for label in frame.index.names]
        frame = frame.rename_axis(index=names).reset_index(allow_duplicates=True)
    rows = [list(frame.columns), *frame.to_numpy(dtype=object)]
    return make_table(name, title, rows, range(len(rows)), header=True, decimal=".")


def _graph_table(graph: Any, name: str, title: str) -> Table:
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


def _graphml_table(data: bytes, path: Path, title: str) -> Table:
    import networkx as nx

    graph = nx.read_graphml(io.BytesIO(data), force_multigraph=True)
    # igraph writes positions as ids, and the labels as an attribute.
    if all(re.fullmatch(r"n\d+", node) and "name" in known for node, known in graph.nodes(data=True)):
        names = {node: known.pop("name") for node, known in graph.nodes(data=True)}
        if len(set(names.values())) < len(names):
            raise DataError(f"{path}: two nodes have the same name. Give each a name of its own.")
        graph = nx.relabel_nodes(graph, names)
    return _graph_table(graph, str(path), title)


def _workbook_tables(data: bytes, path: Path) -> list[Table]:
    import openpyxl

    tables = []
    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size.
        name = f"{path}, sheet {sheet.title!r}"
        tables.append(make_table(name, text(sheet.title), list(sheet.values)))
    return [table for table in tables if table.cells.size]


def _r_file_tables(data: bytes, path: Path, title: str) -> list[Table]:
    import rdata

    parsed = rdata.parser.parse_data(data, extension=".rds" if ".rds" in path.name.lower() else ".rda")
    converter = rdata.conversion.SimpleConverter(default_encoding=parsed.extra.encoding or "utf-8")
    return list(_r_tables(parsed.object, converter.convert, path, title))


def _r_tables(parsed: Any, convert: Any, path: Path, title: str) -> Iterator[Table]:
    """Walk the parsed objects, because conversion drops a matrix's attributes, such as its node table."""
    import pandas as pd
    from rdata.conversion import convert_attrs

    name, kind = f"{path}, object {title!r}", parsed.info.type.name
    attrs = convert_attrs(parsed, convert)
    classes = set(attrs.get("class", ()))
    if kind == "LIST":  # The named objects of an .rda file.
        while parsed.info.type.name == "LIST":
            yield from _r_tables(parsed.value[0], convert, path, text(convert(parsed.tag)))
            parsed = parsed.value[1]
    elif "data.frame" in classes:
        frame = convert(parsed)
        for i, column in enumerate(parsed.value):
            unit = {"Date": "D", "POSIXct": "s"}.get(
                next(iter(convert_attrs(column, convert).get("class", ())), "")
            )
            if unit:
                frame.isetitem(i, pd.to_datetime(frame.iloc[:, i].astype(float), unit=unit))
        yield _frame_table(frame, name, title)
    elif classes & {"igraph", "network"}:
        raise DataError(f"{name} is an R graph object. Save its adjacency matrix or its tie list instead.")
    elif kind == "VEC":
        titles = attrs.get("names", range(1, len(parsed.value) + 1))
        for label, item in zip(titles, parsed.value, strict=True):
            yield from _r_tables(item, convert, path, text(label))
    elif len(attrs.get("dim", ())) in (2, 3):
        values = np.reshape(convert(parsed), attrs["dim"], order="F") if kind == "STR" else parsed.value
        values = np.ma.asarray(values).reshape(attrs["dim"], order="F")
        node_tables = [_frame_table(value, name, title) for value in attrs.values() if is_frame(value)]
        for table in _r_array_tables(values, attrs.get("dimnames"), name, title):
            yield replace(table, node_tables=node_tables)


def _r_array_tables(values: Any, dimnames: Any, name: str, title: str) -> Iterator[Table]:
    sides = list(dimnames.values() if isinstance(dimnames, Mapping) else dimnames or [None] * values.ndim)
    if values.ndim == 3:
        axis = 2 if values.shape[0] == values.shape[1] else 0  # R users mostly put time last.
        titles = sides.pop(axis)
        for t, matrix in enumerate(np.moveaxis(values, axis, 0)):
            yield from _r_array_tables(matrix, sides, name, text(t + 1 if titles is None else titles[t]))
        return
    row_names, column_names = sides
    rows = values.tolist()
    if row_names is not None:
        rows = [[label, *row] for label, row in zip(row_names, rows, strict=True)]
    if column_names is not None:
        rows.insert(0, [*[""] * (row_names is not None), *column_names])
    yield make_table(name, title, rows, header=column_names is not None, decimal=".")
