"""Workbooks of Excel 97 to 2003."""

import io
from typing import Any

from b2l_jax.data.labels import text
from b2l_jax.data.read.formats.file import File
from b2l_jax.data.read.formats.tables.excel import is_left_out, sheet_name
from b2l_jax.data.read.records import Table, make_table
from b2l_jax.errors import DataError

_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # Also the container of encrypted workbooks.


def recognises(file: File) -> bool:
    return file.data.startswith(_OLE_SIGNATURE)


def read(file: File) -> list[Table]:
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in file.data:
        raise DataError(f"{file.name} is a password-protected workbook. Save it without the password.")
    tables = []
    with file.parsing("an Excel workbook"):
        book = xlrd.open_workbook(file_contents=file.data, logfile=io.StringIO(), ragged_rows=True)
        for sheet in book.sheets():
            if not is_left_out(file, sheet.name, bool(sheet.visibility)):
                rows = [[_value(cell, book.datemode) for cell in row] for row in sheet.get_rows()]
                tables.append(make_table(sheet_name(file, sheet.name), text(sheet.name), rows))
    return [table for table in tables if table.cells.size]


def _value(cell: Any, datemode: int) -> Any:
    """The file holds dates, truth values and errors as numbers."""
    import xlrd

    if cell.ctype == xlrd.XL_CELL_DATE:
        return xlrd.xldate_as_datetime(cell.value, datemode)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
