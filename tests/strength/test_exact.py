"""Three levels of strength on tiny panels, against enumeration."""

from functools import cache
from itertools import pairwise, product

import jax
import numpy as np
import pytest
from numpyro.distributions import Normal
from scipy.special import logsumexp
from scipy.stats import chisquare

import b2l_jax as b2l
from benchmarks import calibration
from tests.inference import tiny
from tests.inference.tiny import SD, Z, assert_moments
from tests.strength import oracle

CUTS = [2, 3]
FORMULAS = {
    "interaction_formation": ["edges"],
    "interaction_persistence": ["edges", "lagged_strength"],
    "sign_formation": ["edges"],
    "sign_persistence": ["edges", "lagged_strength(3)"],
    "strength_2_formation": ["edges", "in_triangles('balanced')"],
    "strength_2_persistence": ["edges", "gwesp(0.5)"],
    "strength_3_formation": ["edges", "Neg(edges)"],
    "strength_3_persistence": ["edges", "lagged_strength"],
}
Y = oracle.random_waves(4, 5, density=0.7, seed=1)
LAST = np.array([[0, 3, -2], [3, 0, 0], [-2, 0, 0]])
# The level of each test of many frequencies at once.
FALSE_ALARM = 1e-4


def model_of(formulas):
    layers = {}
    for name, terms in formulas.items():
        *path, process = name.split("_")
        own = layers.setdefault(path[0], {})
        (own.setdefault(int(path[1]), {}) if path[1:] else own)[process] = " + ".join(terms)
    return b2l.Model(**layers)


def assert_posterior(fit, name, points, weights):
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    assert_moments(fit.draws[name], fit.summary().loc[name, "ess"].values, mean, sd)


def assert_frequencies(drawn, waves, chances):
    """Rare waves are pooled, so that every expected count is at least 5."""
    place = {wave.astype(int).tobytes(): at for at, wave in enumerate(waves)}
    counts = np.bincount([place[wave.astype(int).tobytes()] for wave in drawn], minlength=len(waves))
    expected = chances * len(drawn)
    group = np.unique(np.where(expected < 5, -1, np.arange(len(waves))), return_inverse=True)[1]
    test = chisquare(np.bincount(group, counts), np.bincount(group, expected))
    assert group.max() > 15 and test.pvalue > FALSE_ALARM


@cache
def truth(name):
    return oracle.posterior(name, FORMULAS[name], pairwise(Y), SD)


@pytest.fixture(scope="module")
def fit():
    return tiny.fit(model_of(FORMULAS), b2l.Panel.from_arrays(Y, strength=CUTS))


@pytest.mark.parametrize(("dynamics", "directed"), [("markov", False), ("separable", True)])
def test_the_terms_count_what_they_say(dynamics, directed):
    y = oracle.random_waves(3, 9, directed)
    terms = [term for term in oracle.TERMS if directed or term != "delrecip"]
    model = b2l.Model(strength=" + ".join(terms), dynamics=dynamics)
    found = b2l.statistics(model, b2l.Panel.from_arrays(y, strength=CUTS))
    assert len(found) == (4 if dynamics == "separable" else 2)
    for name, values in found.items():
        for (a, b), own in zip(pairwise(y), values.values, strict=True):
            network, _, signs, k = oracle.layer(name, a, b, directed)
            np.testing.assert_allclose(own, oracle.statistics(terms, network, a, b, signs, k, directed), 1e-5)
    assert abs(sum(values.values for values in found.values())).min() > 0


def test_the_posterior(fit):
    assert list(fit.draws) == list(FORMULAS)
    for name in FORMULAS:
        assert_posterior(fit, name, *truth(name)[:2])


def test_the_evidence(fit):
    evidence = b2l.log_evidence(fit)
    assert evidence.error < 0.1
    assert abs(evidence.value - sum(truth(name)[2] for name in FORMULAS)) < Z * evidence.error


@pytest.mark.slow
@pytest.mark.parametrize(("dynamics", "method"), [("static", "auto"), ("markov", "exchange")])
def test_directed_ties_under_the_other_dynamics(dynamics, method):
    y, terms = oracle.random_waves(3, 4, directed=True, seed=2), ["edges", "Pos(gwesp(0.5))"]
    model = b2l.Model(strength=" + ".join(terms), dynamics=dynamics)
    options = {"aux_sweeps": 12} if method == "exchange" else {}
    own = tiny.fit(model, b2l.Panel.from_arrays(y, strength=CUTS), method=method, **options)
    transitions = list(pairwise(y) if dynamics == "markov" else zip(y, y, strict=True))
    for name in ("strength_2", "strength_3"):
        assert_posterior(own, name, *oracle.posterior(name, terms, transitions, SD, directed=True)[:2])


