"""Reading levels of strength, and everything that takes a model of them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import b2l_jax as b2l
from b2l_jax.cli import main
from tests.inference import tiny
from tests.strength import oracle

CUTS = [2, 3]
Y = oracle.random_waves(3, 12, density=0.6)
PANEL = b2l.Panel.from_arrays(Y, strength=CUTS)
MODEL = b2l.Model(interaction="edges", sign="edges", strength="edges + Neg(edges)")
NAMES = [f"strength_{level}_{process}" for level in (2, 3) for process in ("formation", "persistence")]


def weights(panel):
    return panel.to_array() * panel.strength


def ties(*rows):
    return pd.DataFrame(rows, columns=["source", "target", "weight"])


@pytest.fixture(scope="module")
def fit():
    return tiny.fit(MODEL, PANEL)


def test_a_cut_belongs_to_the_level_above_it():
    rows = ties(*[("a", f"b{at}", own) for at, own in enumerate([0.2, 0.5, -1.9, 2, -2.9, 3, -40, None])])
    panel = b2l.read_panel(rows, strength=CUTS, threshold=0.5)
    np.testing.assert_array_equal(weights(panel)[0, 0, 1:], [0, 1, -1, 2, -2, 3, -3, np.nan])
    assert b2l.read_panel(rows, threshold=0.5) == b2l.Panel.from_arrays(panel.to_array(), panel.nodes)
    assert panel.describe().waves.iloc[0, -3:].to_dict() == {"level 1": 2, "level 2": 2, "level 3": 2}
    assert panel.to_frame()["strength"].tolist() == [1, 1, 2, 2, 3, 3, pd.NA]
    assert panel.to_networkx()[0].edges["a", "b6"] == {"sign": -1, "strength": 3}


@pytest.mark.parametrize(("rule", "weight"), [("sum", 3), ("last", 1), ("negative", -2), ("positive", 3)])
def test_repeats_are_merged_by_their_weights(rule, weight):
    rows = ties(*[("a", "b", own) for own in (4, -2, 1)], *[("c", f"d{own}", own) for own in (1, 2, 3)])
    with pytest.warns(b2l.DataWarning, match="Merged"):
        assert weights(b2l.read_panel(rows, strength=CUTS, repeats=rule))[0, 0, 1] == weight


def test_levels_alone_can_show_a_direction():
    y = np.array([[0, 1, 3], [2, 0, -1], [-2, 0, 0]])
    assert b2l.Panel.from_arrays([[0, 1], [2, 0]], strength=[2]).directed
    assert b2l.read_panel(ties(("a", "b", 1), ("b", "a", 2)), strength=[2]).directed
    panel = b2l.Panel.from_arrays(y, strength=CUTS)
    merged = {"mutual": [1, 0, 0], "sum": [2, 0, -1], "negative": [2, -2, -1], "positive": [2, 3, -1]}
    for rule, expected in merged.items():
        assert weights(panel.to_undirected(rule))[0][np.triu_indices(3, 1)].tolist() == expected


@pytest.mark.parametrize("name", ["ties.csv", "ties.graphml"])
def test_levels_survive_selection_and_files(name, tmp_path):
    y = 10.0 * Y
    y[1, 0, 1] = y[1, 1, 0] = y[2, 3] = y[2, :, 3] = np.nan
    panel = b2l.Panel.from_arrays(y, strength=[15, 25.5])
    np.testing.assert_array_equal(
        weights(panel[:1].select(nodes=[4, 2, 7]))[0], Y[0][np.ix_(*[[4, 2, 7]] * 2)]
    )
    b2l.write_panel(panel, tmp_path / name)
    assert b2l.read_panel(tmp_path / name) == panel
    assert panel != b2l.Panel.from_arrays(
        np.where(y == 20, 30, y) * (y != -30) - 20 * (y == -30), strength=[15, 25.5]
    )
    with pytest.raises(b2l.DataError, match="cannot be cut anew"):
        b2l.read_panel(tmp_path / name, strength=[20])


@pytest.mark.parametrize(
    ("cuts", "message"),
    [
        ([3, 2], "out of order"),
        ([2, 2], "out of order"),
        ([-2, 2], "above 0"),
        (True, "above 0"),
        ([2, 3, 4], r"Level 4 of strength \(4 <= \|w\|\) never occurs"),
        ([1, 2], "Level 1 .* never occurs"),
        (range(1, 99), "64 levels"),
    ],
)
def test_bad_cuts(cuts, message):
    with pytest.raises(b2l.DataError, match=message):
        b2l.Panel.from_arrays(Y, strength=cuts)
    with pytest.raises(b2l.DataError, match=message):
        b2l.read_panel(ties(("a", "b", 1), ("a", "c", -2), ("b", "c", 3)), strength=cuts)


def test_a_pair_at_two_levels_needs_a_rule():
    with pytest.raises(b2l.DataError, match="different signs or levels"):
        b2l.read_panel(ties(("a", "b", 1), ("a", "b", 2)), strength=[2])


@pytest.mark.parametrize(
    ("layers", "panel", "message"),
    [
        ({"strength": "edges"}, b2l.Panel.from_arrays(np.sign(Y)), "the panel has no levels"),
        ({"sign": "lagged_strength"}, b2l.Panel.from_arrays(np.sign(Y)), "the panel has no levels"),
        ({"strength": "edges"}, b2l.Panel.from_arrays(Y, strength=[]), "one level"),
        ({"strength": {4: "edges"}}, PANEL, "the panel has 3 level"),
        ({"strength": {1: "edges"}}, PANEL, "levels from 2 up"),
        ({"strength": {2: "edges", "formation": "edges"}}, PANEL, "levels from 2 up"),
        ({"strength": "gwesf_pos(0.5)"}, PANEL, "Put Pos or Neg around"),
        ({"sign": "in_triangles"}, PANEL, "as in a strength formula"),
        ({"sign": "lagged_strength(4)"}, PANEL, "from 2 to 3"),
    ],
)
def test_bad_models(layers, panel, message):
    with pytest.raises(b2l.ModelError, match=message):
        b2l.statistics(b2l.Model(**layers), panel)


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ({"interaction": "edges", "strength": {2: "edges"}}, "leaves out strength_3"),
        ({"strength": "edges"}, "leaves out sign"),
        ({"interaction": "edges", "strength": "Neg(edges)"}, "draws ties without any"),
        ({"interaction": "lagged_strength"}, "one step only"),
    ],
)
def test_a_model_that_does_not_define_the_next_waves_is_refused(layers, message):
    model = b2l.Model(**layers, dynamics="markov")
    with pytest.raises(b2l.ModelError, match=message):
        b2l.simulate(model, PANEL, {name: [0.0] for name in b2l.statistics(model, PANEL)}, steps=2)


def test_a_study_whose_panels_would_lack_levels_is_refused():
    model = b2l.Model(interaction="lagged_strength", dynamics="markov")
    with pytest.raises(b2l.ModelError, match="draws none"):
        b2l.study(model, PANEL, {"interaction": [1]})


def test_a_simulation_has_levels_only_if_it_draws_them():
    (without,) = b2l.simulate(b2l.Model(sign="edges", dynamics="markov"), PANEL, {"sign": [0]})
    assert without.strength is None
    model = b2l.Model(joint="Any(edges)", strength="edges", dynamics="markov")
    (drawn,) = b2l.simulate(model, PANEL, {"joint": [0], "strength_2": [30], "strength_3": [-30]})
    assert drawn[:3] == PANEL and set(weights(drawn)[-1].flat) == {-2, 0, 2}


def test_each_level_gets_its_own_component_and_taper(fit):
    assert list(fit.model.formulas)[4:] == NAMES
    assert b2l.Model(**fit.model.arguments()) == fit.model
    tapered = b2l.Model(strength="edges", dynamics="static", taper=2)
    assert all(part.terms == ("edges",) for part in b2l.components(tapered, PANEL).values())
    assert list(b2l.mle(tapered, PANEL, "mple").attrs["model"].tapers) == ["strength_2", "strength_3"]


def test_effects_are_the_chances_of_the_next_level(fit):
    table, draws = b2l.effects(fit)["mean"], fit.draws["strength_3_formation"]
    assert table["formation", "baseline", "level_3_given_2"] == pytest.approx(expit(draws[:, 0]).mean())
    assert table["formation", "Neg(edges)", "level_3_given_2"] == pytest.approx(expit(draws.sum(1)).mean())
    assert ("persistence", "baseline", "positive") in table
    assert ("persistence", "Neg(edges)", "level_2_given_1") in b2l.effects(fit, average=True).index


def test_gof_counts_the_levels_of_whole_waves():
    fit = tiny.fit(b2l.Model(sign="edges", strength="edges + Neg(edges)", dynamics="markov"), PANEL)
    result = b2l.gof(fit, "Pos(lagged_strength)", num_draws=64)
    counts = result.structure.loc["strength", "sum"]
    assert counts["observed"].tolist() == [np.count_nonzero(Y[1:] == k) // 2 for k in (-3, -2, -1, 1, 2, 3)]
    # The model has a coefficient for each of these counts, so it must reproduce them.
    assert (counts["p"] > 0.2).all() and (counts["97.5%"] > counts["2.5%"]).all()
    assert "strength" in [ax.get_title() for ax in b2l.plot.structure(result).axes]
    plt.close("all")


def test_the_pictures_show_the_levels():
    lines = b2l.plot.networks(PANEL[0]).axes[0].collections[0]
    np.testing.assert_allclose(lines.get_linewidths(), -0.6 * Y[0][np.triu(Y[0] < 0)])
    assert len(np.unique(b2l.plot.matrices(PANEL[0]).axes[0].images[0].get_alpha())) == 3
    plt.close("all")


def test_models_of_other_layers_are_not_compared(fit):
    with pytest.raises(b2l.ModelError, match="same layers"):
        b2l.compare({"levels": fit, "signs": tiny.fit(b2l.Model(interaction="edges", sign="edges"), PANEL)})


def test_a_saved_fit_keeps_its_levels(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for again in (b2l.load(tmp_path / "fit.nc"), b2l.load(tmp_path / "fit.nc", model=MODEL)):
        assert again.panel == PANEL and again.model == fit.model and again.summary().equals(fit.summary())


def test_the_command_fits_and_reports(tmp_path):
    PANEL.to_frame().eval("sign = sign * strength").drop(columns="strength").to_csv(
        tmp_path / "y.csv", index=False
    )
    options = [
        "--strength-cuts",
        "2,3",
        "--strength",
        "edges",
        "--strength-persistence",
        "edges + lagged_strength",
    ]
    assert main(["fit", str(tmp_path / "y.csv"), *options, "--quiet", "--out", str(tmp_path)]) == 0
    saved, page = b2l.load(tmp_path / "fit.nc"), (tmp_path / "report.html").read_text()
    assert saved.panel == PANEL and list(saved.draws) == NAMES
    assert "level 3 given 2" in page and "could not be completed" not in page
    assert main(["fit", str(tmp_path / "y.csv"), "--strength", "2,3"]) == 2
