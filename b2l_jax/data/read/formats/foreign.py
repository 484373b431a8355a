"""Kinds of file that are not read. Naming them beats reading them as delimited text."""

import io
import re
import zipfile

from b2l_jax.data.read.formats.file import File
from b2l_jax.data.read.records import Table
from b2l_jax.errors import DataError

_AS_CSV = "Save its table as CSV."
_UNPACK = "Unpack it, and pass the files inside."
_AS_GRAPH = "Save it as GraphML, or as a CSV list of ties."
# Each kind's first bytes, and what to do with it.
_BINARY = {
    "a PDF document": (rb"%PDF-", _AS_CSV),
    "an image": (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "Pass the data that it shows."),
    "a MATLAB file": (rb"MATLAB \d\.\d MAT", "Load it with scipy.io.loadmat, and use Panel.from_arrays."),
    "an HDF5 or netCDF file": (rb"\x89HDF|CDF[\1\2]", "If it is a saved fit, use b2l.load(path).panel."),
    "a NumPy array": (rb"\x93NUMPY", "Load it with numpy.load, and use Panel.from_arrays."),
    "a pickle": (rb"\x80[\2-\5]", "Load it yourself if you trust it, and pass the frame or graph."),
    "an SQLite database": (rb"SQLite format 3", "Query it with pandas, and pass the frame."),
    "an Arrow or Feather file": (rb"ARROW1|FEA1", "Load it with pandas.read_feather, and pass the frame."),
    "a SAS file": (
        rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
        "Load it with pandas.read_sas, and pass the frame.",
    ),
    "an archive": (rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\0 ]", _UNPACK),
}
_TEXT = {
    "JSON": (r'\{\s*"|\[\s*[\[{]', "Load it with NetworkX or pandas, and pass the graph or frame."),
    "a web page": (r"<!doctype html|<html|<table", _AS_CSV),
    "XML, but neither GraphML nor GEXF": (r"(?!.*<(graphml|gexf)\b)<\?xml", _AS_GRAPH),
    "a Graphviz file": (r'(strict\s+)?(di)?graph\s*("[^"]*"|\w+)?\s*\{', _AS_GRAPH),
    "a Matrix Market file": (r"%%MatrixMarket", "Load it with scipy.io.mmread, and use Panel.from_arrays."),
    "a NetDraw VNA file": (r"\*(node|tie) data", "Save it as UCINET DL or Pajek."),
    "a GUESS GDF file": (r"nodedef>", _AS_GRAPH),
    "an RTF document": (r"\{\\rtf", _AS_CSV),
}
_ZIPPED = {
    "xl/workbook.bin": ("a binary Excel workbook", "Save it as .xlsx."),
    "word/document.xml": ("a Word document", _AS_CSV),
    "content.xml": ("an OpenDocument file", "Save it as .xlsx or CSV."),
}


def _kind(file: File) -> tuple[str, str] | None:
    if file.path.suffix.lower() in (".##h", ".##d"):
        return "one half of a UCINET data set", "Export it from UCINET as DL."
    for kind, (signature, advice) in _BINARY.items():
        if re.match(signature, file.data, re.DOTALL):
            return kind, advice
    for kind, (opening, advice) in _TEXT.items():
        if re.match(opening, file.opening.lstrip(), re.DOTALL | re.IGNORECASE):
            return kind, advice
    if file.data.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(file.data)):
        with file.parsing("a zip archive"):
            names = zipfile.ZipFile(io.BytesIO(file.data)).namelist()
        if not any(re.fullmatch(r"xl/workbook\w*\.xml", name) for name in names):
            return next((_ZIPPED[name] for name in names if name in _ZIPPED), ("a zip archive", _UNPACK))
    return None


def recognises(file: File) -> bool:
    return _kind(file) is not None


def read(file: File) -> list[Table]:
    kind, advice = _kind(file) or ("", "")
    raise DataError(f"{file.name} is {kind}, which is not read. {advice}")
