"""Waves of a large sparse network, which the walk draws. Pairs are independent, so each is a Markov chain."""

import numpy as np
import pytest
from scipy.special import softmax

import b2l_jax as b2l
from b2l_jax.simulation.walker import Walker
from tests.analysis.support import assert_shares, fit_at

SIZE = 220
MODEL = b2l.Model(interaction="edges + mutual + lagged('any')", dynamics="markov")
SPARSE, DENSE = [-5.5, 3.0, 4.0], [-1.0, 1.0, 1.0]
STATES = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
TAILS, HEADS = np.triu_indices(SIZE, 1)


def first_wave():
    y, states = (
        np.zeros((SIZE, SIZE)),
        np.random.default_rng(0).choice(4, len(TAILS), p=[0.985, *[0.005] * 3]),
    )
    y[TAILS, HEADS], y[HEADS, TAILS] = STATES[states].T
    return b2l.Panel.from_arrays(y, directed=True), states


def chances(coef, steps):
    """From each state of a pair to each."""
    weights = coef[0] * STATES.sum(1) + coef[1] * STATES.prod(1) + coef[2] * STATES @ STATES.T
    return np.linalg.matrix_power(softmax(weights, axis=1), steps)


@pytest.fixture
def walks(on_cpu, monkeypatch):
    """The networks that were taken from a walk."""
    taken, networks_of = [], Walker.networks_of
    monkeypatch.setattr(Walker, "networks_of", lambda *args: taken.append(networks_of(*args)) or taken[-1])
    return taken


@pytest.mark.parametrize(
    ("coef", "steps"),
    [(SPARSE, 1), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(SPARSE, 2), (DENSE, 1)])],
)
def test_simulated_waves_have_the_exact_rates(walks, coef, steps):
    panel, before = first_wave()
    panels = b2l.simulate(MODEL, panel, {"interaction": coef}, steps=steps, num_draws=8)
    last = np.array([each.to_array()[-1] for each in panels]).astype(int)
    after = last[:, TAILS, HEADS] + 2 * last[:, HEADS, TAILS]
    counts = np.bincount((4 * before + after).ravel(), minlength=16).reshape(4, 4)
    assert_shares(counts, counts.sum(1, keepdims=True), chances(coef, steps))
    assert bool(walks) == (coef is SPARSE)


@pytest.mark.slow
def test_tie_probabilities_have_the_exact_rates(walks):
    panel, before = first_wave()
    twice = b2l.Panel.from_arrays(np.tile(panel.to_array(), (2, 1, 1)), directed=True)
    result = b2l.tie_probabilities(fit_at(MODEL, twice, {"interaction": SPARSE}))
    found = 1 - result.isel(state=0).values.reshape(SIZE, SIZE)[TAILS, HEADS]
    count = result.attrs["num_draws"]  # One more draw is shared between the two states.
    for state, wanted in enumerate((count * chances(SPARSE, 1) @ STATES[:, 0] + 1 / 2) / (count + 1)):
        own = found[before == state]
        assert abs(own.mean() - wanted) < 4.5 * own.std() / np.sqrt(len(own))
    assert walks
