"""The sweep's draws against exact enumeration.

Each chain gives one network, so draws are independent. Each of the under 100 comparisons fails a correct
sampler with probability 1e-5, so the file's false-alarm rate is below 0.1%.
"""

import numpy as np
import pytest
from scipy import stats

import b2l_jax as b2l
from tests import exact
from tests.terms.checks import paired

ALPHA = 1e-5
NUM_CHAINS, NUM_SWEEPS = 4096, 30

# One row for each wave and one column for each dyad. Every separable component has 3 to 7 free dyads.
DYADS = np.array(
    [
        [0, 1, 0, -1, 1, 0, 0, -1, 1, 0, 0, 1],
        [1, -1, -1, 1, 0, 1, 0, -1, 0, 0, -1, 1],
        [1, 1, 0, -1, -1, 1, 1, 0, 1, -1, 0, -1],
    ]
)


def tiny_panel(directed, dynamics):
    """Six dyads where all are free at once, and ten or twelve where the cut divides them."""
    size = (3 if directed else 4) + (dynamics == "separable")
    dyads = ~np.eye(size, dtype=bool) if directed else np.triu(np.ones((size, size), bool), 1)
    y = np.zeros((3, size, size))
    y[:, dyads] = DYADS[:, : dyads.sum()]
    return y if directed else y + y.mT


def terms_of(layer, directed, dynamics):
    """Terms and their coefficients. Cells differ in a covariate only, so that they share compilations."""
    terms = {
        "edges": -0.4,
        "nodecov('x')" if dynamics == "static" else "lagged('neg')": 0.5,
        "gwesp(0.7)": 0.4,
    }
    terms |= {"mutual": 0.7, "gwidegree(0.4)": -0.6} if directed else {"gwdegree(0.4)": -0.6}
    if layer != "interaction":
        terms |= {"Neg(edges)": -0.3, "gwese_pos(0.7)": 0.6, "gwesm(0.7, base='neg')": 0.5}
    return terms


