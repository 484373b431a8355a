"""Panels small enough to enumerate, and the comparison of a fit with the enumerated posterior."""

import warnings

import numpy as np
from numpyro.distributions import Normal

import b2l_jax as b2l
from tests import exact

LAYERS = {"interaction": "edges + gwesp(0.6)", "sign": "edges + gwesf_pos(0.6)"}
SD = 1.5
PRIOR = Normal(0.0, SD)
Y = exact.random_panel(4, 6, density=0.75, seed=1)
MODEL, PANEL, PARTS = b2l.Model(**LAYERS), b2l.Panel.from_arrays(Y), exact.cut(Y, **LAYERS)

# A normal error passes this one time in 150,000, so some hundreds of comparisons seldom give a false alarm.
Z = 4.5


def clustered(num_nodes, size, seed=0):
    """Dense groups, which a count of triangles cannot explain."""
    rng, group = np.random.default_rng(seed), np.arange(num_nodes) // size
    y = np.triu(rng.random((num_nodes, num_nodes)) < np.where(group[:, None] == group, 0.6, 0.02), 1)
    return b2l.Panel.from_arrays(1.0 * (y + y.T))


def quietly(function, *args, **kwargs):
    """So few dyads often leave a term to its prior, and say so."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\[(unidentified|separation)\]")
        return function(*args, **kwargs)


def fit(model=MODEL, panel=PANEL, prior=PRIOR, **kwargs):
    return quietly(b2l.fit, model, panel, prior, progress=False, **kwargs)


def codes(findings, component=None):
    return {found.code for found in findings if component in (None, found.component)}


def assert_moments(draws, ess, mean, sd):
    """Means and variances agree to within the errors that the effective sample size implies."""
    squares = (draws - draws.mean(0)) ** 2
    assert np.all(ess > 200)
    np.testing.assert_array_less(abs(draws.mean(0) - mean), Z * sd / np.sqrt(ess))
    effective = np.minimum(ess, len(draws) / 3)  # NUTS does worse on squares than on means
    np.testing.assert_array_less(abs(squares.mean(0) - sd**2), Z * squares.std(0) / np.sqrt(effective))


def assert_exact(result, parts, mean=0.0, sd=SD):
    assert list(parts) == list(result.model.formulas)
    for name, part in parts.items():
        truth = part.posterior(mean, sd)
        assert_moments(result.draws[name], result.summary().loc[name, "ess"].values, truth.mean, truth.sd)
