"""Every `python` block of the README and the manual runs. Those marked `py` need outside resources."""

import re
from pathlib import Path

import matplotlib
import pytest

import b2l_jax as b2l
from b2l_jax.demo import EXAMPLE_MODEL

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}


@pytest.fixture(scope="module")
def example_fit():
    return b2l.fit(EXAMPLE_MODEL, b2l.datasets.example(), progress=False)


@pytest.mark.parametrize("page", [page for page, blocks in BLOCKS.items() if blocks])
def test_the_examples_run(page, example_fit, tmp_path, monkeypatch):
    """A warning of the library's is an error here, as in all tests, unless the example catches it."""
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {"b2l": b2l, "panel": example_fit.panel, "model": example_fit.model, "fit": example_fit}
    names = {"__name__": "example"} | ({} if page in ("README.md", "index.md") else names)
    for block in BLOCKS[page]:
        exec(compile(block, page, "exec"), names)
