"""Survey tables with a row for each respondent: id, friend1, friend2, ..., enemy1, ..."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from b2l_jax.data.codes import check_cells
from b2l_jax.data.labels import index_of, some
from b2l_jax.data.read import columns
from b2l_jax.data.read.records import Listing, Reading, Table
from b2l_jax.data.read.values import MISSING, weight
from b2l_jax.errors import DataError

_NUMBERED = re.compile(r"([^\W\d_][^\d]*?)[\W_]*\d+")


def groups_in(table: Table, reading: Reading) -> dict[int, float]:
    """The columns of nominations, each with the weight that its name stands for."""
    found = {}
    for i, name in enumerate(table.cells[0]):
        stem = match[1] if (match := _NUMBERED.fullmatch(name)) else name
        value = weight(stem, reading) if stem[:1].isalpha() else None
        if value is not None and abs(value) > 0 and (match or reading.layout == "nominations"):
            found[i] = value
    return found


def refuse_unasked(table: Table, reading: Reading) -> None:
    """Read as a tie list, nominations would give ties between the nominees."""
    if columns.names_ends(table.cells[0]) or set(reading.columns) - {"node"}:
        return
    groups = groups_in(table, reading)
    names = list(table.cells[0, list(groups)])
    is_matrix = set(names) <= set(table.cells[1:, 0])  # Of nodes that are called friend1 and so on.
    is_pair = list(groups) == [0, 1]  # The two ends of a tie, as ally1 and ally2.
    if len(groups) > 1 and not is_matrix and not is_pair:
        raise DataError(
            f"{table.name} seems to hold nominations, in {some(names)}. Pass layout='nominations', "
            "or else layout='ties'."
        )


def read(table: Table, reading: Reading) -> list[Listing]:
    header, groups = table.cells[0], groups_in(table, reading)
    if not groups:
        raise DataError(
            f"{table.name} has no columns such as friend1 and enemy1, among {some(list(header))}. Say what "
            "your names mean, as signs={'advice': 1}. A table of several waves needs a column 'wave'."
        )
    wave = columns.find("wave", table, reading)
    rest = [i for i, name in enumerate(header) if i not in (wave, *groups) and not columns.is_row_names(name)]
    node = columns.find("node", table, reading)
    if node is None and not rest:
        raise DataError(f"{table.name} has no column of respondents. Name it, as columns={{'node': ...}}.")
    node = rest[0] if node is None else node
    attrs = [i for i in rest if i != node]
    meanings = [f"{header[i]} = {value:g}" for i, value in groups.items()]
    reading.guess(f"{table.name}: nominations by {header[node]!r}; {', '.join(meanings)}", "columns=, signs=")
    if numbered := [header[i] for i in attrs if _NUMBERED.fullmatch(header[i])]:
        reading.warn(f"{table.name}: read {some(numbered)} as attributes. If they nominate, pass signs=.")

    rows_of = defaultdict(list)
    for row in range(1, len(table.cells)):
        time = table.title if wave is None else table.cells[row, wave]
        if not table.cells[row, node] or (wave is not None and time.casefold() in MISSING):
            raise DataError(
                f"{table.where(row)}: the respondent or wave is blank. Fill it in, or drop the row."
            )
        rows_of[time].append(row)
    if not rows_of:
        raise DataError(f"{table.name} has a header and no respondents.")
    listings = []
    for time, rows in rows_of.items():
        cells, numbers = table.cells[np.ix_([0, *rows], [node, *attrs])], table.rows[[0, *rows]]
        people = replace(table, cells=cells, rows=numbers, header=True, roles={"node": 0})
        own = replace(table, title=time, node_tables=[people] if attrs else [])
        listing = _listing(own, rows, node, groups, reading)
        listings.append(
            listing if wave is None else replace(listing, time=np.full(len(listing.rows), time, object))
        )
    return [n if len(n.rows) else replace(n, time=None) for n in listings]


def _listing(table: Table, rows: list[int], node: int, groups: dict[int, float], reading: Reading) -> Listing:
    """One wave. Whoever is named but has no row gave no answers, so their own ties are missing."""
    respondents = index_of(table.cells[rows, node], f"{table.name}, respondents")
    dyads, silent = [], {}
    for row in rows:
        ego = table.cells[row, node]
        for i, value in groups.items():
            alter = table.cells[row, i]
            if (code := alter.casefold()) in reading.signs and not reading.signs[code]:
                if reading.signs[code] is None:
                    silent[ego] = row
            elif alter in respondents or code not in MISSING:
                dyads.append((ego, alter, value, row))
    strangers = {alter: row for _, alter, _, row in dyads if alter not in respondents}
    if strangers:
        reading.warn(
            f"{table.name}: {some(list(strangers))} got nominations but gave none, having no row, so their "
            f"own ties are missing. If a code means nobody, pass signs={{{next(iter(strangers))!r}: 0}}."
        )
    nodes, silent = [*respondents, *strangers], silent | strangers
    check_cells(table.name, len(silent) * len(nodes))
    named = {dyad[:2] for dyad in dyads}
    dyads += [(ego, to, np.nan, row) for ego, row in silent.items() for to in nodes if (ego, to) not in named]
    source, target, values, at = np.array(dyads, object).reshape(-1, 4).T
    return Listing(table, source, target, values.astype(float), at.astype(int), nodes=nodes, directed=True)
