"""Structural zeros and ones, and two modes, from the panel to the fit."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import b2l_jax as b2l
from b2l_jax.model.components import cut

MODE = np.array([1, 1, 1, 2, 2, 2, 2, 2])
ACROSS = np.not_equal.outer(MODE, MODE)


@pytest.fixture(scope="module")
def panel():
    """Two modes. From node 0 there is a structural zero to node 3, and a structural one to node 4."""
    y = np.random.default_rng(0).choice([-1, 0, 1], (2, 8, 8)) * ACROSS
    y[:, 0, 3:5] = 0, 1
    fixed = np.zeros(y.shape, bool)
    fixed[1, 0, 3:5] = True
    return replace(b2l.Panel.from_arrays(y, mode=MODE), fixed=fixed)


@pytest.mark.parametrize("dynamics", ["static", "markov", "separable"])
@pytest.mark.parametrize("layers", [("interaction", "sign"), ("joint",)])
def test_no_component_frees_them(panel, dynamics, layers):
    model = b2l.Model(**dict.fromkeys(layers, "edges"), dynamics=dynamics)
    plain = cut(model, replace(panel, fixed=None, mode=None))
    for name, component in cut(model, panel).items():
        for own, other in zip(component.transitions, plain[name].transitions, strict=True):
            np.testing.assert_array_equal(own.free, other.free & ACROSS & ~panel.fixed[own.wave])
            np.testing.assert_array_equal(own.observed, other.observed)


def test_they_survive_slicing_and_count_in_equality(panel):
    assert panel[0].fixed is None and panel[1].fixed.sum() == 2
    part = panel.select(nodes=[4, 0])
    assert (part.mode, np.argwhere(part.fixed).tolist()) == ((2, 1), [[1, 1, 0]])
    assert panel.select(nodes=panel.nodes[::-1]) == panel
    assert replace(panel, fixed=None) != panel != replace(panel, mode=None)


@pytest.mark.parametrize(("rule", "pairs"), [("mutual", [[0, 3]]), ("positive", [[0, 4]])])
def test_a_pair_is_fixed_if_its_free_direction_cannot_change_it(panel, rule, pairs):
    assert np.argwhere(np.triu(panel.to_undirected(rule).fixed[1])).tolist() == pairs


@pytest.mark.parametrize(
    ("mode", "message"),
    [([1, 1, 2], "from 0 to 1.*same mode"), ([1, 2], "3 nodes"), ([1, 2, 3], "3 of them")],
)
def test_bad_modes(mode, message):
    with pytest.raises(b2l.DataError, match=message):
        b2l.Panel.from_arrays([[0, 1, 0], [1, 0, 0], [0, 0, 0]], mode=mode)


def test_a_fit_counts_saves_and_forecasts_only_the_free_dyads(panel, tmp_path):
    fit = b2l.fit(b2l.Model(joint="edges", dynamics="markov"), panel, num_samples=400, progress=False)
    assert fit.methods["free_dyads"].tolist() == [ACROSS.sum() - 2]
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        assert file["b2l_jax"].attrs["format_version"] == 2
    assert b2l.load(tmp_path / "fit.nc").panel == panel

    futures = b2l.forecast(fit, steps=2, num_draws=20)
    waves = np.concatenate([future.codes[2:] for future in futures])
    free = ACROSS & ~panel.fixed[1]
    assert (waves[:, ~free] == panel.codes[1, ~free]).all() and waves[:, free].std(0).all()
    assert (futures[0].mode, futures[0].fixed[-1].sum()) == (panel.mode, 2)
    chances = b2l.tie_probabilities(fit)
    assert chances.values[0, [1, 3, 4]].tolist() == [[0, 1, 0], [0, 1, 0], [0, 0, 1]]
    assert b2l.score_forecast(fit, futures[0][2], chances)["dyads"].tolist() == [free.sum()] * 2


def test_given_ties_must_keep_them(panel):
    with pytest.raises(b2l.DataError, match="structural"):
        ties = b2l.Panel.from_arrays(1 - np.eye(8))
        b2l.simulate(b2l.Model(sign="edges", dynamics="markov"), panel, {"sign": [0]}, ties=ties)
