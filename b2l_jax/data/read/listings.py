"""Find the tables that hold networks, and list their dyads."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from b2l_jax.data.read import columns
from b2l_jax.data.read.formats import sources_of, tables_of
from b2l_jax.data.read.matrices import is_matrix, read_matrix
from b2l_jax.data.read.records import Column, Grid, Listing, Reading, Table
from b2l_jax.data.read.values import weights
from b2l_jax.errors import DataError, choices


def read_listings(data: object, reading: Reading, size_matters: bool) -> tuple[list[Listing], list[Table]]:
    """The networks in `data`, and the other tables in its workbooks and R files.

    `size_matters` is false where only the signs of the weights are used.
    """
    listings, others = [], []
    sources = sources_of(data)
    for title, source in sources:
        tables = [columns.without_title(table, reading) for table in tables_of(source, title, reading)]
        found = [table for table in tables if holds_network(table, reading)]
        rest = [table for table in tables if not any(table is other for other in found)]
        if reading.sheets is not None:
            found = _chosen_sheets(tables, reading.sheets)
        elif not found:
            found = tables
        if not found:
            raise DataError(f"{source} holds no matrix and no tie list.")
        others += [table for table in rest if not any(table is other for other in found)]
        for table in found:
            if len(found) == 1 and (len(sources) > 1 or isinstance(data, dict)):
                table = replace(table, title=title)
            listings.append(_listing(columns.without_footer(table, reading), reading, size_matters))
    if not listings:
        raise DataError("There is nothing to read: the list of files is empty.")
    return listings, others


def holds_network(table: Table, reading: Reading) -> bool:
    """Whether a sheet is plainly a matrix or a tie list, rather than a node table or notes."""
    if table.layout or columns.names_ends(first := table.cells[0]) or is_matrix(table, reading):
        return True
    wanted = [
        columns.simple(name)
        for role, name in reading.columns.items()
        if role != "node" and isinstance(name, str)
    ]
    if wanted:
        return set(wanted) <= set(map(columns.simple, first))
    return len(first) > 2 and "sign" in map(columns.simple, first)


def _chosen_sheets(tables: list[Table], sheets: Sequence[str]) -> list[Table]:
    """The sheets or R objects of these names."""
    titles = [table.title for table in tables]
    for sheet in sheets:
        if sheet not in titles:
            raise DataError(f"There is no sheet or R object {sheet!r}. {choices(sheet, titles)}")
    return [table for table in tables if table.title in sheets]


def _listing(table: Table, reading: Reading, size_matters: bool) -> Listing:
    layout = table.layout or reading.layout
    if layout is None and not set(reading.columns) - {"node"} and is_matrix(table, reading):
        layout = "matrix"
    return (read_matrix if layout == "matrix" else _tie_list)(table, reading, size_matters)


def _tie_list(table: Table, reading: Reading, size_matters: bool) -> Listing:
    start = int(columns.has_header(table, reading))
    header = table.cells[0] if start else np.full(table.cells.shape[1], "", object)
    body = table.cells[start:]
    if len(header) < 2:
        raise DataError(f"{table.name} has one column. Separate cells by commas, semicolons, tabs or spaces.")
    roles = columns.tie_roles(header, body, table, reading)
    found = {role: body[:, i] for role, i in roles.items() if i is not None}
    _check_rows(table, start, header, roles)

    values = np.ones(len(body))
    if "sign" in found:
        values = weights(found["sign"], table, reading, lambda row: table.where(start + row), size_matters)
    elif len(body) and "sign" not in reading.columns:
        reading.warn(
            f"{table.name} has no signs, so every tie is positive. columns={{'sign': None}} says so."
        )
    if missing := np.count_nonzero(np.isnan(values)):
        where = table.where(start + int(np.argmax(np.isnan(values))))
        reading.notes.append(f"{where}: no sign, so the dyad is missing ({missing} such row(s)).")
    shown = (f"{role} = {header[i] or f'column {i}'}" for role, i in roles.items() if i is not None)
    reading.notes.append(f"{table.name}: a tie list of {len(body):,} rows; {', '.join(shown)}.")
    rows = np.arange(start, len(table.cells))
    directed = _declared_direction(table, header, body)
    return Listing(
        table,
        found["source"],
        found["target"],
        values,
        rows,
        found.get("wave"),
        table.nodes,
        directed=directed,
    )


def _check_rows(table: Table, start: int, header: Column, roles: columns.Roles) -> None:
    """Refuse a row that lacks an end or its wave, or that overruns the header."""
    body = table.cells[start:]
    for role, i in roles.items():
        if i is not None and role != "sign" and (blank := np.flatnonzero(body[:, i] == "")).size:
            raise DataError(
                f"{table.where(start + blank[0])}: the {role} is blank. Fill it in, or drop the row."
            )
    unnamed = np.flatnonzero(header == "")
    if start and unnamed.size:
        last = unnamed[-1]
        if last > 0 and last not in roles.values() and (body[:, last] == "").any():
            where = table.where(start + int(np.argmax(body[:, last] != "")))
            raise DataError(
                f"{where} has more cells than the header. Put quotes round a cell with a separator."
            )


def _declared_direction(table: Table, header: Column, body: Grid) -> bool | None:
    """What Gephi's column "Type" says, else what the format does."""
    directed = table.directed
    for i in np.flatnonzero(header == "Type"):
        # "Directed" sorts first, so one directed tie makes the list directed.
        directed = {"Directed": True, "Undirected": False}.get(min(body[:, i], default=""), directed)
    return directed
