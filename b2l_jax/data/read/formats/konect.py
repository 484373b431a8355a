"""KONECT's tie lists, whose first line says whether they are directed."""

import re
from dataclasses import replace

from b2l_jax.data.codes import check_size
from b2l_jax.data.read.formats.file import File
from b2l_jax.data.read.records import Table, make_table
from b2l_jax.errors import DataError

_KIND = re.compile(r"\s*%\s*(sym|asym|bip)\b", re.IGNORECASE)
_SIZE = re.compile(r"^\s*%\s*\d+\s+(\d+)\s+\d+\s*$", re.MULTILINE)  # Ties, then nodes twice.
_LINES_SEARCHED = 5  # The size is the second line, unless blank lines or comments come first.
_ROLES = ("source", "target", "sign", "wave")


def _kind(file: File) -> str | None:
    declared = _KIND.match(file.content)
    return declared[1].lower() if declared else None


def recognises(file: File) -> bool:
    return _kind(file) is not None


def read(file: File) -> list[Table]:
    kind = _kind(file)
    if kind == "bip":
        raise DataError(f"{file.name} is a two-mode network. Project it on one kind of node first.")
    rows = [[] if line.lstrip().startswith("%") else line.split() for line in file.lines]
    table = make_table(file.name, file.title, rows, header=False, layout="ties", directed=kind == "asym")
    table = replace(table, roles={role: i for i, role in enumerate(_ROLES[: table.cells.shape[1]])})
    if size := _SIZE.search("\n".join(file.lines[:_LINES_SEARCHED])):
        num_nodes = int(size[1])
        check_size(1, num_nodes)
        table = replace(table, nodes=[str(i + 1) for i in range(num_nodes)])
    return [table]
