"""Pajek files. NetworkX's reader loses ties where a file has both arcs and edges, or lists."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from b2l_jax.data.codes import check_size
from b2l_jax.data.labels import text
from b2l_jax.data.read.formats.delimited import split_rows
from b2l_jax.data.read.formats.file import File
from b2l_jax.data.read.records import Table, make_table
from b2l_jax.data.read.values import MISSING
from b2l_jax.errors import DataError

_LINES_SEARCHED = 50  # Only a title and comments come before *Vertices.
_AFTER_THE_TIES = ("partition", "vector")


class _Tie(NamedTuple):
    row: int
    source: str
    target: str
    weight: str
    is_arc: bool


@dataclass
class _Parser:
    """What the rows so far have said. A bad row raises a ValueError or a LookupError."""

    section: str = ""
    labels: dict[str, str] = field(default_factory=dict)  # By the vertex's number.
    ties: list[_Tie] = field(default_factory=list)
    relations: set[str] = field(default_factory=set)
    num_matrix_rows: int = 0

    def begin_section(self, cells: list[str]) -> None:
        self.section = cells[0][1:].lower()
        self.relations.update(cell for cell in cells[1:2] if cell.startswith(":"))
        is_vertices = self.section == "vertices"
        if len(self.relations) > 1 or (is_vertices and (self.labels or len(cells) > 2)):
            raise ValueError("it has several networks, relations or modes; save each on its own")
        if is_vertices:
            num_nodes = int(cells[1])
            check_size(1, num_nodes)
            self.labels = {str(i): str(i) for i in range(1, num_nodes + 1)}

    def add_row(self, row: int, cells: list[str]) -> None:
        section, labels = self.section, self.labels
        if re.fullmatch(r"\[[\d,*-]+\]", cells[-1]):
            raise ValueError("time intervals are not read; save a file for each wave")
        if section == "vertices":
            labels[cells[0]] = text(cells[1]) if len(cells) > 1 else labels[cells[0]]
        elif section in ("arcs", "edges"):
            # Without a weight, a drawing option such as "c Red" may follow the ends.
            is_weighted = len(cells) > 2 and (not cells[2].isalpha() or cells[2].lower() in MISSING)
            weight = cells[2] if is_weighted else "1"
            self.ties.append(_Tie(row, labels[cells[0]], labels[cells[1]], weight, section == "arcs"))
        elif section in ("arcslist", "edgeslist"):
            for end in cells[1:]:
                self.ties.append(_Tie(row, labels[cells[0]], labels[end], "1", section == "arcslist"))
        elif section == "matrix":
            self.num_matrix_rows += 1
            for target, weight in zip(labels.values(), cells, strict=True):
                self.ties.append(_Tie(row, labels[str(self.num_matrix_rows)], target, weight, True))
        elif section:
            raise ValueError(f"*{section} is not a known section")


def recognises(file: File) -> bool:
    return any(re.match(r"\s*\*vertices\b", line, re.IGNORECASE) for line in file.lines[:_LINES_SEARCHED])


def read(file: File) -> list[Table]:
    parsed = _parse(file)
    ties = parsed.ties
    directed = any(tie.is_arc for tie in ties)
    if directed:  # An edge among arcs goes both ways.
        ties = ties + [tie._replace(source=tie.target, target=tie.source) for tie in ties if not tie.is_arc]
    table = make_table(
        file.name,
        file.title,
        [("source", "target", "sign"), *((tie.source, tie.target, tie.weight) for tie in ties)],
        [0, *(tie.row for tie in ties)],
        header=True,
        layout="ties",
        directed=None if parsed.num_matrix_rows or not ties else directed,
        nodes=list(parsed.labels.values()),
    )
    return [table]


def _parse(file: File) -> _Parser:
    parser = _Parser()
    uncommented = ("" if line.lstrip().startswith("%") else line for line in file.lines)
    for row, cells in split_rows(uncommented, " "):
        try:
            if cells and cells[0].startswith("*"):
                parser.begin_section(cells)
            elif cells:
                parser.add_row(row, cells)
        except (ValueError, LookupError) as error:
            cause = (
                error if isinstance(error, ValueError) else "a vertex is missing or is not under *Vertices"
            )
            raise DataError(f"{file.name}, row {row}: cannot read this Pajek file: {cause}.") from None
        if parser.section in _AFTER_THE_TIES:
            break
    return parser
