"""Gaps that matter to several networks, against the sum over all their completions."""

from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import b2l_jax as b2l
from b2l_jax.inference.missing import joint
from tests import exact
from tests.gaps.oracle import hidden, over_completions
from tests.inference import tiny
from tests.inference.tiny import LAYERS, Z

slow = pytest.mark.slow
Y = exact.random_panel(4, 5, density=0.65, seed=3)
DIRECTED = abs(exact.random_panel(4, 4, directed=True, density=0.5, seed=2))
TIES, SIGNS = (0, 1), (0, 1, -1)
MARKOV = {"dynamics": "markov"}
# For each: the model, the whole panel, the states of a gap, and the gaps.
CASES = {
    "middle": (
        {"interaction": LAYERS["interaction"]},
        abs(Y),
        TIES,
        [(1, 0, 1), (1, 0, 2), (1, 1, 2), (2, 0, 1), (2, 1, 4)],
    ),
    "every wave": (LAYERS, Y[:3], SIGNS, [(0, 0, 1), (1, 0, 2), (1, 1, 2), (2, 2, 3)]),
    "static": (LAYERS | {"dynamics": "static"}, Y[:2], SIGNS, [(0, 0, 1), (0, 0, 2), (1, 0, 2), (1, 2, 3)]),
    "past": (
        {"interaction": {"formation": "mutual + delrecip", "persistence": "edges + gwesp(0.6)"}},
        DIRECTED,
        TIES,
        [(1, 0, 1), (1, 0, 2), (1, 0, 3), (1, 1, 0), (2, 1, 0), (3, 2, 1)],
    ),
    "joint": (
        {"joint": "gwesf_pos(0.6) + lagged('neg')"} | MARKOV,
        Y[:, :4, :4],
        SIGNS,
        [(1, 0, 1), (1, 0, 2), (2, 0, 1)],
    ),
    "two lags": (
        {"interaction": "triangle + lagged('any', lag=2)", "order": 2} | MARKOV,
        abs(exact.random_panel(5, 5, seed=1)),
        TIES,
        [(2, 0, 1), (2, 0, 2), (3, 0, 1), (3, 1, 2)],
    ),
    "taper": (
        {"interaction": "edges + triangle", "taper": 1.0, "dynamics": "static"},
        abs(Y[:2]),
        TIES,
        [(0, 0, 1), (0, 0, 2), (0, 1, 2), (1, 2, 3), (1, 1, 4)],
    ),
    "filter on the past": (
        {"interaction": "edges + F(kstar(2), lagged('any'))"} | MARKOV,
        abs(Y),
        TIES,
        [(1, 0, 1), (1, 0, 2), (1, 1, 2), (2, 1, 4)],
    ),
}


@cache
def solved(case):
    layers, whole, states, gaps = CASES[case]
    y = hidden(whole, *gaps, directed=whole is DIRECTED)
    fit = tiny.fit(b2l.Model(**layers), b2l.Panel.from_arrays(y))
    return fit, over_completions(y, states, whole is DIRECTED, **layers)


def assert_chances(found, wanted):
    """The completions are no more independent than the coefficients, of which 400 draws are."""
    np.testing.assert_array_less(abs(found - wanted), Z * np.sqrt(wanted * (1 - wanted) / 400) + 1e-9)


@pytest.mark.parametrize(
    "case", [case if case == "middle" else pytest.param(case, marks=slow) for case in CASES]
)
def test_the_posterior_is_the_sum_over_all_completions(case):
    fit, truth = solved(case)
    assert set(fit.methods.missing) == {"integrated"} and set(fit.methods.method) == {"langevin"}
    for name, wanted in truth.posteriors.items():
        tiny.assert_moments(fit.draws[name], fit.summary().loc[name, "ess"].values, wanted.mean, wanted.sd)
    for row in b2l.impute(fit).itertuples():
        states = truth.panels[:, row.wave, row.source, row.target, None] == [-1, 0, 1]
        assert_chances(np.array(row[-3:]), truth.shares @ states)


def test_a_saved_fit_keeps_its_draws_of_the_gaps(tmp_path):
    fit = solved("middle")[0]
    assert fit.idata.completions.weight.sizes["gap"] == 5
    fit.save(tmp_path / "fit.nc")
    loaded = b2l.load(tmp_path / "fit.nc")
    assert b2l.impute(loaded).equals(b2l.impute(fit)) and loaded.summary().equals(fit.summary())


