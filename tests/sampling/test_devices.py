"""Draws depend on the seed alone, and compiled code is reused."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from operator import call

import jax
import numpy as np
import pytest

import b2l_jax as b2l
from b2l_jax.runtime import threads
from b2l_jax.samplers.sweep import spans
from b2l_jax.simulation import jobs
from tests import exact
from tests.sampling.compilations import compilations
from tests.terms.checks import assert_records, paired

FORMULA = "edges + nodecov('x') + gwesp({})"

SCRIPT = """
import os, sys
if sys.argv[2] == "one core":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
from tests.sampling.test_devices import simulated
np.savez(sys.argv[1], draws=simulated(), devices=jax.local_device_count())
"""


def simulated(seed=0, data_seed=0, num_waves=4, decay=0.5, num_chains=70, num_sweeps=5):
    y = exact.random_panel(num_waves, 8, seed=data_seed)
    y[1, 0] = y[1, :, 0] = np.nan  # transitions of unequal size
    panel = b2l.Panel.from_arrays(y, node_attrs={"x": np.random.default_rng(data_seed).random(8)})
    model = b2l.Model(interaction=FORMULA.format(decay), dynamics="static")
    coef = {"interaction": [-decay, 0.3, 0.2]}
    return b2l.simulate_statistics(model, panel, coef, num_chains, num_sweeps, seed)["interaction"].values


def test_the_seed_fixes_the_draws_and_chains_differ():
    draws = simulated()
    np.testing.assert_array_equal(draws, simulated())
    assert (draws != simulated(seed=1))[..., 1].all()
    # The covariate's sum is continuous, so equal values would mean shared random numbers.
    assert len(np.unique(draws[:, -1, 1])) == len(draws)


@pytest.mark.slow
@pytest.mark.parametrize(("place", "num_devices"), [("one core", 1), ("all cores", 4)])
def test_the_same_draws_on_other_hardware(place, num_devices, tmp_path, pytestconfig, on_cpu):
    if place == "one core" and not hasattr(os, "sched_setaffinity"):
        pytest.skip("this system cannot pin a process to a core")
    flags = {"XLA_FLAGS": f"--xla_force_host_platform_device_count={num_devices}", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SCRIPT, tmp_path / "draws.npz", place]
    subprocess.run(command, env=os.environ | flags, cwd=pytestconfig.rootpath, check=True)
    with np.load(tmp_path / "draws.npz") as saved:
        assert saved["devices"] == num_devices
        # Sums may round differently; another network would move a statistic by far more.
        np.testing.assert_allclose(saved["draws"], simulated(), rtol=0, atol=1e-4)


def test_a_second_panel_of_the_same_padded_shape_compiles_nothing(on_cpu):
    simulated()
    with compilations() as seen:
        simulated(seed=1, data_seed=1, num_waves=2, decay=1.5, num_chains=3, num_sweeps=200)
        assert not seen
        jax.jit(lambda x: x + 1)(0)
        assert seen, "compilations go unnoticed"


def test_a_run_continues_from_where_the_last_ended():
    y, attrs = exact.random_panel(1, 8), {"x": np.arange(8.0)}
    sampler, _ = paired(y, node_attrs=attrs, interaction=FORMULA.format(0.5), dynamics="static")[
        "interaction"
    ]
    rng = np.random.default_rng(0)
    first = sampler.run(np.zeros((40, 3)), rng, 3, 2)
    still = sampler.run(np.ones((40, 3)), rng, 1, 0, previous=first)
    assert first.differences[:, -1].any()
    np.testing.assert_array_equal(still.differences[:, 0], first.differences[:, -1])
    np.testing.assert_array_equal(sampler.networks_of(still, 0), sampler.networks_of(first, 0))


def test_dyads_with_few_partners_skip_the_others_places_which_changes_nothing(monkeypatch, on_cpu):
    y = exact.random_panel(2, 60, density=0.25)
    y[:, :2, 2:] = y[:, 2:, :2] = 1
    y[:, 0, 1] = y[:, 1, 0] = -1  # two hubs, whose tie has far more partners than any other
    formula = "edges + gwesf_pos(0.5) + gwese_neg(1)"
    sampler, part = paired(y, sign=formula, dynamics="static")["sign"]
    first, second = (np.asarray(network.num_spans)[: int(network.num_free)] for network in sampler.networks)
    assert np.median(first) < first.max() / 4 and not np.array_equal(first, second)
    assert_records(sampler, part, num_sweeps=2)

    coef = np.tile([0.1, 0.2, -0.1], (32, 1))
    pulled = sampler.run(coef, np.random.default_rng(0), pull=np.ones(32, int))
    assert (sampler.state_counts(pulled) == [0, sampler.num_free]).all()

    alone = sampler.run(coef, np.random.default_rng(0), 3)
    monkeypatch.setattr(jobs, "run_all", jobs.run_stacked)
    stacked = sampler.run(coef, np.random.default_rng(0), 3)
    for transition in (0, 1):
        np.testing.assert_array_equal(*(sampler.networks_of(run, transition) for run in (alone, stacked)))


def test_two_widths_draw_what_spans_do(on_cpu):
    """The first is the form of a sweep that is no single routine."""
    y = exact.random_panel(1, 70, density=0.25)
    y[:, :2, 2:] = y[:, 2:, :2] = y[:, 0, 1:2] = y[:, 1, :1] = 1
    sampler, _ = paired(y, sign="edges + gwesf_pos(0.5) + gwese_neg(1)", dynamics="static")["sign"]
    (spanned,) = sampler.networks
    sampler = sampler.with_networks(spans.in_two_widths(sampler.networks))
    (_, _, middle), (_, _, end) = spans.stretches(sampler.networks[0], np.uint32(spanned.num_free))
    assert 0 < middle < end and middle == (sampler.cells[0].partners <= sampler.networks[0].narrow).sum()
    coef = np.tile([0.1, 0.2, -0.1], (32, 1))
    widths = sampler.networks_of(sampler.run(coef, np.random.default_rng(0)), 0)
    sampler = sampler.with_networks([spanned])
    # Their sums round differently, which may turn one draw in a million.
    assert (widths != sampler.networks_of(sampler.run(coef, np.random.default_rng(0)), 0)).mean() < 1e-3
    assert (widths != y).mean() > 0.05


def test_any_thread_can_hold_blas_to_one_thread_and_any_other_can_free_it():
    def counts():
        return {each["num_threads"] for each in threads._controller().select(user_api="blas").info()}

    if (before := counts()) <= {1}:
        pytest.skip("BLAS has one thread here anyway")
    held = threads.single_threaded_blas
    with ThreadPoolExecutor(1) as pool:
        for start, end in [(call, pool.submit), (pool.submit, call)]:
            start(held.__enter__), pool.submit(int).result()
            seen = counts()
            end(held.__exit__), pool.submit(int).result()
            assert (seen, counts()) == ({1}, before)
