"""What the steps of reading hand to each other.

A file becomes tables of text, a table becomes a listing of dyads, and the listings become a panel.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from b2l_jax.data.labels import text

Column = Shaped[np.ndarray, " row"]
Grid = Shaped[np.ndarray, "row column"]


@dataclass(frozen=True)
class Reading:
    """One call of `read_panel`: its settings, and what it has to tell the user."""

    columns: Mapping[str, str | int | None]
    layout: str | None
    header: bool | None
    sheets: Sequence[str] | None
    directed: bool | None
    key: Callable[[str], Hashable] | None
    signs: Mapping[str, float | None]
    threshold: float
    repeats: str | None
    waves: Sequence[Hashable] | None
    period: str | float | None
    breaks: Sequence[Any] | None
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        """Tell of something dropped, merged or doubtful: now as a warning, and later in `describe`."""
        self.notes.append(message)
        self.warnings.append(message)


@dataclass(frozen=True)
class Table:
    """Cells of trimmed text, with whatever their format says about them."""

    name: str  # For messages.
    title: str  # The wave's label, unless the table has a column for it.
    cells: Grid
    rows: Int[np.ndarray, " row"]  # As numbered in the file.
    header: bool | None = None
    layout: str | None = None
    decimal: str | None = None
    directed: bool | None = None
    roles: Mapping[str, int] = field(default_factory=dict)
    nodes: Sequence[str] | None = None
    node_tables: Sequence["Table"] = ()

    def where(self, row: int) -> str:
        """The place of a row of `cells`, for a message."""
        return f"{self.name}, row {self.rows[row]}"


@dataclass(frozen=True)
class Listing:
    """The dyads that one table lists. A weight is NaN if missing."""

    table: Table
    source: Column
    target: Column
    weight: Float[np.ndarray, " row"]
    rows: Int[np.ndarray, " row"]  # Each dyad's row of `table.cells`.
    time: Column | None = None
    nodes: Sequence[str] | None = None  # Who is present, if the table says.
    absent: Sequence[str] = ()
    directed: bool | None = None
    is_matrix: bool = False
    is_labelled: bool = True


def each_distinct(function: Callable[[Any], Any], values: np.ndarray, dtype: Any = object) -> np.ndarray:
    """Apply a function to every value, calling it once for each distinct one."""
    import pandas as pd

    codes, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
    return np.fromiter(map(function, distinct), dtype, len(distinct))[codes].reshape(values.shape)


def make_table(
    name: str, title: str, rows: Sequence[Sequence[Any]], numbers: Iterable[int] | None = None, **known: Any
) -> Table:
    """Rows of any values and lengths as a table, without its blank rows and columns."""
    import pandas as pd

    def spell(value: Any) -> str:
        return "" if pd.isna(value) is True else text(value)

    cells = np.full((len(rows), max(map(len, rows), default=0)), "", object)
    for i, row in enumerate(rows):
        # Spelled one by one where not text: as keys, True and 1 would be the same value.
        cells[i, : len(row)] = [value if type(value) is str else spell(value) for value in row]
    cells = each_distinct(text, cells)
    filled = cells != ""
    kept = filled.any(axis=1)
    numbered = np.arange(1, len(rows) + 1) if numbers is None else np.fromiter(numbers, int)
    return Table(name, title, cells[kept][:, filled.any(axis=0)], numbered[kept], **known)
