"""Missing dyads, against enumeration."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import b2l_jax as b2l
from b2l_jax.inference.surface import replicas
from b2l_jax.model.gaps import are_shared
from b2l_jax.simulation import choice
from tests import exact
from tests.analysis.support import assert_shares
from tests.gaps.oracle import assert_evidence, gap_chances, hidden, marginal
from tests.inference import tiny
from tests.inference.tiny import LAYERS, Z

Y = exact.random_panel(4, 5, density=0.65, seed=3)
GAPPED = hidden(Y, (0, 0, 1), (0, 0, 2), (0, 0, 3), (1, 2, 3), (1, 1, 4), (3, 0, 4), (3, 1, 2), (3, 2, 4))
STATIC = {"interaction": LAYERS["interaction"], "dynamics": "static"}
MODEL, PANEL = b2l.Model(**STATIC), b2l.Panel.from_arrays(GAPPED)
PART = marginal(exact.cut(Y, **STATIC)["interaction"], np.isnan(GAPPED))


@pytest.fixture(scope="module")
def fit():
    return tiny.fit(MODEL, PANEL)


def test_the_default_sums_over_the_gaps(fit):
    tiny.assert_exact(fit, {"interaction": PART})
    assert fit.methods.missing.item() == "integrated" and "integrated out" in repr(fit)


def test_fill_gives_another_posterior():
    filled = tiny.fit(MODEL, PANEL, missing="fill")
    tiny.assert_exact(filled, exact.cut(GAPPED, **STATIC))
    assert filled.methods.missing.item() == "filled"
    with pytest.raises(AssertionError):
        tiny.assert_exact(filled, {"interaction": PART})
    with pytest.raises(b2l.ModelError, match="same missing="):
        b2l.compare({"a": filled, "b": tiny.fit(MODEL, PANEL, num_samples=200)})


def test_the_evidence_after_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert_evidence(b2l.load(tmp_path / "fit.nc"), {"interaction": PART})


def test_impute(fit):
    table = b2l.impute(fit)
    assert list(table) == ["wave", "source", "target", "negative", "none", "positive"] and len(table) == 8
    np.testing.assert_allclose(table.iloc[:, 3:].sum(axis=1), 1)
    wanted = [gap_chances(PART, row.wave, 0)[row.source, row.target] for row in table.itertuples()]
    assert_shares(1024 * table["none"].values, 1024, np.array(wanted))
    assert b2l.impute(tiny.fit(b2l.Model(sign="edges"))).empty


def test_mle_and_the_likelihood():
    best = minimize(lambda coef: -PART.log_likelihood(coef), np.zeros(2))
    table = b2l.mle(MODEL, PANEL)
    np.testing.assert_array_less(abs(table.estimate - best.x), Z * table.mcse)
    surface, step = b2l.likelihood(MODEL, PANEL, "flat")["interaction"], 0.5 * np.array([1.0, 0.0])
    slope = jax.grad(surface)(best.x)
    np.testing.assert_array_less(abs(best.hess_inv @ slope), Z * table.mcse)
    assert surface(best.x + step) < surface(best.x)


def test_gof_counts_the_gaps_as_drawn(fit):
    """Two draws have the same count about a quarter of the time, so eight all do once in thousands."""
    observed = [b2l.gof(fit, num_draws=32, seed=seed).statistics.observed.iloc[0] for seed in range(8)]
    known = np.nansum(abs(GAPPED)) / 2
    assert all(known <= each <= known + 8 for each in observed) and len(set(observed)) > 1
    assert "posterior_predictive" in fit.idata


@pytest.mark.slow
@pytest.mark.parametrize("way", ["exchange", "walk", "parts"])
def test_the_other_samplers(way, monkeypatch):
    if way == "walk":
        monkeypatch.setattr(choice, "MANY_DYADS", 0)
    if way == "parts":
        monkeypatch.setattr(replicas, "reach_of", lambda block, name: 0.8)
    result = tiny.fit(MODEL, PANEL, method="exchange" if way == "exchange" else "surface")
    tiny.assert_exact(result, {"interaction": PART})


@pytest.mark.slow
def test_gaps_in_the_last_wave_of_a_joint_model():
    whole, layers = Y[:3, :4, :4], {"joint": "Any(edges) + gwesf_pos(0.6)"}
    y = hidden(whole, (2, 0, 1), (2, 0, 2), (2, 1, 3))
    parts = {name: marginal(part, np.isnan(y[1:])) for name, part in exact.cut(whole, **layers).items()}
    result = tiny.fit(b2l.Model(**layers), b2l.Panel.from_arrays(y))
    assert set(result.methods.missing) == {"integrated"}
    tiny.assert_exact(result, parts)
    assert_evidence(result, parts)
    for row in b2l.impute(result).itertuples():
        part = parts["joint_persistence" if y[1, row.source, row.target] else "joint_formation"]
        wanted = [gap_chances(part, 1, state)[row.source, row.target] for state in (-1, 0, 1)]
        assert_shares(1024 * np.array(row[-3:]), 1024, np.array(wanted))


def test_ties_of_unknown_sign(tmp_path):
    unsigned, layers = np.isnan(GAPPED) & (Y != 0), LAYERS | {"dynamics": "static"}
    panel = b2l.Panel.from_arrays(Y, unsigned=unsigned)
    parts = exact.cut(Y, **layers)
    parts["sign"] = marginal(parts["sign"], unsigned)
    result = tiny.fit(b2l.Model(**layers), panel)
    assert set(result.methods.missing) == {"integrated"}
    tiny.assert_exact(result, parts)
    table = b2l.impute(result, 512)
    wanted = [gap_chances(parts["sign"], row.wave, 1)[row.source, row.target] for row in table.itertuples()]
    assert_shares(512 * table["positive"].values, 512, np.array(wanted))
    assert not table["none"].any()

    result.save(tmp_path / "fit.nc")
    assert b2l.load(tmp_path / "fit.nc").panel == panel != b2l.Panel.from_arrays(panel.to_array())
    assert panel[2].unsigned is None and (panel[:2].unsigned == unsigned[:2]).all()
    assert not b2l.forecast(result, num_draws=1)[0].unsigned[-1].any()
    for refused, message in [
        (lambda: b2l.statistics(b2l.Model(joint="edges"), panel), "layers apart"),
        (lambda: b2l.write_panel(panel, tmp_path / "ties.csv"), "unknown sign"),
        (lambda: b2l.Panel.from_arrays(Y, unsigned=Y == 0), "no tie"),
        (lambda: b2l.fit(MODEL, panel, missing="drop"), "'integrate', 'fill'"),
    ]:
        with pytest.raises(ValueError, match=message):
            refused()


@pytest.mark.parametrize(
    ("model", "wave", "wanted"),
    [
        ({"interaction": "gwesp(0.6)"}, 3, False),
        ({"interaction": {"persistence": "gwesp(0.6)"}}, 1, True),
        ({"interaction": "edges + lagged('pos')", "sign": "edges"}, 1, True),
        ({"interaction": "edges + lagged('pos')", "sign": "edges"}, 3, False),
        ({"interaction": "lagged('any', lag=2)", "dynamics": "markov", "order": 2}, 0, True),
        (LAYERS | {"dynamics": "static"}, 3, True),
        (STATIC | {"taper": 2}, 3, True),
    ],
)
def test_which_gaps_are_shared(model, wave, wanted):
    panel = b2l.Panel.from_arrays(hidden(Y, *[(wave, 0, j) for j in (1, 2, 3)]))
    assert are_shared(b2l.Model(**model), panel) == wanted


def test_a_covariate_without_values_at_the_gaps_is_named_or_left_out():
    panel = b2l.Panel.from_arrays(GAPPED[0], dyad_attrs={"x": GAPPED[0] * 0 + abs(Y[2])})
    model = b2l.Model(interaction="edgecov('x') + gwesp(0.6)", dynamics="static")
    with pytest.raises(b2l.DataError, match=r"every term needs a value there.*edgecov\(x\)"):
        tiny.fit(model, panel)
    # Independent dyads need no value there.
    plain = tiny.fit(b2l.Model(interaction="edgecov('x')", dynamics="static"), panel)
    assert b2l.gof(plain, num_draws=32).statistics.observed.iloc[0] == np.nansum(abs(GAPPED[0] * Y[2])) / 2


@pytest.mark.slow
def test_a_gap_of_the_first_wave_is_drawn_by_the_tie_that_it_would_return():
    y = abs(exact.random_panel(2, 12, density=0.5))  # Every tie is returned.
    back, y[0, 0] = y[0, 1:, 0].copy(), np.nan
    result = tiny.fit(b2l.Model(interaction="edges"), b2l.Panel.from_arrays(y, directed=True))
    assert (b2l.impute(result, 64)["positive"].round() == back).all()
