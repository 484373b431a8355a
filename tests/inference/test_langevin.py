"""`fit(method="langevin")` against enumeration and closed forms, and its findings."""

import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import optimize, stats
from scipy.special import logsumexp, softmax

import b2l_jax as b2l
from b2l_jax.inference.langevin import steered
from b2l_jax.inference.surface import start
from b2l_jax.runtime import devices
from b2l_jax.simulation import choice
from tests import exact
from tests.gaps import test_missing
from tests.inference import tiny
from tests.inference.test_findings import warned

slow = pytest.mark.slow
NAME = "sign_persistence"
SIGNS = b2l.Model(sign={"persistence": tiny.LAYERS["sign"]})


def fit(*arguments, **options):
    return tiny.fit(*arguments, method="langevin", **options)


def test_every_component_of_the_tiny_panel(tmp_path):
    result = fit()
    tiny.assert_exact(result, tiny.PARTS)
    assert set(result.methods.method) == {"langevin"}
    assert set(result.methods.sampler) == {"matrix" if devices.is_accelerator() else "sweep"}
    assert (result.methods.aux_sweeps >= 1).all()
    result.save(tmp_path / "fit.nc")
    assert b2l.load(tmp_path / "fit.nc").summary().equals(result.summary())


def test_a_seed_fixes_the_draws_of_any_shape():
    first, second = (fit(SIGNS, num_chains=3, num_samples=500, seed=4) for _ in range(2))
    assert first.idata.posterior[NAME].shape == (3, 500, 2)
    np.testing.assert_array_equal(first.draws[NAME], second.draws[NAME])


def test_missing_dyads():
    tiny.assert_exact(fit(test_missing.MODEL, test_missing.PANEL), {"interaction": test_missing.PART})


@slow
def test_the_walk(monkeypatch):
    monkeypatch.setattr(choice, "MANY_DYADS", 0)
    result = fit(b2l.Model(interaction={"formation": tiny.LAYERS["interaction"]}))
    assert result.methods.sampler.item() == "walk"
    tiny.assert_exact(result, {"interaction_formation": tiny.PARTS["interaction_formation"]})


@slow
def test_a_bounded_prior_that_spans_a_component_of_independent_dyads():
    layers = {"sign": {"formation": "edges", "persistence": "gwesf_pos(0.6)"}}
    parts, low = exact.cut(tiny.Y, **layers).values(), np.array([-0.5, 0.0])
    result = fit(b2l.Model(**layers), prior=dist.Uniform(low, low + 2).to_event(1))
    for (name, draws), part, first in zip(result.draws.items(), parts, low, strict=True):
        points = first + np.arange(0.005, 2, 0.01)
        weights = softmax(part.log_likelihood(points[:, None]))
        mean = weights @ points
        ess = result.summary().loc[name, "ess"].values
        tiny.assert_moments(draws, ess, mean, np.sqrt(weights @ (points - mean) ** 2))


def senders(size, seed=0):
    """A network whose pairs of dyads are independent, and the log-likelihood of edges, mutual and senders."""
    rng, (tails, heads) = np.random.default_rng(seed), np.triu_indices(size, 1)

    def log_chances(theta):
        sent = theta[..., :1] + np.concatenate([0 * theta[..., :1], theta[..., 2:]], -1)
        forth, back = sent[..., tails], sent[..., heads]
        weights = np.stack([0 * forth, forth, back, forth + back + theta[..., 1:2]], -1)
        return weights - logsumexp(weights, -1, keepdims=True)

    truth = np.r_[-0.7, 1.2, rng.normal(0, 0.5, size - 1)]
    states = (log_chances(truth) + rng.gumbel(size=(len(tails), 4))).argmax(1)
    y = np.zeros((size, size))
    y[tails, heads], y[heads, tails] = states % 2, states // 2
    return b2l.Panel.from_arrays(y, directed=True), lambda at: log_chances(at)[
        ..., range(len(tails)), states
    ].sum(-1)


@slow
def test_fifty_terms_are_fitted_by_it_unasked():
    (panel, log_likelihood), size = senders(49), 50
    result = tiny.fit(b2l.Model(interaction="edges + mutual + sender", dynamics="static"), panel)
    assert result.methods[["method", "reason"]].values.tolist() == [["langevin", "it has many coefficients"]]

    def log_posterior(theta):
        return log_likelihood(theta) - (theta**2).sum(-1) / 2 / tiny.SD**2

    # The answer, by importance sampling from a normal at the mode.
    mode = optimize.minimize(lambda theta: -log_posterior(theta), np.zeros(size)).x
    step, corners = 0.01 * np.eye(size), [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    bend = sum(a * b * log_posterior(mode + a * step[:, None] + b * step) for a, b in corners) / 4e-4
    normal = stats.multivariate_normal(mode, 1.1 * np.linalg.inv(-bend), seed=0)
    points = normal.rvs(40_000)
    weights = softmax(np.hstack(list(map(log_posterior, np.split(points, 40)))) - normal.logpdf(points))
    mean, ess = weights @ points, 1 / (1 / result.summary().ess.values + (weights**2).sum())
    tiny.assert_moments(result.draws["interaction"], ess, mean, np.sqrt(weights @ (points - mean) ** 2))


# The two ties of a pair hold each other in place for many sweeps.
PAIRS = b2l.Model(interaction="edges + offset(mutual, 8)", dynamics="static")
MUTUAL = b2l.Panel.from_arrays(abs(exact.random_panel(1, 12, density=0.5)), directed=True)


@slow
def test_too_few_sweeps_are_reported():
    options = {"method": "langevin", "aux_sweeps": 1, "num_samples": 50, "progress": False}
    warned("aux_too_short", b2l.fit, PAIRS, MUTUAL, **options)


@slow
def test_a_step_that_the_work_cannot_shorten_is_reported(monkeypatch):
    """The data bound a term on one side only, and the first step would be a tenth of an sd off."""
    y, formula = exact.random_panel(1, 4, density=0.7), "edges + gwesf_pos(0.6)"
    problem = b2l.Model(sign=formula, dynamics="static"), b2l.Panel.from_arrays(y), dist.Normal(0, 5)
    truth = exact.cut(y, sign=formula, dynamics="static")["sign"].posterior(0, 5, 81)
    summary = fit(*problem).summary()
    np.testing.assert_array_less(abs(summary["mean"] - truth.mean), tiny.Z * summary.mcse)
    monkeypatch.setattr(steered, "MOST_EFFORT", 2)
    warned("not_converged", b2l.fit, *problem, "langevin", progress=False)


def test_a_run_that_is_halted_says_so():
    result = warned(
        "not_converged", b2l.fit, SIGNS, tiny.PANEL, None, "langevin", progress=False, max_seconds=1e-3
    )
    assert "max_seconds" in result.findings[0].message and result.draws[NAME].shape == (4000, 2)


@slow
@pytest.mark.parametrize("method", ["auto", "langevin"])
def test_a_degenerate_model_is_reported_and_sooner_if_it_is_costly(monkeypatch, method):
    problem = (
        b2l.Model(interaction="edges + triangle", dynamics="static"),
        tiny.clustered(30, 6),
        None,
        method,
    )
    whole = warned("degenerate", b2l.fit, *problem, progress=False)
    monkeypatch.setattr(start, "COSTLY_WORK", 0)
    early = warned("degenerate", b2l.fit, *problem, progress=False)
    assert early.methods.sweeps.item() < whole.methods.sweeps.item()
