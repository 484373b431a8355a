"""Text files as tables: delimited text, KONECT and Pajek."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

from b2l_jax.data.codes import check_size
from b2l_jax.data.columns import names_ends
from b2l_jax.data.labels import text
from b2l_jax.data.records import Reading, Table, make_table
from b2l_jax.data.values import MISSING
from b2l_jax.errors import DataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = re.compile(r"\s*([#%]+(\s|$)|```)")  # With the space, so that "#tag" can be a node.
_TIE_ROLES = {"source": 0, "target": 1, "sign": 2, "wave": 3}


def decode(data: bytes, name: str, reading: Reading) -> str:
    """The text of a file, with plain line ends and no invisible marks."""
    encoding = next((e for mark, e in _MARKS.items() if data.startswith(mark)), reading.encoding)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        content = data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or 0 in data:
            raise DataError(f"{name} is not {encoding or 'plain'} text ({error}). Check encoding=.") from None
        content = _decode_legacy(data, name, reading)
    if "\0" in content.rstrip("\0"):
        raise DataError(f"{name} is not text, an Excel workbook or an R file. Save it as CSV.")
    return re.sub(r"\r+\n|\r", "\n", re.sub("[\ufeff\u200b\x1a\0]", "", content))


def _decode_legacy(data: bytes, name: str, reading: Reading) -> str:
    from charset_normalizer import from_bytes

    as_utf8 = data.decode(errors="replace")
    if 2 * as_utf8.count("\ufffd") < len(re.findall(r"[^\0-\x7f]", as_utf8)):
        row = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
        raise DataError(
            f"{name}, row {row}: a character is not UTF-8, unlike most. Retype it, or pass encoding=."
        )
    # Detection is weak on a few accented names, so Windows Western wins wherever it is plausible.
    match = from_bytes(data, cp_isolation=["cp1252"]).best() or from_bytes(data).best()
    encoding = match.encoding if match else "latin-1"
    content = data.decode(encoding, errors="replace")
    row, line = next((item for item in enumerate(content.splitlines(), 1) if not item[1].isascii()), (1, ""))
    reading.warn(
        f"{name} is not UTF-8. Read it as {encoding}, which makes row {row} {line[:60]!r}. "
        "Pass encoding= to confirm or correct this."
    )
    return content


def text_table(content: str, name: str, title: str) -> Table:
    """The table in a text file, whose format is told by its content."""
    lines = content.split("\n")
    if any(re.match(r"\s*\*vertices\b", line, re.IGNORECASE) for line in lines[:50]):
        return _pajek(lines, name, title)
    if konect := re.match(r"\s*%\s*(sym|asym|bip)\b", content, re.IGNORECASE):
        return _konect(lines, konect[1].lower(), name, title)
    return _delimited(lines, name, title)


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's number and cells. A space as separator stands for any run of blanks."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, row


def _separator(lines: list[str]) -> str:
    """The separator that cuts most of the first lines, and cuts them most evenly."""
    sample = [line[:100_000] for line in islice(filter(str.strip, lines), 50)]
    # A comma inside a number that stands between blanks is a decimal mark.
    sample = [
        re.sub(r"(?<=\S )([+-]?\d+),(\d+)(?!\S)", r"\1.\2", line) if len(line.split()) > 2 else line
        for line in sample
    ]
    evenness: dict[str, int] = {}
    for separator in "\t;|, ":
        try:
            widths = [len(row) for _, row in _split(sample, separator) if len(row) > 1]
        except csv.Error:
            continue
        if 2 * len(widths) > len(sample) and not (separator == " " and evenness):
            evenness[separator] = max(Counter(widths).values())
    return max(evenness, key=evenness.__getitem__, default=",")


def _uncommented(line: str) -> str:
    """A comment is dropped, unless it is a header as `numpy.savetxt` writes one."""
    comment = _COMMENT.match(line)
    if not comment:
        return line
    words = re.split(r"[\s,;|]+", line[comment.end() :].strip())
    return line[comment.end() :] if names_ends(words, but=2) else ""


def _delimited(lines: list[str], name: str, title: str) -> Table:
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    lines = ["" if declared and i == 0 else _uncommented(line) for i, line in enumerate(lines)]
    separator = declared[1] if declared else _separator(lines)
    try:
        numbered = [(number, row) for number, row in _split(lines, separator) if row]
    except csv.Error as error:
        raise DataError(f"{name} cannot be cut into cells ({error}). Look for an unclosed quote.") from None
    if numbered and "\n" in numbered[-1][1][-1] and sum(line.count('"') for line in lines) % 2:
        row = numbered[-1][0] - numbered[-1][1][-1].rstrip("\n").count("\n")
        raise DataError(f"{name}, row {row}: a quote is never closed. Close it, or remove it.")
    rows = [row for _, row in numbered]
    # R's write.table leaves the column of row names without a heading.
    if len(rows) > 1 and all(len(row) == len(rows[0]) + 1 and row[-1].strip() for row in rows[1:]):
        rows[0].insert(0, "")
    decimal = {",": ".", ";": ","}.get(separator)
    return make_table(name, title, rows, (number for number, _ in numbered), decimal=decimal)


def _konect(lines: list[str], kind: str, name: str, title: str) -> Table:
    if kind == "bip":
        raise DataError(f"{name} is a two-mode network. Project it on one kind of node first.")
    rows = [[] if line.lstrip().startswith("%") else line.split() for line in lines]
    table = make_table(name, title, rows, header=False, layout="ties", directed=kind == "asym")
    table = replace(table, roles=dict(islice(_TIE_ROLES.items(), table.cells.shape[1])))
    if size := re.search(r"^\s*%\s*\d+\s+(\d+)\s+\d+\s*$", "\n".join(lines[:5]), re.MULTILINE):
        check_size(1, int(size[1]))
        return replace(table, nodes=[str(i + 1) for i in range(int(size[1]))])
    return table


def _pajek(lines: list[str], name: str, title: str) -> Table:
    """Read by hand: NetworkX's reader loses ties where a file has both arcs and edges, or lists."""
    labels: dict[str, str] = {}
    ties: list[tuple[int, str, str, str, bool]] = []  # Row, ends, weight, and whether it is an arc.
    relations: set[str] = set()
    section, matrix_row = "", 0
    for row, cells in _split(("" if line.lstrip().startswith("%") else line for line in lines), " "):
        if not cells:
            continue
        try:
            if cells[0].startswith("*"):
                section = cells[0][1:].lower()
                relations.update(cell for cell in cells[1:2] if cell.startswith(":"))
                if len(relations) > 1 or (section == "vertices" and (labels or len(cells) > 2)):
                    raise ValueError("it has several networks, relations or modes; save each on its own")
                if section == "vertices":
                    check_size(1, int(cells[1]))
                    labels = {str(i): str(i) for i in range(1, int(cells[1]) + 1)}
                elif section in ("partition", "vector"):
                    break
            elif re.fullmatch(r"\[[\d,*-]+\]", cells[-1]):
                raise ValueError("time intervals are not read; save a file for each wave")
            elif section == "vertices":
                labels[cells[0]] = text(cells[1]) if len(cells) > 1 else labels[cells[0]]
            elif section in ("arcs", "edges"):
                # Without a weight, a drawing option such as "c Red" may follow the ends.
                is_weighted = len(cells) > 2 and (not cells[2].isalpha() or cells[2].lower() in MISSING)
                value = cells[2] if is_weighted else "1"
                ties.append((row, labels[cells[0]], labels[cells[1]], value, section == "arcs"))
            elif section in ("arcslist", "edgeslist"):
                ties += [
                    (row, labels[cells[0]], labels[end], "1", section == "arcslist") for end in cells[1:]
                ]
            elif section == "matrix":
                matrix_row += 1
                ends = zip(labels.values(), cells, strict=True)
                ties += [(row, labels[str(matrix_row)], end, value, True) for end, value in ends]
            elif section:
                raise ValueError(f"*{section} is not a known section")
        except (ValueError, LookupError) as error:
            cause = (
                error if isinstance(error, ValueError) else "a vertex is missing or is not under *Vertices"
            )
            raise DataError(f"{name}, row {row}: cannot read this Pajek file: {cause}.") from None
    directed = any(tie[-1] for tie in ties)
    if directed:
        ties += [(row, b, a, value, True) for row, a, b, value, is_arc in ties if not is_arc]
    return make_table(
        name,
        title,
        [("source", "target", "sign"), *(tie[1:4] for tie in ties)],
        [0, *(tie[0] for tie in ties)],
        header=True,
        layout="ties",
        directed=None if matrix_row or not ties else directed,
        nodes=list(labels.values()),
    )
