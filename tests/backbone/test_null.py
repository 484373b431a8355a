"""The null model, its tails, and the ties that follow."""

from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import binom, norm

import b2l_jax as b2l
from b2l_jax.data.backbone import tails
from b2l_jax.data.backbone.null import fit_null


def records(num_nodes, num_items, polarity=0.0, seed=0, rarity=1.5):
    """Even and odd nodes are two parties. Without polarity, this is the null model."""
    rng, party = np.random.default_rng(seed), (-1) ** np.arange(num_nodes)
    log_odds = rng.normal(0, 0.7, (num_nodes, 1)) + rng.normal(-rarity, 1, num_items)
    log_odds += polarity * np.outer(party, rng.choice([-1, 1], num_items))
    return (rng.random(log_odds.shape) < expit(log_odds)).astype(int)


def with_extremes(matrix):
    matrix = matrix.copy()
    matrix[0], matrix[1], matrix[:, 0], matrix[2:, 1] = 1, 0, 0, 1
    return matrix


def chances(matrix):
    null = fit_null(matrix.sum(1), matrix.sum(0))
    return null.chances[np.ix_(null.node_kind, null.item_kind)]


def p_values(panel):
    return np.stack([panel.dyad_attrs["p_positive"][0], panel.dyad_attrs["p_negative"][0]])


# The margins force the two blocks off the diagonal, though no row or column is full or empty.
FORCED = np.block([[np.eye(4), np.ones((4, 4))], [np.zeros((4, 4)), 1 - np.eye(4)]])
MATRICES = {
    "plain": records(60, 400),
    "sparse": records(60, 400, rarity=5),
    "extremes": with_extremes(records(20, 50)),
    "nested": np.tri(7, 9),
    "forced": FORCED,
    "full": np.ones((3, 4)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_chances_reproduce_the_margins(name):
    matrix = MATRICES[name]
    for axis in (0, 1):
        np.testing.assert_allclose(chances(matrix).sum(axis), matrix.sum(axis), rtol=0, atol=1e-6)


def test_the_log_odds_are_a_node_s_part_plus_an_item_s():
    matrix = records(12, 30, rarity=0)
    fitted = chances(matrix[:, matrix.std(0) > 0])
    log_odds = np.log(fitted / (1 - fitted))
    np.testing.assert_allclose(
        log_odds, log_odds[:, :1] + log_odds[:1] - log_odds[0, 0], atol=1e-9, equal_nan=False
    )


@pytest.mark.parametrize(
    "matrix", [records(6, 10, rarity=0), with_extremes(records(6, 10, rarity=0)), FORCED]
)
def test_small_cases_match_a_sum_over_every_set_of_shared_items(matrix):
    found, fitted = p_values(b2l.backbone(matrix)), chances(matrix)
    shared = np.array(list(product([0, 1], repeat=matrix.shape[1])))
    for i, j in combinations(range(len(matrix)), 2):
        mass = np.where(shared, fitted[i] * fitted[j], 1 - fitted[i] * fitted[j]).prod(1)
        gap = shared.sum(1) - matrix[i] @ matrix[j]
        np.testing.assert_allclose(found[:, i, j], [mass[gap >= 0].sum(), mass[gap <= 0].sum()], atol=1e-12)


@pytest.mark.parametrize(
    "matrix",
    [records(30, 600, 1.5), records(40, 900, 1, rarity=4), with_extremes(records(30, 300, 1)), FORCED],
)
def test_the_approximation_holds_far_into_both_tails(matrix, monkeypatch):
    """A saddlepoint's error is at worst that of Stirling's formula for 1!, which is 8%, at each end."""
    exact = p_values(b2l.backbone(matrix))
    monkeypatch.setattr(tails, "EXACT_WORK", 0)
    approximate = p_values(b2l.backbone(matrix))
    assert not np.array_equal(approximate, exact, equal_nan=True)
    np.testing.assert_allclose(approximate, exact, rtol=0.17)


@pytest.mark.parametrize("shape", [(40, 200), (200, 3000)])
def test_records_from_the_null_model_give_few_ties(shape):
    matrices = [records(*shape, seed=seed) for seed in range(4)]
    ties = b2l.backbone(matrices).codes[:, *np.triu_indices(shape[0], 1)]
    assert 0 < np.count_nonzero(ties) <= 0.05 * ties.size
    assert not b2l.backbone(matrices, correction="holm").codes.any()


def test_two_planted_parties_are_recovered():
    party = (-1) ** np.arange(40)
    panel = b2l.backbone(records(40, 1500, polarity=2), correction="bonferroni")
    np.testing.assert_array_equal(panel.codes[0], np.outer(party, party) - np.eye(40))


def test_each_correction_rejects_what_its_rule_says():
    matrix, pairs = records(24, 300, polarity=0.9), np.triu_indices(24, 1)
    p = 2 * p_values(b2l.backbone(matrix)).min(0)[pairs]
    ordered, count = np.sort(p), len(p)
    rejected = {
        "bonferroni": (p < 0.1 / count).sum(),
        "holm": np.argmin(ordered < 0.1 / (count - np.arange(count))),
        "fdr": np.flatnonzero(ordered < 0.1 * np.arange(1, count + 1) / count).max() + 1,
        None: (p < 0.1).sum(),
    }
    assert len(set(rejected.values())) > 2
    for correction, number in rejected.items():
        tied = b2l.backbone(matrix, alpha=0.1, correction=correction).codes[0][pairs] != 0
        np.testing.assert_array_equal(tied, p <= ordered[number - 1])


def test_pairs_that_share_nothing_can_go_untested():
    matrix = np.kron(np.eye(2), np.ones((3, 30)))
    tested, untested = (b2l.backbone(matrix, missing_as_zero=flag) for flag in (True, False))
    assert (tested.codes[0, 0, 3], untested.codes[0, 0, 3], untested.codes[0, 0, 1]) == (-1, 0, 1)
    assert np.isnan(p_values(untested)[:, 0, 3]).all()
    # Every chance is a half, so a count is binomial.
    np.testing.assert_allclose(p_values(tested)[1, 0, 3], binom.cdf(0, 60, 0.25))


def test_the_ties_are_those_of_r_but_where_its_normal_approximation_decides():
    matrix, theirs = (
        np.loadtxt(Path(__file__).parent / "r" / name, delimiter=",") for name in ("records.csv", "ties.csv")
    )
    panel, fitted = b2l.backbone(matrix), chances(matrix)
    assert np.count_nonzero(theirs > 0) > 100 and np.count_nonzero(theirs < 0) > 100
    assert (panel.codes[0] == theirs).mean() > 0.98
    for i, j in np.argwhere(panel.codes[0] != theirs):
        # The refined normal approximation (Volkova 1996) gives R's answer from our chances.
        both = fitted[i] * fitted[j]
        sd = np.sqrt(both @ (1 - both))
        z = (matrix[i] @ matrix[j] + np.array([-0.5, 0.5]) - both.sum()) / sd
        below = norm.cdf(z) + (both * (1 - both)) @ (1 - 2 * both) / sd**3 * (1 - z**2) * norm.pdf(z) / 6
        assert theirs[i, j] == int(1 - below[0] < 0.025) - int(below[1] < 0.025)
