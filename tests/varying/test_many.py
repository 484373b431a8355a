"""Hundreds of effects, against quadrature. A bias that is small in each effect adds up in their sd."""

import numpy as np
import pytest
from scipy.special import expit, log_expit, logsumexp, softmax
from scipy.stats import kstest

import b2l_jax as b2l
from b2l_jax.inference.langevin import attempts, lockstep
from b2l_jax.inference.langevin.adaptation import FIRST_STEP
from b2l_jax.inference.varying.mover import LONGEST_STEP
from b2l_jax.inference.varying.noise import normals
from b2l_jax.runtime import devices
from tests import exact
from tests.gaps.oracle import hidden
from tests.inference.tiny import Z, assert_moments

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


def returned_signs(rng, groups, pairs, waves, mutual):
    """By group, wave, pair and end. Each node has a tie to one other, and their two signs tend to agree."""
    odds = EDGES + SD * rng.standard_normal((groups, 1, pairs, 2))
    positive = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    weights = odds @ positive.T + mutual * np.array([1, 0, 0, 1])
    return 2 * positive[(weights + rng.gumbel(size=(groups, waves, pairs, 4))).argmax(3)] - 1


def in_pairs(signs):
    waves, count = len(signs), signs[0].size
    y = np.zeros((waves, count, count))
    y[:, np.arange(count), np.arange(count) ^ 1] = signs.reshape(waves, count)
    return b2l.Panel.from_arrays(y, directed=True)


def by_quadrature_of_pairs(signs, mutual):
    grid = np.stack(np.meshgrid(np.linspace(0.4, 2.8, 49), np.linspace(1.4, 3.8, 49))).reshape(2, -1)
    normals, weights = np.polynomial.hermite_e.hermegauss(81)
    waves, log_density = signs.shape[1], -((grid[0] + 1) ** 2) / 50 - grid[1] ** 2 / 2
    counts = np.histogram2d(*(signs > 0).sum(1).reshape(-1, 2).T, np.arange(waves + 2))[0]
    for at, (edges, sd) in enumerate(grid.T):
        chance = expit(edges + sd * normals)
        alike = np.outer(chance, chance) + np.outer(1 - chance, 1 - chance)
        positive = np.arange(waves + 1)[:, None]
        own = weights * chance**positive * (1 - chance) ** (waves - positive)
        log_density[at] += (counts * np.log(own @ (1 + np.expm1(mutual) * alike) ** -waves @ own.T)).sum()
    shares = softmax(log_density)
    return grid @ shares, np.sqrt(grid**2 @ shares - (grid @ shares) ** 2)


@pytest.mark.slow
def test_the_sd_of_many_effects_where_networks_remember():
    """Each of a pair's signs holds the other in place, so a sweep leaves much of the last score."""
    signs = returned_signs(np.random.default_rng(0), groups=10, pairs=32, waves=6, mutual=2)
    model = b2l.Model(sign="edges + offset(Pos(mutual) + Neg(mutual), 2) + (1 | sender)", dynamics="static")
    fit = b2l.fit(model, dict(enumerate(map(in_pairs, signs))), progress=False)
    assert not fit.findings
    draws = np.dstack([fit.groups["posterior"][key] for key in ("sign", "sign_sd")]).reshape(-1, 2)
    assert_moments(draws, fit.summary().loc["sign", "ess"].values, *by_quadrature_of_pairs(signs, 2))


def test_nodes_that_no_transition_has_follow_their_prior_and_change_nothing():
    y = exact.random_panel(2, 12, directed=True, density=0.5, seed=1)
    more = np.pad(y.astype(float), ((0, 0), (0, 8), (0, 8)))
    more[0, 12:] = more[0, :, 12:] = np.nan  # They join in the last wave.
    model = b2l.Model(interaction="edges + (1 | sender) + (1 | receiver)", dynamics="markov")
    plain, fit = (b2l.fit(model, b2l.Panel.from_arrays(own), progress=False) for own in (y, more))
    one, other = plain.summary(), fit.summary()
    assert (abs(one["mean"] - other["mean"]) < Z * np.hypot(one["mcse"], other["mcse"])).all()
    draws = fit.groups["posterior"]
    for number, end in enumerate(["sender", "receiver"]):
        effects, sds = draws[f"interaction_by_{end}"].values, draws["interaction_sd"].values
        standard = effects[:, :, 12:, 0] / sds[..., number, None]
        assert kstest(standard[:, ::20].ravel(), "norm").pvalue > 1e-5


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
    assert steps[-1] < attempts.MOST_STEPS


def test_a_dear_run_settles_for_enough_draws_to_use(monkeypatch):
    model = b2l.Model(sign="edges + offset(Pos(mutual), 1) + (1 | sender)", dynamics="static")
    panel, look, steps = ring(sent_signs(np.random.default_rng(0))[0]), attempts.Attempt.look, []

    def slowly(self, place):
        """A step is worth a fifth of a draw."""
        steps.append(self.chains.num_steps)
        return look(self, place)._replace(sizes=np.full(2, steps[-1] / 5), error=np.zeros(2), is_biased=False)

    def length(usual_steps):
        monkeypatch.setattr(attempts, "USUAL_WORK", usual_steps * devices.batch_width())
        b2l.fit(model, panel, progress=False)
        return steps[-1]

    monkeypatch.setattr(attempts.Attempt, "look", slowly)
    monkeypatch.setattr(lockstep.Lockstep, "work", 1)
    usable = 5 * attempts.LEAST_WORTH
    assert length(1000) == pytest.approx(1000, rel=0.1)  # It is short of its aim, but has enough.
    assert usable <= length(300) < 1.1 * usable
    assert length(100) == pytest.approx(100 * attempts.OVERTIME, rel=0.2)  # It gives up.


def test_a_run_goes_on_while_its_chains_disagree(monkeypatch):
    model = b2l.Model(sign="edges + offset(Pos(mutual), 1) + (1 | sender)", dynamics="static")
    look, steps, agreeing = attempts.Attempt.look, [], 480

    def disagreeing(self, place):
        """It has draws enough from the start."""
        steps.append(self.chains.num_steps)
        r_hat = 1.0 if steps[-1] >= agreeing else 1.1
        return look(self, place)._replace(
            sizes=np.full(2, 500), r_hat=r_hat, error=np.zeros(2), is_biased=False
        )

    monkeypatch.setattr(attempts.Attempt, "look", disagreeing)
    b2l.fit(model, ring(sent_signs(np.random.default_rng(0))[0]), progress=False)
    assert max(own for own in steps if own < steps[-1]) < agreeing <= steps[-1]


def test_a_coarse_chain_has_noise_of_its_own_size_that_follows_its_fine_chains():
    count = 20_000
    noise = normals(np.random.default_rng(0), (32, count), axis=0)
    wanted = np.eye(32)
    wanted[24 + np.arange(24) // 3, np.arange(24)] = wanted[np.arange(24), 24 + np.arange(24) // 3] = 3**-0.5
    # The error of a covariance is at most that of a variance.
    np.testing.assert_allclose(np.cov(noise), wanted, atol=Z * np.sqrt(2 / count))
