"""Excel workbooks: a table for each sheet."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from b2l_jax.data.codes import check_cells
from b2l_jax.data.labels import text
from b2l_jax.data.read.formats.file import File, check_bytes
from b2l_jax.data.read.records import Table, make_table
from b2l_jax.errors import DataError

_ZIP_SIGNATURE = b"PK\x03\x04"
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def recognises(file: File) -> bool:
    return file.data.startswith(_ZIP_SIGNATURE)


def read(file: File) -> list[Table]:
    with file.parsing("an Excel workbook"):
        return [table for table in _tables(file) if table.cells.size]


def sheet_name(file: File, title: str) -> str:
    return f"{file.path}, sheet {title!r}"


def is_left_out(file: File, title: str, is_hidden: bool) -> bool:
    """A hidden sheet is often a draft or a copy, so it is read only by name."""
    if not is_hidden or text(title) in (file.reading.sheets or ()):
        return False
    if file.reading.sheets is None:
        file.reading.warn(
            f"Left out {sheet_name(file, title)}, which is hidden. To read it, name it in sheets=."
        )
    return True


def _tables(file: File) -> Iterator[Table]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(file.data))
    check_bytes(file.name, sum(member.file_size for member in archive.infolist()))
    parts = [archive.read(name) for name in archive.namelist() if name.endswith(".xml")]
    book = openpyxl.load_workbook(io.BytesIO(file.data), read_only=True, data_only=True)
    has_formulas = any(map(_FORMULA.search, parts))
    formulas = openpyxl.load_workbook(io.BytesIO(file.data), read_only=True) if has_formulas else None
    # Programs that cannot calculate store 0 for each formula, and ask Excel to calculate on opening.
    is_stale = any(b'fullCalcOnLoad="1"' in part for part in parts)
    for sheet in book.worksheets:
        if is_left_out(file, sheet.title, sheet.sheet_state != "visible"):
            continue
        name = sheet_name(file, sheet.title)
        rows = _rows(sheet, name)
        if formulas and (cell := _uncalculated(rows, _rows(formulas[sheet.title], name), is_stale)):
            message = (
                f"{name}: the formula in {cell} has no stored value. Open the workbook and save it again"
            )
            if file.reading.sheets is None or text(sheet.title) in file.reading.sheets:
                raise DataError(f"{message}, or name the other sheets in sheets=.")
            file.reading.warn(f"{message}. The sheet was left out.")
            continue
        yield make_table(name, text(sheet.title), [[cell.value for cell in row] for row in rows])


def _rows(sheet: Any, name: str) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs record a wrong size.
    rows, width = [], 0
    for row in sheet.rows:
        rows.append(row)
        width = max(width, len(row))
        check_cells(name, len(rows) * width)
    return rows


def _uncalculated(values: list[Any], formulas: list[Any], is_stale: bool) -> str | None:
    """The place of the first formula whose value the file does not hold."""
    cells = [
        (formula.coordinate, value)
        for rows in zip(values, formulas, strict=True)
        for value, formula in zip(*rows, strict=True)
        if formula.data_type == "f"
    ]
    if cells and is_stale and all(cell.value == 0 for _, cell in cells):
        return cells[0][0]
    # A formula that gave an empty text has no value either, but it has a type.
    return next((place for place, cell in cells if cell.value is None and cell.data_type != "str"), None)
