"""A file as each format is given it: its bytes, and on demand its text."""

import codecs
import importlib
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import IO

from b2l_jax.data.codes import MAX_FILE_BYTES
from b2l_jax.data.read.records import Reading
from b2l_jax.errors import DataError

# By the module that unpacks it. Not every build of Python has all three.
_PACKED = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\0"}
_MOST_LAYERS = 3  # An R file is compressed, and someone may have compressed it again.
_BYTES_AT_A_TIME = 2**22
_BYTES_SEARCHED = 4000  # A format shows itself after an XML declaration and at most a few comments.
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
    def opening(self) -> str:
        """The first characters, roughly decoded, by which to know a format."""
        # Without its zero bytes, UTF-16 reads as ASCII.
        return self.data[:_BYTES_SEARCHED].replace(b"\0", b"").decode("ascii", "ignore")

    @cached_property
    def content(self) -> str:
        """The text. Only text formats ask for it, as decoding refuses any other file."""
        return _decode(self.data, self.name, self.reading)

    @cached_property
    def lines(self) -> list[str]:
        return self.content.split("\n")

    def library(self, module: str, extra: str) -> ModuleType:
        """A library that only an extra installs."""
        try:
            return importlib.import_module(module)
        except ImportError:
            raise DataError(
                f'{self.path} needs {module}. In your clone of b2l_jax, run: pip install ".[{extra}]"'
            ) from None

    def xml(self) -> str:
        """The text of an XML file. Entities are refused, as a few of them can stand for gigabytes."""
        declared = re.match(r"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", self.opening)
        is_legacy = declared and not declared[1].lower().startswith("utf") and not self.reading.encoding
        reading = replace(self.reading, encoding=declared[1]) if declared and is_legacy else self.reading
        content = _decode(self.data, self.name, reading)
        if "<!ENTITY" in content:
            raise DataError(f"{self.path} defines XML entities, which are not read. Write their text out.")
        return re.sub(r"^\s*<\?xml[^>]*>", "", content)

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


def check_bytes(name: object, count: int) -> None:
    """Refuse a file that is too large, packed or unpacked."""
    if count > MAX_FILE_BYTES:
        raise DataError(
            f"{name} holds over {MAX_FILE_BYTES:,} bytes once unpacked, which is the limit. "
            "Keep fewer rows, or split it into a file for each wave."
        )


def open_file(path: Path, title: str, reading: Reading) -> File:
    try:
        with path.open("rb") as stream:
            file = File(path, title, _contents(stream, path), reading)
    except IsADirectoryError:
        raise DataError(f"{path} is a folder. Pass a list of the files in it.") from None
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    # rdata would unpack a second layer itself, with no limit.
    for _ in range(_MOST_LAYERS):
        kind = next((kind for kind, signature in _PACKED.items() if re.match(signature, file.data)), None)
        if kind is None:
            return file
        with file.parsing(kind), importlib.import_module(kind).open(io.BytesIO(file.data)) as stream:
            file = replace(file, data=_contents(stream, path))
    raise DataError(f"{path} is compressed again and again. Unpack it.")


def _contents(stream: IO[bytes], path: Path) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(_BYTES_AT_A_TIME):
        content.write(piece)
        check_bytes(path, content.tell())
    return content.getvalue()


def _decode(data: bytes, name: str, reading: Reading) -> str:
    """The text of a file, with plain line ends and no invisible marks."""
    encoding = next((e for mark, e in _MARKS.items() if data.startswith(mark)), reading.encoding)
    is_known = encoding is not None
    if encoding is None and data.count(0) > _UTF16_ZERO_SHARE * len(data):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        content = data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if is_known:
            raise DataError(f"{name} is not {encoding} text ({error}). Check encoding=.") from None
        if 0 in data:
            raise _not_text(name) from None
        content = _decode_legacy(data, name, reading)
    if "\0" in content.rstrip("\0"):
        raise _not_text(name)
    return re.sub(r"\r+\n|\r", "\n", re.sub("[\ufeff\u200b\x1a\0]", "", content))


def _not_text(name: str) -> DataError:
    return DataError(
        f"{name} is a binary file of a kind that is not read. Save it as CSV. If it is text, pass encoding=."
    )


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
