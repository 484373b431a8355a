"""Files that R wrote, by tests/fixtures/r/make.R."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from b2l_jax.data import read_panel
from b2l_jax.errors import DataWarning
from tests.data.support import ties_of

R = Path(__file__).parents[2] / "fixtures" / "r"


@pytest.fixture(scope="module")
def expected():
    panel = read_panel(R / "ties.csv", nodes=R / "nodes.csv", na_values=[])
    assert panel.node_attrs["country"][0].tolist() == ["NA", "DE", None, "DE", "FR", "NA"]
    return panel


@pytest.mark.parametrize("name", ["networks.rda", "igraphs.rds", "dynamic.rds"])
def test_graph_objects_equal_their_exports(expected, name):
    assert read_panel(R / name) == expected


def test_gml_from_igraph(expected):
    panel = read_panel({1: R / "igraph.gml"})
    assert ties_of(panel) == ties_of(expected[0])
    assert panel.node_attrs["age"][0].tolist() == expected.node_attrs["age"][0].tolist()


def test_deleted_and_missing_edges():
    assert ties_of(read_panel(R / "small.rda", sheets="gaps")) == {"gaps": "1>2- 3>4?"}


@pytest.mark.parametrize("name", ["two_mode_network", "two_mode_igraph"])
def test_two_modes(name):
    panel = read_panel(R / "small.rda", sheets=name)
    assert (panel.mode, ties_of(panel)) == ((1, 1, 2, 2, 2), {name: "a>x+ a>y- b>y+ b>z+"})


def test_spells_of_edges_and_vertices():
    panel = read_panel(R / "spells.rds")
    assert ties_of(panel) == {0: "1>2+ 2>3-", 1: "2>3-", 2: "1>2+"}
    assert panel.present[:, 2].tolist() == [True, True, False]
    assert ties_of(read_panel(R / "spells.rds", breaks=[0, 2, 3])) == {0: "1>2+ 2>3-", 2: "1>2+"}
    with pytest.warns(DataWarning, match="no signs"):
        assert ties_of(read_panel(R / "spells.csv")) == {0: "1>2+ 2>3+", 1: "2>3+", 2: "1>2+"}


@pytest.mark.parametrize(
    ("name", "options"), [("berlin", {}), ("idate", {}), ("unzoned", {"timezone": "Europe/Berlin"})]
)
def test_new_years_day_stays_in_its_year(name, options):
    assert ties_of(read_panel(R / f"tables/{name}.rds", period="year", **options)) == {
        2020: "a>b+",
        2021: "b>c-",
    }


def test_times_without_a_zone_warn():
    with pytest.warns(DataWarning, match="timezone="):
        assert read_panel(R / "tables/unzoned.rds", period="year").waves == (2019, 2020)


def test_a_factor_orders_the_waves():
    assert read_panel(R / "tables/ordered.rds").waves == ("pre", "post")


@pytest.mark.parametrize("name", ["counts", "named_counts"])
def test_tables_of_counts(name):
    assert ties_of(read_panel(R / f"tables/{name}.rds")) == {name: "a>b+ b>c+ c>a+"}


@pytest.mark.parametrize("name", ["samplk.rda", "mesa.rds"])
def test_statnets_data_equal_their_exports(shared, name):
    """The exports number the nodes and waves that the objects name."""
    path = shared / "reference" / "statnet" / name
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # That there are no signs.
        panel = read_panel(path)
    ties, nodes = (path.with_name(f"{path.stem}_{part}.csv") for part in ("ties", "nodes"))
    export = read_panel(ties, nodes)
    np.testing.assert_array_equal(panel.codes, export.codes)
    assert panel.directed == export.directed
    attrs = [{key: own.tolist() for key, own in each.node_attrs.items()} for each in (panel, export)]
    assert attrs[0] == attrs[1] != {}