def test_effects_and_gof_see_completed_panels():
    fit = solved("middle")[0]
    filled = replace(fit, panel=b2l.Panel.from_arrays(np.nan_to_num(fit.panel.to_array())))
    own, other = (b2l.effects(each, average=True) for each in (fit, filled))
    assert own.index.equals(other.index) and not np.allclose(own, other)
    # Two completions of five gaps often have as many ties, so it may take several seeds to see another count.
    observed = (b2l.gof(fit, num_draws=32, seed=seed).statistics.observed.iloc[0] for seed in range(20))
    first = next(observed)
    assert any(own != first for own in observed)


@slow
@pytest.mark.parametrize("case", ["middle", "every wave", "static", "joint"])
def test_the_evidence(case):
    fit, truth = solved(case)
    found = b2l.log_evidence(fit, progress=False)
    assert found.error < 0.3 and abs(found.value - truth.log_evidence) < Z * found.error


@slow
def test_a_forecast_starts_from_the_draws_of_the_gaps():
    layers = {"interaction": LAYERS["interaction"]}
    y = hidden(abs(Y[:3, :4, :4]), (1, 0, 1), (2, 0, 2), (2, 0, 3))
    truth, axis = over_completions(y, TIES, **layers), np.linspace(-6, 6, 41)
    points, wanted = np.array(list(product(axis, axis))), np.zeros((4, 4))
    for panel, share in zip(truth.panels, truth.shares, strict=True):
        ahead = exact.cut(panel[[2, 2]], **layers)
        for name, part in exact.cut(panel, **layers).items():
            weights = softmax(part.log_likelihood(points) - (points**2).sum(1) / 2 / tiny.SD**2)
            if len((step := ahead[name].steps[0]).dyads):
                networks = ahead[name].networks(0)
                chances = weights @ softmax(points @ ahead[name].measure(0, networks).T, axis=1)
                wanted += share * step.free * np.tensordot(chances, networks, 1)
    fit, above = tiny.fit(b2l.Model(**layers), b2l.Panel.from_arrays(y)), np.triu_indices(4, 1)
    assert_chances(b2l.tie_probabilities(fit).sel(state=1).values[above], wanted[above])
    drawn = np.mean([each.codes[-1] for each in b2l.forecast(fit, num_draws=1024)], 0)
    assert_chances(drawn[above], wanted[above])


@slow
def test_the_maximum_of_the_likelihood():
    layers = {"interaction": "edges + lagged('any')"} | MARKOV
    y = hidden(abs(exact.random_panel(4, 5, seed=5)), (1, 0, 1), (1, 0, 2), (2, 0, 1), (2, 3, 4))
    parts = [
        exact.cut(panel, **layers)["interaction"] for panel in over_completions(y, TIES, **layers).panels
    ]
    best = minimize(lambda coef: -logsumexp([part.log_likelihood(coef) for part in parts]), np.zeros(2))
    table = b2l.mle(b2l.Model(**layers), b2l.Panel.from_arrays(y))
    np.testing.assert_array_less(abs(table.estimate - best.x), Z * table.mcse)
    assert (table.mcse < 0.05 * table.se).all()


def test_what_takes_the_components_one_by_one_refuses():
    fit = solved("middle")[0]
    for refused in (
        b2l.likelihood,
        b2l.components,
        partial(b2l.ExchangeKernel, prior=lambda: None),
        lambda *data: b2l.mle(*data, "mple"),
    ):
        with pytest.raises(b2l.ModelError, match="missing='fill'"):
            refused(fit.model, fit.panel)


def test_a_run_that_is_halted_says_so():
    fit = solved("middle")[0]
    with pytest.warns(b2l.FitWarning, match="max_seconds"):
        halted = tiny.fit(fit.model, fit.panel, max_seconds=1e-3)
    assert halted.draws["interaction_formation"].shape == (4000, 2)


def test_a_panel_that_would_take_hours_is_refused(monkeypatch):
    fit = solved("middle")[0]
    monkeypatch.setattr(joint, "USUAL_WORK", 0)
    with pytest.raises(b2l.ModelError, match="would take hours"):
        tiny.fit(fit.model, fit.panel)


@slow
def test_a_degenerate_component_leaves_the_others_summed_over():
    signs = np.maximum(*exact.random_panel(2, 50, density=1.0))
    y = tiny.clustered(50, 10).to_array() * signs
    y[0, :2, 3:], y[0, 3:, :2] = np.nan, np.nan
    model = b2l.Model(interaction="edges + triangle", sign="edges + gwesf_pos(0.5)", dynamics="static")
    with pytest.warns(b2l.FitWarning, match="degenerate"):
        fit = b2l.fit(model, b2l.Panel.from_arrays(y), progress=False)
    assert [found.component for found in fit.findings] == ["interaction"]
    assert fit.methods.missing["sign"] == "integrated" and fit.summary().loc["sign", "ess"].min() > 300
