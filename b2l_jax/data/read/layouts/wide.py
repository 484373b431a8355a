"""Tables with a row for each pair and a column for each wave."""

import re
from collections import defaultdict
from dataclasses import replace

from b2l_jax.data.labels import some
from b2l_jax.data.read import columns
from b2l_jax.data.read.layouts.tielist import read_tie_list
from b2l_jax.data.read.records import Listing, Reading, Table
from b2l_jax.data.read.values import weight
from b2l_jax.errors import DataError


def refuse_unasked(table: Table, reading: Reading) -> None:
    """Read as a tie list, a wide table would lose all waves but one."""
    header = table.cells[0]
    if (
        not columns.names_ends(header)
        or columns.named(header, "sign") is not None
        or "sign" in reading.columns
    ):
        return
    if "wave" in reading.columns or columns.named(header, "wave") is not None:
        return
    ends = [columns.named(header, role) for role in ("source", "target")]
    if numbered := _numbered(table, [i for i in range(len(header)) if i not in ends], reading):
        raise DataError(
            f"{table.name} seems to have a column for each wave: {some(list(header[numbered]))}. Pass "
            "layout='wide', or name the one column of signs, as columns={'sign': ...}."
        )


def _numbered(table: Table, among: list[int], reading: Reading) -> list[int]:
    """The columns of weights whose names differ only in their numbers, if there are several such."""
    groups = defaultdict(list)
    for i in among:
        name = table.cells[0, i]
        # One weight is enough: a slip in a column must be an error, and not drop its wave.
        if re.search(r"\d", name) and any(
            weight(cell, reading) is not None for cell in set(table.cells[1:, i])
        ):
            groups[re.sub(r"\d+", "0", name.casefold())].append(i)
    found = [group for group in groups.values() if len(group) > 1]
    signs = [
        group for group in found if columns.named([re.sub(r"\d", "", table.cells[0, group[0]])], "sign") == 0
    ]
    if len(signs or found) > 1 and reading.layout == "wide":
        names = some([table.cells[0, group[0]] for group in found])
        raise DataError(f"{table.name} has several series of columns, as {names}. Keep that of the signs.")
    return next(iter(signs or found), [])


def read(table: Table, reading: Reading, size_matters: bool) -> list[Listing]:
    header = table.cells[0]
    if "sign" in reading.columns or "wave" in reading.columns:
        raise DataError(
            "With layout='wide' each column is a wave. Choose among them with waves=, not columns=."
        )
    ends = [columns.find(role, table, reading) for role in ("source", "target")]
    rest = [i for i, name in enumerate(header) if i not in ends and not columns.is_row_names(name)]
    if len(rest) <= ends.count(None):
        raise DataError(f"{table.name} needs a source, a target and a column for each wave. Check layout=.")
    source, target = (rest.pop(0) if end is None else end for end in ends)
    waves = _numbered(table, rest, reading) or rest
    if ignored := [header[i] for i in rest if i not in waves]:
        reading.warn(f"{table.name}: ignored the column(s) {some(ignored)}, named unlike those of the waves.")
    # The stem of sign_2019 is no part of the wave's label.
    stems = {re.sub(r"[^_. ]*$", "", re.split(r"\d", name)[0]) for name in header[waves]}
    stem = stems.pop() if len(stems) == 1 else ""
    roles = {"source": 0, "target": 1, "sign": 2, "wave": None}
    tables = [
        replace(
            table,
            title=header[i].removeprefix(stem),
            cells=table.cells[:, [source, target, i]],
            header=True,
            layout="ties",
            roles=roles,
        )
        for i in waves
    ]
    return [read_tie_list(each, replace(reading, columns={}), size_matters) for each in tables]
