"""Hundreds of effects, against quadrature. A bias that is small in each effect adds up in their sd."""

import numpy as np
import pytest
from scipy.special import expit, log_expit, logsumexp, softmax

import b2l_jax as b2l
from b2l_jax.inference.langevin import lockstep
from tests import exact
from tests.gaps.oracle import hidden
from tests.inference.tiny import assert_moments

GROUPS, NODES, TIES, EDGES, SD = 16, 40, 5, 1.5, 2.5


def sent_signs(rng):
    """By group and sender. Most give one sign to all, which is where the likelihood is least normal."""
    chances = expit(EDGES + SD * rng.standard_normal((GROUPS, NODES, 1)))
    return np.where(rng.random((GROUPS, NODES, TIES)) < chances, 1, -1)


def ring(signs):
    """Each node has ties to the next few, so that none is returned."""
    y, senders = np.zeros((NODES, NODES)), np.arange(NODES)[:, None]
    y[senders, (senders + 1 + np.arange(TIES)) % NODES] = signs
    return b2l.Panel.from_arrays(y, directed=True)


def by_quadrature(signs):
    """The posterior means and sds of `edges` and of the sd, under the default priors."""
    grid = np.stack(np.meshgrid(np.linspace(0.4, 2.8, 121), np.linspace(1.4, 3.8, 121))).reshape(2, -1)
    normals, weights = np.polynomial.hermite_e.hermegauss(101)
    odds = grid[0, :, None] + grid[1, :, None] * normals
    log_density = -((grid[0] + 1) ** 2) / 50 - grid[1] ** 2 / 2
    for positive, count in enumerate(np.bincount((signs > 0).sum(2).ravel())):
        each = positive * log_expit(odds) + (TIES - positive) * log_expit(-odds)
        log_density += count * logsumexp(each, axis=1, b=weights)
    shares = softmax(log_density)
    return grid @ shares, np.sqrt(grid**2 @ shares - (grid @ shares) ** 2)


@pytest.mark.slow
def test_the_sd_of_many_effects():
    """The offset makes the fit simulate. As no tie is returned, the dyads are independent all the same."""
    signs = sent_signs(np.random.default_rng(0))
    model = b2l.Model(sign="edges + offset(Pos(mutual), 1) + (1 | sender)", dynamics="static")
    fit = b2l.fit(model, dict(enumerate(map(ring, signs))), progress=False)
    assert not fit.findings and fit.methods["method"].item() == "langevin"
    posterior = fit.groups["posterior"]
    draws = np.dstack([posterior["sign"], posterior["sign_sd"]]).reshape(-1, 2)
    assert_moments(draws, fit.summary()["ess"].values, *by_quadrature(signs))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::b2l_jax.FitWarning")
def test_groups_with_gaps_give_the_same_draws_on_any_number_of_cores(monkeypatch):
    waves = [hidden(exact.random_panel(3, 5, seed=at), (0, 0, 1), (1, 0, 2), (1, 1, 2)) for at in range(3)]
    panels = dict(enumerate(map(b2l.Panel.from_arrays, waves)))
    model = b2l.Model(interaction="edges + triangle + (1 | group)", sign="edges", dynamics="markov")
    alone = b2l.fit(model, panels, num_samples=50, progress=False)
    monkeypatch.setattr(lockstep, "LIGHT_WORK", 0)
    assert alone.summary().equals(b2l.fit(model, panels, num_samples=50, progress=False).summary())
