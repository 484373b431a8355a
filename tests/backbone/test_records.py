"""The forms that records take, and bad ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import b2l_jax as b2l
from b2l_jax.cli import main
from tests.backbone.test_null import records

NAMES = [f"m{at}" for at in range(8)]
MATRIX = pd.DataFrame(records(8, 90, polarity=3, rarity=0), NAMES, [f"HR {at}" for at in range(90)])
EXPECTED = b2l.backbone(MATRIX)


def listed(matrix, **more):
    rows, columns = np.nonzero(matrix.values)
    return pd.DataFrame({"node": matrix.index[rows], "item": matrix.columns[columns], **more})


def assert_same(panel, other=EXPECTED):
    other = other.select(nodes=panel.nodes)
    np.testing.assert_array_equal(panel.codes, other.codes)
    np.testing.assert_allclose(panel.dyad_attrs["p_negative"], other.dyad_attrs["p_negative"], 1e-6)


def test_tables_files_and_matrices_agree(tmp_path):
    assert {-1, 1} <= set(EXPECTED.codes.flat) and EXPECTED.nodes == tuple(NAMES)
    table = listed(MATRIX).sample(frac=1, random_state=0)
    table.rename(columns={"node": "Member", "item": "Bill ID"}).to_csv(tmp_path / "list.csv", sep=";")
    MATRIX.rename_axis("Member").to_csv(tmp_path / "matrix.csv")
    table.to_excel(tmp_path / "list.xlsx", index=False)
    for given in (table, tmp_path / "list.csv", tmp_path / "matrix.csv", str(tmp_path / "list.xlsx")):
        assert_same(b2l.backbone(given))
    assert_same(
        b2l.backbone(table.set_axis(["source", "target"], axis=1), columns={"node": 0, "item": "target"})
    )
    for given in (MATRIX.values, MATRIX.values.tolist(), csr_array(MATRIX.values), MATRIX.values[None] > 0):
        np.testing.assert_array_equal(b2l.backbone(given).codes, EXPECTED.codes)


def test_membership_and_attributes_are_carried_over():
    later = MATRIX.iloc[2:].rename(index={"m7": "new"})
    idle = pd.DataFrame({"node": ["idle", None], "item": [None, "HR 999"], "wave": 100})
    table = pd.concat([listed(later, wave=100), idle, listed(MATRIX, wave=99)])
    people = pd.DataFrame({"name": [*NAMES, "new", "idle", "unheard"], "party": [*"ABABABAB", *"BCC"]})
    panel = b2l.backbone(table, nodes=people)
    assert panel.waves == (99, 100)
    members = [{node for node, here in zip(panel.nodes, row, strict=True) if here} for row in panel.present]
    assert members == [{*NAMES, "unheard"}, {*later.index, "idle", "unheard"}]
    assert dict(zip(panel.nodes, panel.node_attrs["party"][1], strict=True)) == dict(people.values)
    assert_same(panel.select(nodes=NAMES, waves=99))
    assert_same(panel.select(nodes=later.index, waves=100), b2l.backbone(later))
    assert not np.nan_to_num(panel.select(nodes=["idle", *NAMES]).to_array()[:, 0]).any()
    assert b2l.backbone({"a": MATRIX, "b": later}).present.sum(1).tolist() == [8, 6]


def test_a_table_of_nodes_by_wave_adds_members_and_changes_attributes():
    people = pd.DataFrame([(wave, name, wave) for wave in (1, 2) for name in NAMES] + [(2, "late", 0)])
    panel = b2l.backbone({1: MATRIX, 2: MATRIX}, people.set_axis(["wave", "node", "age"], axis=1))
    assert panel.present[:, -1].tolist() == [False, True] and panel.node_attrs["age"][:, 0].tolist() == [1, 2]


def test_members_who_back_everything_or_nothing_have_no_ties():
    matrix = MATRIX.copy()
    matrix.loc["all"], matrix.loc["none"] = 1, 0
    panel = b2l.backbone(matrix.assign(empty=0))
    assert panel.present.all() and not panel.codes[0, -2:].any()
    assert_same(panel.select(nodes=NAMES))
    assert not b2l.backbone(np.zeros((3, 5))).codes.any()


def test_the_command_writes_the_same_panel(tmp_path, capsys):
    listed(MATRIX, wave=1).to_csv(tmp_path / "records.csv", index=False)
    given, out = str(tmp_path / "records.csv"), str(tmp_path / "ties.csv")
    assert main(["backbone", given, "--alpha", "0.01", "--correction", "holm", "--out", out]) == 0
    assert "alpha = 0.01, with the holm correction" in capsys.readouterr().out
    assert b2l.read_panel(out) == b2l.backbone(given, alpha=0.01, correction="holm")
    assert main(["backbone", out]) == 2
    assert "read_panel" in capsys.readouterr().err


def test_other_columns_are_not_dropped_in_silence():
    with pytest.warns(b2l.DataWarning, match="left out vote"):
        b2l.backbone(listed(MATRIX, vote="yes"))


def test_a_title_and_a_total_are_no_records(tmp_path):
    path = tmp_path / "records.csv"
    path.write_text(f"Sponsors\n{listed(MATRIX).to_csv(index=False)}Total,300\n")
    with pytest.warns(b2l.DataWarning, match="totals"):
        assert_same(b2l.backbone(path))


TIES = pd.DataFrame({"source": [*"aab"], "target": [*"bcc"], "sign": 1})


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (listed(MATRIX).iloc[[0, 1, -1, 1]], {}, "row 3 repeats row 1: 'm0' backs 'HR .*1 duplicate"),
        (TIES, {}, "looks like a list of ties"),
        (pd.DataFrame({"node": [*"abc"], "item": [*"bca"]}), {}, "both nodes and items"),
        (pd.DataFrame(np.tri(3), [*"abc"], [*"abc"]), {}, "both nodes and items"),
        (1 - np.eye(4), {}, "same rows as columns"),
        (np.array([[1, 0, 2], [0, 1, 1]]), {}, "row 0 has 2 in column 2"),
        (np.array([[1, 0, 1], [0, np.nan, 1]]), {}, "row 1 has nan in column 1"),
        (pd.DataFrame(np.tri(3, k=-1), [1, 2, 3], [1, 2, 3]), {}, "same rows as columns"),
        (listed(MATRIX).assign(item=None), {}, "no records"),
        ([[1, 0], [1]], {}, "same length"),
        (np.ones(3), {}, "has shape"),
        (np.ones((1, 3)), {}, "at least 2"),
        (pd.DataFrame({"who": ["a"], "what": ["x"]}), {}, "needs a node and an item column"),
        (listed(MATRIX).iloc[:0], {}, "no records"),
        (listed(MATRIX, wave=None), {}, "the wave is missing"),
        ([listed(MATRIX, wave=1)] * 2, {}, "in two tables"),
        (MATRIX.iloc[[0, 0, 1]], {}, "'m0' appears twice"),
        (None, {}, "Cannot read a NoneType"),
        ([], {}, "no records"),
        (MATRIX, {"alpha": 5}, "between 0 and 1"),
        (MATRIX, {"correction": "bonferoni"}, "Did you mean 'bonferroni'"),
        (MATRIX, {"columns": {"bill": 1}}, "no column 'bill'"),
        (MATRIX, {"seperator": ";"}, "Did you mean 'separator'"),
    ],
)
def test_bad_records_get_a_clear_error(given, options, message):
    with pytest.raises(b2l.DataError, match=message):
        b2l.backbone(given, **options)
