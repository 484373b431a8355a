"""Workbooks, the files of statistics programs, kinds that are not read, and limits on size."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

from b2l_jax.data import codes, read_panel
from b2l_jax.data.read.formats import file
from b2l_jax.errors import DataError, DataWarning
from tests.data.support import ties_of

ROWS = [["source", "target", "sign"], ["a", "b", 1], ["b", "c", -1]]
TIES = "a>b+ b>c-"


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def xlsx(path, sheets, hidden=()):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path := path.with_suffix(".xlsx"))
    return path


def xls(path, sheets, hidden=()):
    book = xlwt.Workbook()
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        sheet.visibility = int(title in hidden)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                style = "yyyy-mm-dd" if isinstance(value, datetime.date) else "general"
                sheet.write(i, j, value, xlwt.easyxf(num_format_str=style))
    book.save(path := path.with_suffix(".xls"))
    return path


@pytest.mark.parametrize("workbook", [xlsx, xls])
def test_a_hidden_sheet_is_read_only_by_name(tmp_path, workbook):
    path = workbook(tmp_path / "book", {"1": ROWS, "2": ROWS, "3": ROWS}, hidden=["2"])
    with pytest.warns(DataWarning, match="'2', which is hidden.*sheets="):
        assert ties_of(read_panel(path)) == {1: TIES, 3: TIES}
    assert read_panel(path, sheets=["1", "2"]).waves == (1, 2)


def test_dates_in_an_old_workbook(tmp_path):
    rows = [[*ROWS[0], "date"], [*ROWS[1], datetime.date(2020, 3, 1)]]
    assert ties_of(read_panel(xls(tmp_path / "book", {"w": rows}))) == {"2020-03-01": "a>b+"}


@pytest.mark.parametrize(("stored", "expected"), [(None, None), ("0", None), ("-1", TIES)])
def test_a_formula_needs_its_value(tmp_path, stored, expected):
    path = xlsx(tmp_path / "book", {"1": [*ROWS[:2], ["b", "c", "=-C2"]], "2": ROWS})
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    for empty in ("<v />", "<v></v>", "<v/>") if stored else ():
        members = {name: member.replace(empty, f"<v>{stored}</v>") for name, member in members.items()}
    path.write_bytes(zipped(members))
    if expected:
        assert ties_of(read_panel(path))[1] == expected
        return
    with pytest.raises(DataError, match="formula in C3 has no stored value"):
        read_panel(path)
    with pytest.warns(DataWarning, match="left out"):
        assert ties_of(read_panel(path, sheets=["2"])) == {2: TIES}


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_value_labels_name_waves_and_nodes_but_not_signs(tmp_path, suffix):
    frame = pd.DataFrame({"wave": [2, 1], "source": [1, 2], "target": [2, 3], "sign": [1, -1]})
    people = {1: "a", 2: "b", 3: "c"}
    labels = {
        "wave": {1: "pre", 2: "post"},
        "source": people,
        "target": people,
        "sign": {-1: "cold", 1: "warm"},
    }
    path = tmp_path / f"ties{suffix}"
    if suffix == ".dta":
        frame.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(frame, str(path), variable_value_labels=labels)
    assert list(ties_of(read_panel(path)).items()) == [("pre", "b>c-"), ("post", "a>b+")]


@pytest.mark.parametrize(
    ("module", "content", "extra"),
    [("pyreadstat", b"$FL2", "spss"), ("pyarrow.parquet", b"PAR1\0", "parquet")],
)
def test_an_absent_library_names_its_extra(write, monkeypatch, module, content, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf'pip install "\.\[{extra}\]"'):
        read_panel(write(content))


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"%PDF-1.7\n", "a PDF"),
        (b"\x89HDF\r\n\x1a\n", "netCDF.*b2l.load"),
        (b"\x93NUMPY\1\0", "NumPy.*from_arrays"),
        (b"\x80\x04K\x01.", "pickle"),
        ('{"nodes": [], "links": []}', "JSON"),
        ("<!DOCTYPE html><html>", "web page"),
        ('<?xml version="1.0"?>\n<rows/>', "neither GraphML nor GEXF"),
        ("digraph G {\ngraph [rankdir=LR]\na -> b }", "Graphviz"),
        ("%%MatrixMarket matrix coordinate\n3 3 1\n1 2 1", "Matrix Market"),
        (zipped({"ties.csv": "a,b,1"}), "zip archive.*Unpack"),
        (zipped({"content.xml": ""}), "OpenDocument"),
        (bytes(range(256)) + bytes(255), "binary file of a kind that is not read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_kinds_are_named(write, content, kind):
    with pytest.raises(DataError, match=kind):
        read_panel(write(content))


@pytest.mark.parametrize(
    "pack",
    [
        bytes,
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda data: gzip.compress(lzma.compress(data)),
        lambda data: zipped({"xl/workbook.xml": data}),
    ],
)
def test_the_limit_on_bytes_holds_once_unpacked(write, monkeypatch, pack):
    monkeypatch.setattr(file, "MAX_FILE_BYTES", 1000)
    with pytest.raises(DataError, match="over 1,000 bytes"):
        read_panel(write(pack(b"a,b,1\n" * 200)))


@pytest.mark.parametrize(
    "save",
    [
        lambda frame, path: frame.to_parquet(path),
        lambda frame, path: frame.to_stata(path, version=118),
        lambda frame, path: pyreadstat.write_sav(frame, str(path), compress=True),
        lambda frame, path: frame.to_excel(path, engine="openpyxl"),
    ],
)
def test_the_limit_on_cells(tmp_path, monkeypatch, save):
    save(pd.DataFrame(ROWS[1:] * 10, columns=ROWS[0]), path := tmp_path / "ties.xlsx")
    monkeypatch.setattr(codes, "MAX_CELLS", 50)
    with pytest.raises(DataError, match="cells; the limit is 50"):
        read_panel(path)


def test_a_stray_cell_far_away_is_refused_before_it_is_allocated(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD20000"] = 1
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(DataError, match="stray cell"):
        read_panel(tmp_path / "book.xlsx")
