import networkx as nx
import numpy as np
import pytest

import b2l_jax as b2l
from b2l_jax.analysis.structure import structure
from tests import exact
from tests.analysis.support import all_waves, fit_at, next_wave
from tests.analysis.test_simulation import DYNAMICS, LAYERS, PAST, VALUES, Triangles

pytestmark = pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")

DRAWS = 256


def with_gaps(directed=False):
    y = exact.random_panel(3, 5, directed=directed, seed=1)
    y[2, 4] = y[2, :, 4] = y[1, 0, 1] = y[1, 1, 0] = np.nan
    return y


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize("layers", LAYERS)
def test_own_statistics_have_the_exact_means_despite_gaps(layers, dynamics):
    y, arguments = with_gaps(), LAYERS[layers] | {"dynamics": dynamics}
    coef = dict(zip(b2l.Model(**arguments).formulas, VALUES, strict=False))
    result = b2l.gof(fit_at(b2l.Model(**arguments), b2l.Panel.from_arrays(y), coef), num_draws=DRAWS)
    for name, part in exact.cut(y, **arguments).items():
        (mean, cov), table = part.moments(np.array(coef[name])), result.statistics.loc[name]
        np.testing.assert_allclose(table["observed"], np.r_[part.observed.sum(0), part.observed.ravel()])
        assert np.all(abs(table.loc["sum", "mean"] - mean) <= 4.5 * np.sqrt(np.diag(cov) / DRAWS) + 1e-9)
    degrees = result.structure.loc["degree" if layers == "binary" else "positive degree"]
    assert degrees.loc[2, ["observed", "mean"]].sum().tolist() == pytest.approx([4, 4])


def test_a_formula_and_its_tail_probability_match_enumeration():
    arguments, waves = LAYERS["two-layer"], all_waves(3, False, (-1, 0, 1))
    coef = dict(zip(b2l.Model(**arguments).formulas, VALUES, strict=True))
    fit = fit_at(b2l.Model(**arguments), b2l.Panel.from_arrays(PAST), coef)
    table = b2l.gof(fit, "Neg(edges) + triangle_ppn", DRAWS).structure
    chances, negative = next_wave(PAST[:1], waves, coef, **arguments), (waves < 0).sum((1, 2)) / 2
    row, mean = table.loc["formula", 1, "Neg(edges)"], chances @ negative
    assert row["observed"] == 1
    assert abs(row["mean"] - mean) < 4 * np.sqrt(chances @ (negative - mean) ** 2 / DRAWS)
    tail = min(chances @ (negative >= 1), chances @ (negative <= 1), 0.5)
    assert abs(row["p"] / 2 - tail) < 4 * np.sqrt(0.25 / DRAWS)
    assert table.loc["formula", 1, "triangle_ppn"].tolist() == table.loc["triangles", 1, "++-"].tolist()


def test_what_is_missing_or_not_modelled_keeps_its_value():
    y = np.ones((2, 4, 4)) - np.eye(4)
    y[:, 2, 3] = y[:, 3, 2] = 0
    y[1, 0, 1] = y[1, 1, 0] = np.nan
    fit = fit_at(b2l.Model(sign="edges", dynamics="markov"), b2l.Panel.from_arrays(y), {"sign": [-30]})
    table = b2l.gof(fit, "edges + Neg(edges)", 32).structure.loc["formula"].loc["sum"]
    assert table[["observed", "mean"]].values.tolist() == [[5, 1], [0, 4]]
    assert table["p"].tolist() == pytest.approx([2 / 33] * 2)


def test_structure_matches_networkx():
    wave = exact.random_panel(1, 12)[0].astype(np.int8)
    found, foes = structure(wave, False, True), nx.from_numpy_array(wave < 0)
    shared = [len(list(nx.common_neighbors(foes, *tie))) for tie in foes.edges]
    assert list(found["negative degree"].values()) == nx.degree_histogram(foes)
    assert list(found["negative shared partners"].values()) == np.bincount(shared).tolist()
    assert found["triangles"]["---"] == sum(nx.triangles(foes).values()) / 3


@pytest.mark.slow
def test_a_directed_curved_model_of_order_two_with_offsets():
    y = with_gaps(directed=True)[:, :4, :4]
    fixed = "lagged('any', lag=2) + gwidegree({}) + offset(edges, -1)"
    model = b2l.Model(interaction=fixed.format("0.3, fixed=False"), dynamics="markov", order=2)
    result = b2l.gof(fit_at(model, b2l.Panel.from_arrays(y), {"interaction": [0.5, 1, 2]}), num_draws=DRAWS)
    drawn, measured = (
        exact.cut(y, interaction=fixed.format(decay), dynamics="markov", order=2)["interaction"]
        for decay in (2, 0.3)
    )
    chances, values = drawn.probabilities(0, [0.5, 1]), measured.measure(0, drawn.networks(0))
    error = np.sqrt(np.diag(np.cov(values.T, aweights=chances)) / DRAWS)
    assert np.all(abs(result.statistics.loc["interaction"].loc["sum", "mean"] - chances @ values) < 4 * error)
    assert {"in-degree", "out-degree"} < set(result.structure.index.unique("feature"))


@pytest.mark.slow
def test_a_users_term_agrees_with_the_census():
    model = b2l.Model(interaction=b2l.terms.edges() + Triangles(), dynamics="static")
    result = b2l.gof(fit_at(model, b2l.Panel.from_arrays(PAST), {"interaction": [0, 1]}), num_draws=DRAWS)
    chance = np.e / (np.e + 7)
    for mean in (
        result.statistics.loc["interaction", 0, "Triangles"],
        result.structure.loc["triangles", 0, "all"],
    ):
        assert abs(mean["mean"] - chance) < 4 * np.sqrt(chance * (1 - chance) / DRAWS)


def test_bstergm_checks_its_own_statistics_only():
    model, panel = b2l.Model(sign="edges", convention="bstergm"), b2l.Panel.from_arrays(PAST)
    fit = fit_at(model, panel, {"sign_formation": [30], "sign_persistence": [30]})
    result = b2l.gof(fit, num_draws=32)
    assert result.statistics["mean"].tolist() == [3, 3, 1, 1]
    assert result.structure.empty and "sign_formation" in repr(result)
    with pytest.raises(b2l.ModelError, match="no whole wave"):
        b2l.gof(fit, "edges")


@pytest.mark.parametrize("seen_before", [False, True])
def test_the_draws_reach_arviz_and_the_file(small_fit, seen_before, tmp_path):
    if seen_before:
        assert "posterior_predictive" not in list(small_fit.idata)
        b2l.gof(small_fit, num_draws=2)
    result = b2l.gof(small_fit, num_draws=31)
    small_fit.save(tmp_path / "fit.nc")
    for fit in small_fit, b2l.load(tmp_path / "fit.nc"):
        draws = fit.idata.posterior_predictive["sign_formation"]
        assert draws.sizes == {"chain": 2, "draw": 16, "transition": 2, "sign_formation_term": 3}
        wanted = result.statistics.loc["sign_formation"].loc[2003, "mean"]
        np.testing.assert_allclose(draws.sel(transition=2003).mean(["chain", "draw"]), wanted)