@pytest.mark.slow
def test_the_probabilities_of_all_weighted_networks_sum_to_one():
    """Each is worked out from the library's own networks, free dyads and statistics."""
    waves, rng = oracle.all_waves(3), np.random.default_rng(0)
    panel = b2l.Panel.from_arrays([each for wave in waves for each in (LAST, wave)], strength=CUTS)
    ours, theirs = np.zeros((2, len(waves)))
    for name, part in b2l.components(model_of(FORMULAS), panel).items():
        theta, states = rng.normal(size=len(part.terms)), (-1 if name.startswith("sign") else 0, 1)
        every = [
            oracle.filled_in(0 * LAST, oracle.dyads(3, False), own, False)
            for own in product(states, repeat=3)
        ]
        networks = np.where(part.free, np.array(every)[:, None], part.observed)
        exponents = jax.vmap(part.statistics)(networks) @ theta
        copies = 2 ** (3 - part.free.sum((1, 2)) // 2)
        ours += (part.statistics(part.observed) @ theta - logsumexp(exponents, axis=0) + np.log(copies))[::2]
        theirs += [oracle.log_likelihood(name, FORMULAS[name], LAST, wave, theta[None])[0] for wave in waves]
    assert abs(np.exp(ours).sum() - 1) < 1e-5
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.slow
def test_the_forecast():
    y = np.r_[oracle.random_waves(12, 3, seed=3), LAST[None]]
    fit = tiny.fit(model_of(FORMULAS), b2l.Panel.from_arrays(y, strength=CUTS))
    waves, chances = oracle.all_waves(3), 1.0
    for name, terms in FORMULAS.items():
        points, weights, _ = oracle.posterior(name, terms, pairwise(y), SD)
        chances *= np.array(
            [weights @ np.exp(oracle.log_likelihood(name, terms, LAST, b, points)) for b in waves]
        )
    drawn = [own.codes[-1] * own.strength[-1] for own in b2l.forecast(fit, num_draws=1000)]
    assert_frequencies(drawn, waves, chances)
    # The chance of each sign is that of all its levels.
    signs = b2l.tie_probabilities(fit)
    expected = [chances[np.sign(waves)[:, 0, 1] == state].sum() for state in (-1, 0, 1)]
    np.testing.assert_allclose(signs[0, 1], expected, atol=Z * signs.attrs["error"])


@pytest.mark.slow
def test_a_second_step_reads_the_levels_of_the_first():
    model = b2l.Model(sign="edges", strength="edges + lagged_strength + gwesp(0.5)", dynamics="markov")
    coef = {"sign": [30], "strength_2": [-1.5, 1.5, 0.7], "strength_3": [-1, 1.0, -0.5]}
    terms = {name: ["edges", "lagged_strength", "gwesp(0.5)"][: len(own)] for name, own in coef.items()}
    first = LAST + 1 * (LAST == 0) - np.eye(3, dtype=int)
    waves = [wave for wave in oracle.all_waves(3) if np.count_nonzero(wave > 0) == 6]

    def chances(a):
        logs = [
            [oracle.log_likelihood(n, terms[n], a, b, np.array([coef[n]]))[0] for n in coef] for b in waves
        ]
        return np.exp(np.sum(logs, axis=1))

    expected = chances(first) @ [chances(wave) for wave in waves]
    drawn = b2l.simulate(model, b2l.Panel.from_arrays(first, strength=CUTS), coef, steps=2, num_draws=1000)
    assert_frequencies([own.codes[-1] * own.strength[-1] for own in drawn], waves, expected)


def test_with_one_level_the_fit_is_that_of_signs():
    layers = {"interaction": "edges + lagged('pos')", "sign": "edges"}
    plain = tiny.fit(b2l.Model(**layers), b2l.Panel.from_arrays(np.sign(Y)))
    graded = tiny.fit(b2l.Model(**layers, strength="edges"), b2l.Panel.from_arrays(Y, strength=[]))
    assert graded.model == plain.model
    assert all(np.array_equal(graded.draws[name], draws) for name, draws in plain.draws.items())


@pytest.mark.slow
def test_calibration():
    """With independent dyads, which are quick. `benchmarks.calibration --strength` has dependent ones."""
    model = b2l.Model(sign="edges", strength="edges + in_triangles", dynamics="static")
    prior = {"sign": Normal(np.zeros(1), np.ones(1))}
    prior |= dict.fromkeys(["strength_2", "strength_3"], Normal(np.array([0.3, 0.0]), np.array([1.0, 0.4])))
    fits = {"auto": calibration.FITS["auto"]}
    result = b2l.study(
        model, calibration.weighted_wave, "prior", prior=prior, fits=fits, num_replicates=30, progress=False
    )
    table = calibration.tested(result, prior)
    assert len(table) == 5 and (table["estimated"] == 30).all()
    assert (table[calibration.TESTS] > calibration.threshold(table)).all(axis=None), table
