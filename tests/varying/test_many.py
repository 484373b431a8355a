"""Hundreds of effects, against quadrature. A bias that is small in each effect adds up in their sd."""

import numpy as np
import pytest
from scipy.special import expit, log_expit, logsumexp, softmax

import b2l_jax as b2l
from b2l_jax.inference.langevin import attempts, lockstep
from b2l_jax.inference.langevin.adaptation import FIRST_STEP
from b2l_jax.inference.varying.mover import LONGEST_STEP
from tests import exact
from tests.gaps.oracle import hidden
from tests.inference.tiny import assert_moments

GROUPS, NODES, TIES, EDGES, SD = 16, 40, 5, 1.5, 2.5


def sent_signs(rng):
    """By group and sender. Most give one sign to all, which is where the likelihood is least normal."""
    chances = expit(EDGES + SD * rng.standard_normal((GROUPS, NODES, 1)))
    return np.where(rng.random((GROUPS, NODES, TIES)) < chances, 1, -1)


def ring(signs, has_gap=False):
    """Each node has ties to the next few, so that none is returned. Nor would one at the gap be."""
    y, senders = np.zeros((NODES, NODES)), np.arange(NODES)[:, None]
    y[senders, (senders + 1 + np.arange(TIES)) % NODES] = signs
    y[0, NODES // 2] = np.nan if has_gap else 0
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
@pytest.mark.parametrize("has_gap", [False, True])
def test_the_sd_of_many_effects(has_gap):
    """The offset makes the fit simulate. As no tie is returned, the dyads are independent all the same.

    So a gap says nothing about the signs. But both layers share it, which changes how the fit steps.
    """
    signs, ties = sent_signs(np.random.default_rng(0)), "edges" if has_gap else None
    formula = "edges + offset(Pos(mutual), 1) + (1 | sender)"
    panels = {at: ring(own, has_gap and at == 0) for at, own in enumerate(signs)}
    fit = b2l.fit(b2l.Model(interaction=ties, sign=formula, dynamics="static"), panels, progress=False)
    assert not fit.findings and fit.methods["method"]["sign"] == "langevin"
    assert ("missing dyads" in fit.methods["reason"]["sign"]) == has_gap
    posterior = fit.groups["posterior"]
    draws = np.dstack([posterior["sign"], posterior["sign_sd"]]).reshape(-1, 2)
    assert_moments(draws, fit.summary().loc["sign", "ess"].values, *by_quadrature(signs))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::b2l_jax.FitWarning")
def test_groups_with_gaps_give_the_same_draws_on_any_number_of_cores(monkeypatch):
    waves = [hidden(exact.random_panel(3, 5, seed=at), (0, 0, 1), (1, 0, 2), (1, 1, 2)) for at in range(3)]
    panels = dict(enumerate(map(b2l.Panel.from_arrays, waves)))
    model = b2l.Model(interaction="edges + triangle + (1 | group)", sign="edges", dynamics="markov")
    alone = b2l.fit(model, panels, num_samples=50, progress=False)
    monkeypatch.setattr(lockstep, "LIGHT_WORK", 0)
    assert alone.summary().equals(b2l.fit(model, panels, num_samples=50, progress=False).summary())


@pytest.mark.parametrize(("doubt", "restarts"), [(0.06, 0), (0.085, 1)])
def test_a_bias_that_stays_in_doubt_counts_in_the_error_and_lets_the_run_end(monkeypatch, doubt, restarts):
    model = b2l.Model(sign="edges + offset(Pos(mutual), 1) + (1 | sender)", dynamics="static")
    look, steps = attempts.Attempt.look, []

    def doubtful(self, place):
        """The larger bias goes with the step, and the smaller stays."""
        steps.append(self.chains.num_steps)
        error = max(0.06, doubt * self.chains.duration / FIRST_STEP)
        return look(self, place)._replace(error=np.full(2, error), is_biased=False)

    monkeypatch.setattr(attempts.Attempt, "look", doubtful)
    fit = b2l.fit(model, ring(sent_signs(np.random.default_rng(0))[0]), progress=False)
    assert not fit.findings and (fit.summary()["ess"] < 0.06**-2).all()
    assert np.allclose(fit.groups["sample_stats"]["sign_step_size"].max(), LONGEST_STEP / 2**restarts)
    # With no end to its patience, a run would take all the steps that it may.
    assert steps[-1] < attempts.MOST_STEPS / 2
