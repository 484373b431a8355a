"""Transitions that share a call must draw just what they draw alone."""

import jax
import numpy as np
import pytest

import b2l_jax as b2l
from b2l_jax.data.groups import pooled
from b2l_jax.inference.missing.chain import GapChains
from b2l_jax.model.components import cut
from b2l_jax.model.gaps import Gaps
from b2l_jax.samplers.moves.routes import Moves
from b2l_jax.simulation import bundles
from b2l_jax.simulation.sweeper import Sweeper
from tests import exact

pytestmark = pytest.mark.usefixtures("on_cpu")

# They fill two bundles, and part of a third.
SIZES = np.resize([5, 8, 6, 7], 2 * bundles.SIZE + 3)
SIGNS = "edges + Pos(mutual) + gwesf_pos(0.5)"
MODELS = {
    "effects": {"sign": f"{SIGNS} + (1 | group) + (1 | sender)"},
    "taper": {"sign": "edges + gwese_pos(0.5)", "taper": 2},
    "bounds": {"interaction": "edges + mutual", "constraints": "bd(maxout = 7)"},
}


def groups(num_waves, hide=False):
    waves = [exact.random_panel(num_waves, size, directed=True, seed=at) for at, size in enumerate(SIZES)]
    for own in waves[::2] * hide:
        own[0, 0, 1:] = own[1, 2, :2] = np.nan
    return pooled({at: b2l.Panel.from_arrays(own, directed=True) for at, own in enumerate(waves)})


@pytest.fixture
def both_ways(monkeypatch):
    """Gives what a function makes with bundles, on any number of cores, and what it makes without."""

    def made(function):
        monkeypatch.setattr(bundles, "num_cores", lambda: 1)
        together = function()
        monkeypatch.setattr(bundles, "MOST_CELLS", 0)
        return together, function()

    return made


@pytest.mark.parametrize(
    "case", ["effects", *(pytest.param(own, marks=pytest.mark.slow) for own in ("taper", "bounds"))]
)
def test_sweeps_and_counts(case, both_ways):
    (component,) = cut(b2l.Model(dynamics="static", **MODELS[case]), groups(1)).values()

    def seen(sampler):
        rng, moving = np.random.default_rng(0), sampler.with_moves([Moves()] * len(SIZES))
        coef = rng.uniform(0, 0.5, (40, sampler.design.varying.size))
        run = moving.run(coef, rng, 3, 2, previous=moving.run(coef, rng))
        assert (sampler.all_free_states(run) != sampler.all_free_states()).mean() > 0.1
        counts = sampler.changes_at(None), sampler.log_weights(run), run.differences
        return sampler.all_free_states(run), sampler.tally_of(run, len(SIZES) - 1), *counts

    together, alone = both_ways(lambda: Sweeper(component, keeps_tally=True))
    assert (len(together.bundles), len(alone.bundles)) == (3, len(SIZES))
    jax.tree.map(np.testing.assert_array_equal, seen(together), seen(alone))


def test_the_pure_functions_get_each_network_with_its_own_legs(both_ways):
    (component,) = cut(b2l.Model(dynamics="static", sign=SIGNS), groups(1)).values()
    together, alone = both_ways(lambda: Sweeper(component).with_moves([Moves()] * len(SIZES)).component)
    jax.tree.map(np.testing.assert_array_equal, together.networks, alone.networks)


@pytest.mark.slow
def test_steps_of_gaps(both_ways):
    model = b2l.Model(interaction="edges", sign=SIGNS)
    gaps = Gaps.of(model, groups(2, hide=True))

    def stepped():
        chains = GapChains(model, gaps, np.random.default_rng(0), is_scored=True)
        chains.start()
        coef = {label: np.full((32, len(own.design.names)), 0.3) for label, own in chains.pieces.items()}
        for _ in range(3):
            chains.advance(coef, np.full(32, 0.5))
        return chains

    together, alone = both_ways(stepped)
    assert together.parts["sign_formation"].sampler.bundled and together.weights.std(1).min() > 0
    np.testing.assert_array_equal(together.weights, alone.weights)
