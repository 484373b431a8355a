"""What the tests of the analysis share."""

import itertools

import numpy as np
import xarray as xr
from scipy.stats import binom

import b2l_jax as b2l
from b2l_jax.model.components import designs
from tests import exact

# The chance that a correct program fails one comparison of many shares with their exact values.
FALSE_ALARM = 1e-4


def fit_at(model, panel, coef, num_draws=1024):
    """A fit whose posterior is the rows of `coef`, equally likely."""
    posterior, observed = xr.Dataset(coords={"chain": [0], "draw": np.arange(num_draws)}), xr.Dataset()
    for name, design in designs(model, panel).items():
        rows = np.atleast_2d(np.array(coef[name], float))
        posterior[name] = ("chain", "draw", f"{name}_term"), rows[np.arange(num_draws) % len(rows)][None]
        posterior.coords[f"{name}_term"] = observed.coords[f"{name}_term"] = design.names
    groups = {"posterior": posterior, "observed_data": observed}
    return b2l.Fit(model=model, panel=panel, prior=None, findings=[], groups=groups)


def all_waves(size, directed, states):
    dyads = np.argwhere(~np.eye(size, dtype=bool) if directed else np.triu(np.ones((size, size)), 1))
    values = np.array(list(itertools.product(states, repeat=len(dyads))))
    waves = np.zeros((len(values), size, size))
    waves[:, dyads[:, 1], dyads[:, 0]] = values
    waves[:, dyads[:, 0], dyads[:, 1]] = values
    return waves


def next_wave(past, waves, coef, directed=False, **model):
    """The exact probability of each of `waves` after `past`, from the likelihood of that one transition."""

    def probability(wave):
        parts = exact.cut([*past, wave], directed=directed, **model)
        last = len(next(iter(parts.values())).steps) - 1
        return np.prod(
            [
                part.probabilities(last, coef[name])[
                    (part.networks(last) == part.steps[last].network).all((1, 2))
                ]
                for name, part in parts.items()
            ]
        )

    chances = np.array([probability(wave) for wave in waves])
    np.testing.assert_allclose(chances.sum(), 1)
    return chances


def assert_shares(counts, total, chances):
    low, high = binom.interval(1 - FALSE_ALARM / np.size(chances), total, np.clip(chances, 0, 1))
    assert np.all((low <= counts) & (counts <= high)), np.c_[np.ravel(counts) / total, np.ravel(chances)]


def new_wave_counts(panels, waves):
    last = np.array([panel.codes[-1] for panel in panels])
    return np.array([(last == wave).all((1, 2)).sum() for wave in waves])
