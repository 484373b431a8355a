import dataclasses
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

from b2l_jax.data import UNKNOWN, Panel
from b2l_jax.errors import DataError, DataWarning

nan = np.nan
WAVE = np.array([[0, 1, -1], [1, 0, 0], [-1, 0, 0]])
WITHOUT_C = np.array([[0, -1, nan], [-1, 0, nan], [nan, nan, nan]])


@pytest.fixture
def panel():
    return Panel.from_arrays(
        [WAVE, WITHOUT_C],
        nodes=["a", "b", "c"],
        waves=[99, 100],
        node_attrs={"party": ["R", nan, "D"], "age": [[1, 2, 3], [4, 5, 6]]},
        dyad_attrs={"distance": np.arange(9).reshape(3, 3)},
    )


def test_absent_nodes_and_missing_values(panel):
    assert panel.present.tolist() == [[True, True, True], [True, True, False]]
    assert panel.codes[1].tolist() == [[0, -1, UNKNOWN], [-1, 0, UNKNOWN], [UNKNOWN, UNKNOWN, 0]]
    assert panel.node_attrs["party"][1].tolist() == ["R", None, "D"]
    assert not panel.directed


def test_selection_carries_attributes(panel):
    chosen = panel.select(nodes=["c", "a"], waves=["100"])
    assert (chosen.nodes, chosen.waves) == (("c", "a"), (100,))
    assert chosen.node_attrs["age"].tolist() == [[6, 4]]
    assert chosen.dyad_attrs["distance"].tolist() == [[[8, 6], [2, 0]]]
    assert panel.select(nodes="throughout").nodes == ("a", "b")
    assert panel[1:] == panel[-1] == panel.select(waves=[100])
    with pytest.raises(DataError, match="Did you mean '100'"):
        panel.select(waves=[1000])
    with pytest.raises(IndexError, match="select"):
        panel[99]


def test_equality_is_by_label(panel):
    assert panel == panel.select(nodes=["c", "b", "a"]) == pickle.loads(pickle.dumps(panel))
    assert panel != dataclasses.replace(panel, nodes=("b", "a", "c"))
    assert panel != dataclasses.replace(panel, node_attrs={})
    assert panel != panel[:1]


def test_frames_are_matched_by_label():
    frame = pd.DataFrame(WAVE, index=list("abc"), columns=list("abc"))
    attrs = pd.DataFrame({"id": list("cab"), "age": [3, 1, 2]})
    panel = Panel.from_arrays(
        [frame, frame.loc[list("cab"), list("bca")], frame.loc[list("ba"), list("ab")]],
        node_attrs=attrs,
        dyad_attrs={"d": frame.iloc[::-1]},
    )
    assert panel.codes[1].tolist() == panel.dyad_attrs["d"][0].tolist() == WAVE.tolist()
    assert panel.present[2].tolist() == [True, True, False]
    assert panel.node_attrs["age"][0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.zeros((2, 3, 4)), {}, "square"),
        ([], {}, "square"),
        (2 * WAVE, {}, "must be -1, 0, 1"),
        ([["a", "b"], ["c", "d"]], {}, "numbers"),
        ([WAVE, np.zeros((2, 2))], {}, "2 rows"),
        (WAVE, {"nodes": list("aab")}, "twice"),
        (WAVE, {"waves": [1, 2]}, "one label a wave"),
        (np.triu(WAVE), {"directed": False}, "to_undirected"),
        (WAVE, {"node_attrs": {"age": [1, 2]}}, "'age' has shape"),
        (WAVE, {"nodes": list("abc"), "node_attrs": pd.DataFrame({"id": list("cbx"), "n": 1})}, "'a' is not"),
        (WAVE, {"dyad_attrs": {"d": np.zeros((2, 2))}}, "2 rows"),
        (np.broadcast_to(np.int8(0), (3, 50_000, 50_000)), {}, r"7\.5 GB"),
    ],
)
def test_bad_arrays(y, options, message):
    with pytest.raises(DataError, match=message):
        Panel.from_arrays(y, **options)


def test_self_loops_are_reported_and_the_input_is_untouched():
    y = WAVE + np.eye(3)
    with pytest.warns(DataWarning, match="3 self-loop"):
        assert Panel.from_arrays(y) == Panel.from_arrays(WAVE)
    assert y.trace() == 3


@pytest.mark.parametrize(
    ("rule", "expected"),
    [("mutual", [1, 0, 0]), ("sum", [1, -1, 0]), ("negative", [1, -1, -1]), ("positive", [1, -1, 1])],
)
def test_to_undirected(rule, expected):
    y = np.zeros((5, 5))
    y[0, 1:], y[1:, 0] = [1, -1, 1, nan], [1, 0, -1, 1]
    merged = Panel.from_arrays(y).to_undirected(rule)
    assert merged.codes[0, 0, 1:].tolist() == merged.codes[0, 1:, 0].tolist() == [*expected, UNKNOWN]


@pytest.mark.parametrize("directed", [False, True])
def test_description_matches_counting_by_hand(directed):
    y = np.random.default_rng(0).choice([-1, 0, 1, nan], (2, 9, 9), p=[0.4, 0.1, 0.4, 0.1])
    y = np.triu(y, 1) + (np.tril(y, -1) if directed else np.triu(y, 1).swapaxes(1, 2))
    description = Panel.from_arrays(y).describe()
    tuples = itertools.permutations if directed else itertools.combinations
    triangles = [[y[1, i, j], y[1, j, k], y[1, i, k]] for i, j, k in tuples(range(9), 3)]
    negatives = [signs.count(-1) for signs in triangles if set(signs) <= {-1, 1}]
    assert description.waves.loc[1, "+++":].tolist() == [negatives.count(k) for k in range(4)]
    changes = [(y[0, i, j], y[1, i, j]) for i, j in tuples(range(9), 2)]
    table = [[changes.count((a, b)) for b in (1, 0, -1)] for a in (1, 0, -1)]
    assert description.transitions.loc[1].to_numpy().tolist() == table
    assert description.waves.loc[1, "negative"] == sum(b == -1 for _, b in changes)


def test_reprs(panel):
    assert "3 nodes, 2 wave(s), undirected" in repr(panel)
    assert "party" in panel._repr_html_()
    assert "Transitions" in str(panel.describe())
    assert "Transitions" not in panel[0].describe()._repr_html_()
