"""Tapered models, against enumeration and through everything that takes a fit."""

import jax
import numpy as np
import pytest

import b2l_jax as b2l
from tests import exact
from tests.inference import tiny
from tests.inference.tiny import PRIOR, SD, Z

R = 0.8
Y = exact.random_panel(3, 5, density=0.7, seed=2)
PANEL = b2l.Panel.from_arrays(Y)
FORMULAS = tiny.LAYERS | {"joint": "Any(edges) + gwesf_pos(0.6)"}
SIGNS = {"sign": FORMULAS["sign"], "dynamics": "static"}
FIXED = SIGNS | {"taper": R, "taper_centre": {"sign": [3.0, 1.5]}}


@pytest.fixture(scope="module")
def tapered_fit():
    return tiny.fit(b2l.Model(**SIGNS), PANEL, taper=R)


@pytest.fixture(scope="module")
def fixed_fit():
    return tiny.fit(b2l.Model(**FIXED), PANEL)


@pytest.mark.parametrize("layer", FORMULAS)
def test_the_posterior_is_that_of_enumeration(layer):
    chosen = {layer: FORMULAS[layer], "dynamics": "static"}
    parts = exact.cut(Y, taper=R, **chosen)
    tiny.assert_exact(tiny.fit(b2l.Model(**chosen), PANEL, taper=R), parts)
    # The comparison could tell the two models apart.
    assert (parts[layer].posterior(0, SD).sd / exact.cut(Y, **chosen)[layer].posterior(0, SD).sd).max() > 1.25


@pytest.mark.slow
def test_so_is_that_of_exchange():
    fit = tiny.fit(b2l.Model(**SIGNS), PANEL, taper=R, method="exchange", aux_sweeps=12)
    tiny.assert_exact(fit, exact.cut(Y, taper=R, **SIGNS))


def test_a_fixed_centre_has_an_evidence_and_a_forecast(fixed_fit):
    parts = exact.cut(Y, **FIXED)
    tiny.assert_exact(fixed_fit, parts)
    evidence = b2l.log_evidence(fixed_fit)
    assert abs(evidence.value - parts["sign"].posterior(0, SD).log_evidence) < min(0.2, Z * evidence.error)

    # The last wave's ties last, so the next wave's signs have the last one's distribution.
    part, chances = parts["sign"], b2l.tie_probabilities(fixed_fit)
    mixture = np.mean([part.probabilities(2, coef) for coef in fixed_fit.draws["sign"][::2]], axis=0)
    wanted = np.tensordot(mixture, part.networks(2) > 0, 1)
    np.testing.assert_allclose(np.nan_to_num(chances.sel(state=1)), wanted, atol=Z * chances.error)


def test_maximum_likelihood():
    y = exact.random_panel(12, 5, density=0.7, seed=2)
    table = b2l.mle(b2l.Model(**SIGNS), b2l.Panel.from_arrays(y), taper=R)
    part = exact.cut(y, taper=R, **SIGNS)["sign"]
    se = np.sqrt(np.diag(np.linalg.inv(part.moments(part.mle())[1])))
    np.testing.assert_array_less(abs(table.estimate - part.mle()), Z * 0.04 * se)
    np.testing.assert_allclose(table.se, se, rtol=Z * 0.04 / np.sqrt(2))


@pytest.mark.slow
def test_a_component_samples_the_tapered_model():
    component, theta = b2l.components(b2l.Model(**FIXED), PANEL)["sign"], np.array([1.0, 0.5])
    drawn = jax.jit(jax.vmap(lambda key: component.sample(key, theta)))(
        jax.random.split(jax.random.key(0), 2000)
    )
    part = exact.cut(Y, **FIXED)["sign"]
    mean, cov = part.moments(theta)
    found = sum(part.measure(t, np.asarray(drawn[:, t])) for t in range(3)).mean(0)
    np.testing.assert_array_less(abs(found - mean), Z * np.sqrt(np.diag(cov) / len(drawn)))


def test_simulations_are_tapered_around_the_last_wave(tapered_fit):
    theta, count = np.array([2.0, 1.0]), 640
    waves = [
        each.to_array()[-1] for each in b2l.simulate(tapered_fit.model, PANEL, {"sign": theta}, 1, count)
    ]
    part = exact.cut(Y[-1], taper=R, **SIGNS)["sign"]
    mean, cov = part.moments(theta)
    found = part.measure(0, np.nan_to_num(waves)).mean(0)
    np.testing.assert_array_less(abs(found - mean), Z * np.sqrt(np.diag(cov) / count))


def test_goodness_of_fit_simulates_the_tapered_model(tapered_fit):
    count, part = 640, exact.cut(Y, taper=R, **SIGNS)["sign"]
    b2l.gof(tapered_fit, num_draws=count)
    totals = tapered_fit.idata.posterior_predictive["sign"].values.sum(2).reshape(count, 2)
    means, covs = zip(*map(part.moments, tapered_fit.draws["sign"][::4]), strict=True)
    variance = np.var(means, axis=0) + np.diag(np.mean(covs, axis=0))
    np.testing.assert_allclose(totals.var(0), variance, rtol=Z * np.sqrt(2 / count + 2 / len(means)))


def test_it_is_said_and_saved(tapered_fit, fixed_fit, tmp_path):
    for fit in (tapered_fit, fixed_fit):
        fit.save(tmp_path / "fit.nc")
        again = b2l.load(tmp_path / "fit.nc")
        assert again.model == fit.model != b2l.Model(**SIGNS)
        assert "tapered with r = 0.8" in repr(again) and "changes the model" in again._repr_html_()


@pytest.mark.parametrize("function", [b2l.log_evidence, b2l.forecast, b2l.tie_probabilities])
def test_a_centre_from_the_data_is_refused_where_it_has_no_meaning(tapered_fit, function):
    with pytest.raises(b2l.ModelError, match="taper_centre"):
        function(tapered_fit)


def test_auto_leaves_a_sound_model_alone():
    fit = tiny.fit(b2l.Model(**SIGNS), PANEL, taper="auto")
    assert not fit.model.tapers and not fit.changes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"taper": 0}, "above 0"),
        ({"taper": "wide"}, "taper must be"),
        ({"taper": "auto"}, "Only a fit"),
        ({"taper": {"signs": 2}}, "Did you mean 'sign'"),
        ({"taper_centre": {"sign": [1, 2]}}, "not tapered"),
        ({"taper": 2, "taper_centre": {"sign": [1]}}, "taper_centre"),
    ],
)
def test_bad_tapers_are_refused(options, message):
    with pytest.raises(b2l.ModelError, match=message):
        b2l.fit(b2l.Model(**SIGNS, **options), PANEL, PRIOR)
