"""The shapes that an accelerator would get. Without one they run on the CPU, and lower for CUDA."""

from functools import partial

import jax
import numpy as np
import pytest

import b2l_jax as b2l
from b2l_jax.inference.block import blocks_of
from b2l_jax.inference.exchange import adaptation
from b2l_jax.runtime import compiler, devices
from b2l_jax.samplers import running
from b2l_jax.simulation import choice
from tests import exact
from tests.inference import tiny

NAME = "sign_persistence"
MODEL = b2l.Model(sign={"persistence": tiny.LAYERS["sign"]})


@pytest.fixture
def calls(monkeypatch):
    """Act as on an accelerator, and list each compiled call with its arguments and results."""
    seen, call = [], compiler.Compiled.__call__

    def listed(self, *args):
        seen.append((partial(self._function, *self._static), args, call(self, *args)))
        return seen[-1][2]

    monkeypatch.setattr(devices, "is_accelerator", lambda: True)
    monkeypatch.setattr(compiler.Compiled, "__call__", listed)
    return seen


def assert_lowers_for_cuda_and_stays_there(function, args):
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not any(
        way in text for way in ("callback", "infeed", "outfeed", "stablehlo.send", "stablehlo.recv")
    )


def test_a_round_of_sweeps_is_one_call_and_the_networks_stay_on_the_device(calls):
    (block,) = blocks_of(MODEL, tiny.PANEL, None)
    sampler, coef, rng = block.samplers[NAME], np.zeros((256, 2)), np.random.default_rng(0)
    sampler.run(coef, rng, 64, 2, previous=sampler.run(coef, rng), swap=True)
    _, (function, args, results) = calls
    assert [chains.coef.shape[1] for chains, _ in results] == [devices.ACCELERATOR_WIDTH] * 6
    assert all(isinstance(word, jax.Array) for _, chains, _ in args[1] for word in chains.words)
    assert_lowers_for_cuda_and_stays_there(function, args)


def test_a_round_of_exchange_is_one_call(calls):
    (block,) = blocks_of(MODEL, tiny.PANEL, None)
    settings = adaptation.Settings(seed=0, num_chains=256, num_warmup=0, aux_sweeps=5)
    state = adaptation.init(block, settings)
    calls.clear()
    _, path = adaptation.advance(block, settings, state, adaptation.end_of_round(block, settings, state))
    ((function, args, _),) = calls
    assert path.shape == (adaptation.LONGEST_ROUND, 256, 3)
    assert_lowers_for_cuda_and_stays_there(function, args)


def test_a_components_draws_are_the_same_with_its_transitions_side_by_side(request, on_cpu):
    in_turn = b2l.components(MODEL, tiny.PANEL)[NAME]
    request.getfixturevalue("calls")
    side_by_side, keys = (
        b2l.components(MODEL, tiny.PANEL, sampler="sweep")[NAME],
        jax.random.split(jax.random.key(0), 4),
    )
    assert side_by_side.laid_out.side_by_side and not in_turn.laid_out.side_by_side
    draw = jax.vmap(lambda component, key: component.sample(key, np.array([0.2, 0.4])), (None, 0))
    np.testing.assert_array_equal(draw(side_by_side, keys), draw(in_turn, keys))
    assert_lowers_for_cuda_and_stays_there(draw, (side_by_side, keys))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "exchange", "aux_sweeps": 4}])
def test_a_fit_in_those_shapes_is_right(calls, options):
    tiny.assert_exact(tiny.fit(MODEL, **options), {NAME: tiny.PARTS[NAME]})


def test_it_takes_the_matrix_step_and_leaves_a_large_sparse_network_to_the_walk(calls):
    model = b2l.Model(interaction="edges + gwesp(0.25)", dynamics="static")
    for size, sampler in [(100, "matrix"), (700, "walk")]:
        y = np.triu(np.random.default_rng(0).random((size, size)) < 4 / size, 1)
        (block,) = blocks_of(model, b2l.Panel.from_arrays(1.0 * (y + y.T)), None)
        assert block.samplers["interaction"].name == sampler


def test_it_weighs_all_cells_at_once_as_a_cpu_does_in_turn(request, on_cpu):
    (block,) = blocks_of(MODEL, tiny.PANEL, None)
    sampler = block.samplers[NAME]
    run = sampler.run(np.tile([0.2, 0.4], (32, 1)), np.random.default_rng(0))
    arguments = sampler.recipe, sampler.networks[0], run.chains[0][0]
    in_turn = running.gains(*arguments)
    request.getfixturevalue("calls")
    assert np.ptp(in_turn) > 0
    np.testing.assert_allclose(running.gains(*arguments), in_turn, atol=1e-6)


def test_only_large_dense_networks_go_to_it_unasked(calls):
    def device(size, density, asked=None, formula="edges + gwesp(0.25)"):
        panel = b2l.Panel.from_arrays(abs(exact.random_panel(1, size, density=density)))
        return choice.device_for(b2l.Model(interaction=formula, dynamics="static"), panel, asked)

    with jax.default_device(None):
        assert device(300, 0.3) is None and device(30, 0.3, "gpu") == "gpu"
        assert device(30, 0.3) == device(700, 0.005) == device(400, 0.3, formula="edges") == "cpu"
        with choice.using("matrix"):
            assert device(30, 0.3) is None
    with jax.default_device(jax.devices()[0]):
        assert device(30, 0.3) is None


def test_a_device_is_chosen_by_name_or_object(on_cpu):
    fits = [tiny.fit(MODEL, device=device) for device in (None, "cpu", "cpu:0", jax.devices("cpu")[0])]
    assert all(np.array_equal(fit.draws[NAME], fits[0].draws[NAME]) for fit in fits)
