"""R's .rda and .rds files: a table for each data frame, matrix or slice of an array."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from b2l_jax.data.arrays import is_frame
from b2l_jax.data.labels import text
from b2l_jax.data.read.formats.file import File
from b2l_jax.data.read.formats.frames import frame_table
from b2l_jax.data.read.records import Table, make_table
from b2l_jax.errors import DataError

SUFFIXES = (".rda", ".rdata", ".rds")
_SIGNATURES = (b"RDX", b"X\n\0")  # Of `save` and of `saveRDS`.
_TIME_UNITS = {"Date": "D", "POSIXct": "s"}  # R counts days or seconds from 1970.


def recognises(file: File) -> bool:
    # Compression by xz or bzip2 hides the signature.
    return file.data.startswith(_SIGNATURES) or file.path.suffix.lower() in SUFFIXES


def read(file: File) -> list[Table]:
    with file.parsing("an R file"):
        return _r_file_tables(file.data, file.path, file.title)


def _r_file_tables(data: bytes, path: Path, title: str) -> list[Table]:
    import rdata

    parsed = rdata.parser.parse_data(data, extension=".rds" if ".rds" in path.name.lower() else ".rda")
    converter = rdata.conversion.SimpleConverter(default_encoding=parsed.extra.encoding or "utf-8")
    return list(_r_tables(parsed.object, converter.convert, path, title))


def _r_tables(parsed: Any, convert: Any, path: Path, title: str) -> Iterator[Table]:
    """Walk the parsed objects, because conversion drops a matrix's attributes, such as its node table."""
    from rdata.conversion import convert_attrs

    name, kind = f"{path}, object {title!r}", parsed.info.type.name
    attrs = convert_attrs(parsed, convert)
    classes = set(attrs.get("class", ()))
    if kind == "LIST":  # The named objects of an .rda file.
        while parsed.info.type.name == "LIST":
            yield from _r_tables(parsed.value[0], convert, path, text(convert(parsed.tag)))
            parsed = parsed.value[1]
    elif "data.frame" in classes:
        yield frame_table(_data_frame(parsed, convert), name, title)
    elif classes & {"igraph", "network"}:
        raise DataError(f"{name} is an R graph object. Save its adjacency matrix or its tie list instead.")
    elif kind == "VEC":  # What R calls a list.
        titles = attrs.get("names", range(1, len(parsed.value) + 1))
        for label, item in zip(titles, parsed.value, strict=True):
            yield from _r_tables(item, convert, path, text(label))
    elif len(attrs.get("dim", ())) in (2, 3):  # A matrix, or an array of them.
        values = np.reshape(convert(parsed), attrs["dim"], order="F") if kind == "STR" else parsed.value
        values = np.ma.asarray(values).reshape(attrs["dim"], order="F")
        node_tables = [frame_table(value, name, title) for value in attrs.values() if is_frame(value)]
        for table in _r_array_tables(values, attrs.get("dimnames"), name, title):
            yield replace(table, node_tables=node_tables)


def _data_frame(parsed: Any, convert: Any) -> Any:
    """A data frame with its dates restored, which conversion leaves as numbers."""
    import pandas as pd
    from rdata.conversion import convert_attrs

    frame = convert(parsed)
    for i, column in enumerate(parsed.value):
        r_class = next(iter(convert_attrs(column, convert).get("class", ())), "")
        if unit := _TIME_UNITS.get(r_class):
            frame.isetitem(i, pd.to_datetime(frame.iloc[:, i].astype(float), unit=unit))
    return frame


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
        corner = [] if row_names is None else [""]
        rows.insert(0, [*corner, *column_names])
    yield make_table(name, title, rows, header=column_names is not None, decimal=".")
