"""Excel workbooks: a table for each sheet."""

import io
from pathlib import Path

from b2l_jax.data.labels import text
from b2l_jax.data.read.formats.file import File
from b2l_jax.data.read.records import Table, make_table
from b2l_jax.errors import DataError

_ZIP_SIGNATURE = b"PK\x03\x04"
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # The container of .xls files and of encrypted workbooks.


def recognises(file: File) -> bool:
    return file.data.startswith((_ZIP_SIGNATURE, _OLE_SIGNATURE))


def read(file: File) -> list[Table]:
    if file.data.startswith(_OLE_SIGNATURE):
        raise DataError(f"{file.name} is an old or a password-protected workbook. Save it as plain .xlsx.")
    with file.parsing("an Excel workbook"):
        return _workbook_tables(file.data, file.path)


def _workbook_tables(data: bytes, path: Path) -> list[Table]:
    import openpyxl

    tables = []
    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size.
        name = f"{path}, sheet {sheet.title!r}"
        tables.append(make_table(name, text(sheet.title), list(sheet.values)))
    return [table for table in tables if table.cells.size]
