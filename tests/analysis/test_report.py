import csv
import re
import shutil
import subprocess
from dataclasses import replace

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import b2l_jax as b2l
from b2l_jax.analysis import report
from tests import exact

MARKUP = "<img src=x id=planted>$\\bad$"
FORMULA = "x;=1+1"
FLAGS = (
    "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    plt.close("all")  # those of the manual's examples, if they ran in this process
    attrs = {"kind": [MARKUP, FORMULA, "東京"] * 5}
    panel = b2l.Panel.from_arrays(exact.random_panel(2, 15), waves=["first", MARKUP], node_attrs=attrs)
    model = b2l.Model(sign="edges + nodematch('kind', diff=True)", dynamics="static")
    fit = b2l.fit(model, panel, progress=False)
    return fit, report.write_results(
        fit, tmp_path_factory.mktemp("out") / "new", truth={"sign": [0, 1, 2, 3]}
    )


def test_the_three_files(written):
    fit, (saved, table, page) = written
    assert [path.name for path in sorted(page.parent.iterdir())] == ["fit.nc", "report.html", "summary.csv"]
    assert "posterior_predictive" in list(b2l.load(saved).idata)
    summary = pd.read_csv(table)
    assert summary["mean"].tolist() == pytest.approx(fit.summary()["mean"].tolist())
    assert summary["truth"].tolist() == [0, 1, 2, 3]
    assert not plt.get_fignums()


@pytest.mark.parametrize("delimiter", ",;")
def test_no_cell_of_the_summary_is_a_formula(written, delimiter):
    rows = csv.reader(written[1][1].read_text("utf-8-sig").splitlines(), delimiter=delimiter)
    assert not [cell for row in rows for cell in row if cell.startswith("=")]


@pytest.mark.parametrize("label", ["=1+1", "+x", "-x", "@x", "\t=x", "\r=x"])
def test_a_terms_own_name_is_quoted(label):
    assert report._inert(label).startswith("'")


def test_the_page_is_self_contained_with_findings_first(written):
    page = written[1][2].read_text("utf-8")
    assert re.findall("<h2>(.*)</h2>", page) == [
        "Findings",
        "Data",
        "Coefficients",
        "Effects",
        "Goodness of fit",
    ]
    assert {link[:5] for link in re.findall('(?:src|href)="([^"]*)', page)} == {"data:", "#sect"}
    assert "<img src=x" not in page and "東京" in page


def test_a_browser_shows_labels_as_text(written, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("there is no Chromium or Chrome to open the report in")
    command = [browser, *FLAGS.split(), f"--user-data-dir={tmp_path}", "--dump-dom", written[1][2].as_uri()]
    page = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    assert page.count("<img ") == page.count('<img src="data:image/svg+xml') == 5
    assert "&lt;img src=x id=planted&gt;" in page


def test_a_failed_section_leaves_the_rest(small_fit, tmp_path, monkeypatch):
    def fail(*args, **kwargs):
        raise MemoryError("too large")

    monkeypatch.setattr(report, "gof", fail)
    small_fit = replace(small_fit, findings=[b2l.Finding("degenerate", "sign", "Beware.")])
    with pytest.warns(b2l.B2LWarning, match="'Goodness of fit' is incomplete"):
        saved, _, page = report.write_results(small_fit, tmp_path)
    text = page.read_text("utf-8")
    assert text.index("Beware.") < text.index("95% credible intervals") < text.index("MemoryError: too large")
    assert b2l.load(saved).findings == small_fit.findings
