"""A step of many gaps at once: which are offered, and how little each one hears of the others."""

from itertools import product

import numpy as np
import pytest
from scipy.special import softmax

import b2l_jax as b2l
from b2l_jax.inference.missing.given import gaps_at
from b2l_jax.inference.missing.rota import Rota
from b2l_jax.model.gaps import Gaps
from tests import exact
from tests.gaps.oracle import hidden
from tests.inference.tiny import Z


@pytest.mark.parametrize("largest", [1, 0.3, 0.05])
def test_each_gap_is_offered_at_its_share_and_never_beside_a_rival(largest):
    y = exact.random_panel(3, 8, directed=True).astype(float)
    y[0, :2] = y[1, 1:3] = np.nan
    gaps = Gaps.of(b2l.Model(interaction="edges"), b2l.Panel.from_arrays(y * (1 - np.eye(8)), directed=True))
    pairs = np.unique(np.sort([gaps.tails, gaps.heads], axis=0), axis=1, return_inverse=True)[1].ravel()
    rota, shares, num_steps = Rota(gaps, 1, np.random.default_rng(0)), largest * np.array([1 / 3, 1]), 3000
    counts = np.zeros((len(gaps), 2))
    for _ in range(num_steps):
        visited, is_offered = rota.next(shares)
        assert len(set(pairs[visited])) == len(visited)
        counts[visited] += is_offered
    wanted = num_steps * np.minimum(shares, 1 / np.bincount(pairs)[pairs, None])
    assert np.bincount(pairs).max() > 2
    np.testing.assert_array_less(abs(counts - wanted), 4 * np.sqrt(wanted))


@pytest.mark.slow
def test_two_gaps_of_one_triangle():
    """Each of their signs holds the other in place, so a simulated network is slow to answer a proposal."""
    layers = {"interaction": {"formation": "edges"}, "sign": {"formation": "edges + gwesf_pos(1)"}}
    coef, count = {"interaction_formation": np.zeros((1, 1)), "sign_formation": np.array([[-2, 1.5]])}, 2048
    y = np.zeros((2, 4, 4))
    y[:, 1, 2] = y[:, 2, 1] = 1

    def log_likelihood(weights):
        y[1, 0, 1:3] = y[1, 1:3, 0] = weights
        signs = exact.cut(y, **layers)["sign_formation"]
        return signs.log_likelihood(coef["sign_formation"])[0] if any(weights) else 0

    completions, model = np.array(list(product((0, 1, -1), repeat=2))), b2l.Model(**layers)
    wanted = softmax(list(map(log_likelihood, completions)))
    gaps = Gaps.of(model, b2l.Panel.from_arrays(hidden(y, (1, 0, 1), (1, 0, 2))))
    found = (gaps_at(model, gaps, coef, count, np.random.default_rng(0)) == completions[..., None]).all(1)
    np.testing.assert_array_less(abs(found.mean(1) - wanted), Z * np.sqrt(wanted * (1 - wanted) / count))