def p_value(part, t, networks, probabilities):
    """Pearson's test over all states, the rarest pooled until 20 are expected."""
    tails, heads = part.steps[t].dyads.T
    digits = np.argmax(networks[:, tails, heads, None] == np.array(part.states), axis=-1)
    states = np.ravel_multi_index(digits.T, [len(part.states)] * len(tails))
    counts, expected = np.bincount(states, minlength=len(probabilities)), probabilities * len(networks)
    order = np.argsort(expected)
    _, bins = np.unique(np.cumsum(expected[order]) // 20, return_inverse=True)
    return stats.chisquare(np.bincount(bins, counts[order]), np.bincount(bins, expected[order])).pvalue


def assert_exact(sampler, part, coef, swap=False, num_sweeps=NUM_SWEEPS, brisk=False, num_chains=NUM_CHAINS):
    """Chains take the rows of `coef` in turn, so the pooled draws follow the mean of their distributions."""
    coef = np.atleast_2d(coef)
    rows = np.tile(coef, (num_chains // len(coef), 1))
    run = sampler.run(rows, np.random.default_rng(0), 1, num_sweeps, swap=swap, brisk=brisk)
    for t in range(len(part.steps)):
        networks = sampler.networks_of(run, t)
        right, wrong = (np.mean([part.probabilities(t, row) for row in c], 0) for c in (coef, coef + 0.25))
        assert p_value(part, t, networks, right) > ALPHA
        assert p_value(part, t, networks, wrong) < ALPHA, "the test has no power"
    return run


@pytest.mark.parametrize("directed", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("layer", ["interaction", "sign", "joint"])
@pytest.mark.parametrize("dynamics", ["static", "markov", pytest.param("separable", marks=pytest.mark.slow)])
def test_every_component_of_every_cell(dynamics, layer, directed):
    y, terms = tiny_panel(directed, dynamics), terms_of(layer, directed, dynamics)
    model = {"dynamics": dynamics, layer: " + ".join(terms)}
    attrs = {"x": np.linspace(-1, 1, y.shape[1])}
    for sampler, part in paired(y, directed=directed, node_attrs=attrs, **model).values():
        assert_exact(sampler, part, list(terms.values()))


@pytest.mark.parametrize("layer", ["interaction", "joint"])
@pytest.mark.parametrize("swap", [False, True])
def test_offsets_time_covariates_and_swaps(layer, swap):
    edges, lagged, partners, degrees, *signed = terms_of(layer, False, "markov")
    formula = [edges, f"offset({lagged}, -1)", f"timecov({partners}, values=[1, -0.5])"]
    formula += [f"offset({degrees}, 0.8)", *signed]
    y = tiny_panel(False, "markov")
    sampler, part = paired(y, dynamics="markov", **{layer: " + ".join(formula)})[layer]
    # Far apart, so that swaps by a wrong rule would blur the two.
    coef = np.array([[-2.0, 0.3, -1, 0.2, 0.2], [0.5, 0.6, -0.5, 0, 0]])[:, : 2 + len(signed)]
    # A mixture of two distributions takes more chains to tell from a wrong one.
    run = assert_exact(sampler, part, coef, swap, num_chains=2 * NUM_CHAINS)
    # The first row's chains stay much sparser than the second's, unless they trade coefficients.
    ties = run.differences[0, 0, :, 0]
    assert (stats.ttest_ind(ties[::2], ties[1::2]).statistic < -30) != swap
    offset = exact.cut(y, dynamics="markov", **{layer: degrees})[layer]
    wanted = 0.8 * (offset.measure(1, sampler.networks_of(run, 1)) - offset.observed[1])
    np.testing.assert_allclose(run.offsets[1, 0], wanted[:, 0], atol=1e-5)


def test_overrelaxed_sweeps_keep_the_distribution_and_change_more():
    y, terms = tiny_panel(False, "markov"), terms_of("sign", False, "markov")
    attrs, coef = {"x": np.linspace(-1, 1, y.shape[1])}, list(terms.values())
    sampler, part = paired(y, node_attrs=attrs, dynamics="markov", sign=" + ".join(terms))["sign"]
    run, rng = assert_exact(sampler, part, coef, brisk=True), np.random.default_rng(1)
    later = [sampler.run(run.coef, rng, previous=run, brisk=flag) for flag in (False, True)]
    plain, bold = ((sampler.networks_of(each, 0) != sampler.networks_of(run, 0)).mean() for each in later)
    assert bold > 1.1 * plain


def test_simulate_statistics_has_the_exact_mean():
    y, terms = tiny_panel(False, "markov"), terms_of("sign", False, "markov")
    model, coef = {"sign": " + ".join(terms), "dynamics": "markov"}, list(terms.values())
    drawn = b2l.simulate_statistics(b2l.Model(**model), b2l.Panel.from_arrays(y), {"sign": coef}, 2000, 20)
    assert drawn["sign"].sizes == {"chain": 2000, "sweep": 20, "term": len(coef)}
    mean, covariance = exact.cut(y, **model)["sign"].moments(coef)
    z = (drawn["sign"].values[:, -1].mean(0) - mean) / np.sqrt(np.diag(covariance) / 2000)
    assert abs(z).max() < stats.norm.isf(ALPHA / 2 / len(coef))


@pytest.mark.slow
def test_the_joint_model_held_complete_is_the_sign_layer():
    y, formula, coef = (
        exact.random_panel(2, 4, density=1),
        "edges + gwesf_pos(0.7) + gwese_neg(0.7)",
        [-1, 1, 1],
    )
    signs = paired(y, sign=formula)["sign_persistence"]
    joint, _ = paired(y, joint=f"{formula} + offset(Any(edges), 30)")["joint_persistence"]
    for sampler in [signs[0], joint]:
        # A chain that falls into the all-positive network takes some tens of sweeps to leave it.
        run = assert_exact(sampler, signs[1], coef, num_sweeps=300)
        assert (np.count_nonzero(sampler.networks_of(run, 0), axis=(1, 2)) == 12).all()
