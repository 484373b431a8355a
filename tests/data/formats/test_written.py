"""`write_panel`."""

import csv
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import igraph
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from b2l_jax.data import Panel, read_panel, write_panel
from b2l_jax.data.constraints import settled
from b2l_jax.errors import DataError, DataWarning
from tests.data.support import ties_of

TEXTS = [
    "NA",
    "na",
    "007",
    "7",
    "=1+1",
    "'=x",
    "a;-b",
    "<b>&amp;",
    'say "hi", x',
    "José",
    "-1",
    "@a",
    "source",
]
SMALL = Panel.from_arrays([[[0, 1], [1, 0]], [[0, -1], [-1, 0]]], ["a", "b"], [1, 2])


@st.composite
def panels(draw):
    nodes = draw(st.lists(st.sampled_from(TEXTS), min_size=3, max_size=6, unique=True))
    waves = draw(
        st.lists(st.sampled_from(["b", "a", 10, 9, "13/01/2020", "=w"]), min_size=1, max_size=3, unique=True)
    )
    rng, shape = np.random.default_rng(draw(st.integers(0, 10**6))), (len(waves), len(nodes), len(nodes))
    directed, is_two_mode = draw(st.booleans()), draw(st.booleans())

    def square(values):
        return values if directed else np.where(np.tri(len(nodes), dtype=bool), values, values.swapaxes(1, 2))

    mode = np.arange(len(nodes)) % 2
    y = square(rng.choice([-1, 0, 0, 1, np.nan], shape)) * (1 - np.eye(len(nodes)))
    y = y * np.not_equal.outer(mode, mode) if is_two_mode else y
    y[0, -1] = y[0, :, -1] = np.nan
    attrs = {
        "=text": rng.choice(np.array([*TEXTS, "two\nlines", None]), shape[:2]),
        "wave": [2**60 + i for i in range(len(nodes))],
        "share": rng.choice([0.1, 1 / 3, 2, np.nan], shape[:2]),
        "on": rng.random(len(nodes)) < 0.5,
    }
    covariates = {"steady": rng.random(shape[1:]), "varying": rng.choice([0.1, -2, np.nan], shape)}
    covariates = dict(list(covariates.items())[: draw(st.integers(0, 2))])
    panel = Panel.from_arrays(
        y, nodes, waves, attrs, covariates, directed, mode=mode if is_two_mode else None
    )
    fixed = square(rng.random(shape) < draw(st.sampled_from([0, 0.3]))) & ~np.eye(len(nodes), dtype=bool)
    return replace(panel, fixed=settled(fixed, panel.codes))


@pytest.mark.parametrize("name", ["ties.csv", "ties.graphml"])
@given(panel=panels())
def test_a_panel_comes_back_the_same(name, panel):
    with tempfile.TemporaryDirectory() as folder:
        paths = write_panel(panel, Path(folder) / name)
        assert set(paths) == set(Path(folder).iterdir())
        assert read_panel(paths[0]) == panel
        for path in (path for path in paths if path.suffix == ".csv"):
            with path.open(newline="", encoding="utf-8") as file:
                pieces = [piece for row in csv.reader(file) for cell in row for piece in cell.split(";")]
            assert not [piece for piece in pieces if re.match(r"[=+@]|-[^\d]", piece)]


def test_other_programs_see_a_tidy_table(tmp_path):
    write_panel(SMALL, tmp_path / "ties.csv"), write_panel(SMALL, tmp_path / "ties.graphml")
    assert pd.read_csv(tmp_path / "ties.csv").values.tolist() == SMALL.to_frame().values.tolist()
    graph = igraph.Graph.Read_GraphML(str(tmp_path / "ties.graphml"))
    assert (graph.vs["id"], graph.es["wave"], graph.es["sign"]) == (["a", "b"], ["1", "2"], [1, -1])


def test_an_edited_file_is_read_as_it_stands(tmp_path):
    write_panel(SMALL, path := tmp_path / "ties.csv")
    path.write_text("wave,source,target,sign\n5,x,y,1\n")
    with pytest.warns(DataWarning, match="has changed"):
        assert ties_of(read_panel(path)) == {5: "x>y+"}


def test_what_cannot_be_written_is_named(tmp_path):
    def with_attribute(*values):
        return replace(SMALL, node_attrs={"x": np.array([values] * 2, object)})

    with pytest.raises(DataError, match=r"\.csv or \.graphml"):
        write_panel(SMALL, tmp_path / "ties.xlsx")
    with pytest.raises(DataError, match="XML cannot"):
        write_panel(with_attribute("a\1", "b"), tmp_path / "ties.graphml")
    assert not list(tmp_path.iterdir())
    with pytest.warns(DataWarning, match="written as text"):
        write_panel(with_attribute(1, "b"), tmp_path / "ties.csv")
    assert read_panel(tmp_path / "ties.csv") == with_attribute("1", "b")
