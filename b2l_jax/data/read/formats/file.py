"""A file as each format is given it: its bytes, and on demand its text."""

import codecs
import gzip
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from b2l_jax.data.read.records import Reading
from b2l_jax.errors import DataError

_GZIP_SIGNATURE = b"\x1f\x8b"
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Latin text in UTF-16 is half zero bytes, and plain text has none. This lies midway.
_UTF16_ZERO_SHARE = 0.25
_CHARACTERS_QUOTED = 60  # Enough of a row to show an accented name in a message.


@dataclass(frozen=True)
class File:
    """One file, unzipped."""

    path: Path
    title: str  # The wave's label, unless the content gives one.
    data: bytes
    reading: Reading

    @property
    def name(self) -> str:
        return str(self.path)

    @cached_property
    def content(self) -> str:
        """The text. Only text formats ask for it, as decoding refuses any other file."""
        return _decode(self.data, self.name, self.reading)

    @cached_property
    def lines(self) -> list[str]:
        return self.content.split("\n")

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Libraries fail on a damaged file in their own ways, and warn of features that do not matter."""
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except DataError:
            raise
        except Exception as error:
            raise DataError(
                f"Cannot read {self.path} as {kind} ({error}). Save it again, or as CSV."
            ) from error


def open_file(path: Path, title: str, reading: Reading) -> File:
    try:
        file = File(path, title, path.read_bytes(), reading)
    except IsADirectoryError:
        raise DataError(f"{path} is a folder. Pass a list of the files in it.") from None
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    if file.data.startswith(_GZIP_SIGNATURE):
        with file.parsing("gzip"):
            return replace(file, data=gzip.decompress(file.data))
    return file


def _decode(data: bytes, name: str, reading: Reading) -> str:
    """The text of a file, with plain line ends and no invisible marks."""
    encoding = next((e for mark, e in _MARKS.items() if data.startswith(mark)), reading.encoding)
    if encoding is None and data.count(0) > _UTF16_ZERO_SHARE * len(data):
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
    num_broken, num_beyond_ascii = as_utf8.count("\ufffd"), len(re.findall(r"[^\0-\x7f]", as_utf8))
    if num_broken < num_beyond_ascii / 2:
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
        f"{name} is not UTF-8. Read it as {encoding}, which makes row {row} {line[:_CHARACTERS_QUOTED]!r}. "
        "Pass encoding= to confirm or correct this."
    )
    return content
