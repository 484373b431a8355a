"""Switches, regrowths and jumps keep the distribution, and free sweeps that are trapped."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import b2l_jax as b2l
from b2l_jax.model.components import cut
from b2l_jax.runtime.seeds import raw_keys
from b2l_jax.samplers import running
from b2l_jax.samplers.moves import routes
from b2l_jax.simulation.focus import FROZEN_PERIOD, focused
from b2l_jax.simulation.sweeper import Sweeper
from tests import exact
from tests.inference import tiny

FALSE_ALARM = 1e-5
# Six friends. Unbalanced triangles are all but forbidden, so no single sign can change.
FRIENDS = 1.0 - np.eye(6)
BALANCE = {"sign": "edges + offset(triangle_ppn + triangle_nnn, -6)", "dynamics": "static"}


def sampler_of(y, **layers):
    (own,) = cut(b2l.Model(**layers), b2l.Panel.from_arrays(y)).values()
    return Sweeper(own)


@pytest.mark.parametrize(
    ("y", "layers", "coef"),
    [
        (FRIENDS, BALANCE, [0.15]),
        (
            exact.random_panel(2, 4, directed=True, density=0.5, seed=3),
            {"joint": {"persistence": "Any(edges) + gwesf_pos(0.6)"}, "taper": 1.5},
            [0.8, 0.7],
        ),
        (
            exact.random_panel(1, 5, density=0.5, seed=1),
            {"interaction": "edges + triangle", "dynamics": "static"},
            [-1, 1],
        ),
    ],
    ids=["trapped", "directed, joint and tapered", "ties"],
)
@pytest.mark.parametrize(
    "route", [routes.SWITCHING, routes.REGROWING, routes.JUMPING], ids=["switches", "regrowths", "jumps"]
)
def test_a_tour_alone_keeps_the_enumerated_frequencies(y, layers, coef, route):
    sampler, (part,), count = sampler_of(y, **layers), exact.cut(y, **layers).values(), 32 * 200
    (cells,) = sampler.cells
    moves = [*routes.of_nodes(cells), np.arange(cells.num_free), np.arange(cells.num_free)[::2]]
    groups = tuple(np.stack([cells.tails[move], cells.heads[move]]) for move in moves[::-1])
    sampler = sampler.with_moves([routes.Moves(groups, jumps=True)])
    rng, network, rows = np.random.default_rng(0), sampler.networks[0], np.tile(coef, (sampler.width, 1))
    before = rng.choice(part.networks(0), count, p=part.probabilities(0, coef))
    tour = jax.jit(partial(running.advance, sampler.recipe, running.Visits(0, network.tour.lengths), network))

    def toured(batch):
        run = sampler.measured(rows, [batch])
        chains = tour(
            run.chains[0][0]._replace(seed=raw_keys(rng, len(rows)).T), routes.TURNS.index(route), 1
        )
        return sampler.networks_of(replace(run, chains=[[chains]]), 0)

    after = np.concatenate([toured(batch) for batch in np.split(before, count // len(rows))])
    assert (after != before).any((1, 2)).mean() > 0.5
    place = {network.astype(np.int8).tobytes(): at for at, network in enumerate(part.networks(0))}
    seen = np.bincount([place[each.tobytes()] for each in after], minlength=len(place))
    expected = count * part.probabilities(0, coef)
    cell = np.where(expected < 5, np.argmax(expected), np.arange(len(place)))  # rare ones join the commonest
    seen, expected = (np.bincount(cell, values)[np.unique(cell)] for values in (seen, expected))
    assert len(seen) > 20 and stats.chisquare(seen, expected).pvalue > FALSE_ALARM


@pytest.mark.parametrize("method", ["surface", pytest.param("exchange", marks=pytest.mark.slow)])
def test_a_trapped_model_gets_its_true_posterior(method):
    camps = np.array([[1, 1, 1, 1, 1, 1], [1, 1, 1, 1, 1, -1], [1, 1, 1, 1, -1, -1]])
    y = camps[:, :, None] * camps[:, None] * FRIENDS
    fit = tiny.fit(b2l.Model(**BALANCE), b2l.Panel.from_arrays(y), method=method)
    tiny.assert_exact(fit, exact.cut(y, **BALANCE))


def test_so_does_a_simulation():
    count, part = 320, exact.cut(FRIENDS, **BALANCE)["sign"]
    panels = b2l.simulate(b2l.Model(**BALANCE), b2l.Panel.from_arrays(FRIENDS), {"sign": [0.15]}, 1, count)
    found = part.measure(0, np.nan_to_num([each.to_array()[-1] for each in panels])).mean(0)
    mean, cov = part.moments(np.array([0.15]))
    assert abs(found - mean) < tiny.Z * np.sqrt(cov[0] / count)


def test_a_returned_tie_changes_its_sign_together_with_its_reverse():
    """Neither can change alone, and the first sweep has no other move that could free them."""
    y, count, edges = np.eye(8)[::-1], 3200, 0.4
    model = b2l.Model(sign="edges + offset(Pos(mutual) + Neg(mutual), 40)", dynamics="static")
    (own,) = cut(model, b2l.Panel.from_arrays(y, directed=True)).values()
    sampler = Sweeper(own).with_moves([routes.Moves()])
    first = routes.TURNS.index(routes.SHORT)
    run = sampler.run(np.full((count, 1), edges), np.random.default_rng(0), first=first)
    signs = sampler.networks_of(run, 0)
    assert (signs == signs.mT).all()
    positive = int((signs > 0).sum()) // 2
    assert stats.binomtest(positive, 4 * count, 1 / (1 + np.exp(-2 * edges))).pvalue > FALSE_ALARM


def distances(sampler, run):
    """How many dyads differ from the data in each chain."""
    return (sampler.free_states(run)[0] != sampler.free_states()[0]).sum(0)


def frozen(size=12):
    """Only a triangle's signs can change. A covariate holds the others."""
    y, held = 1.0 - np.eye(size), np.ones((size, size))
    held[:3, :3] = 0
    layers = {"sign": "edges + triangle_pnn + offset(edgecov('held'), 60)", "dynamics": "static"}
    (own,) = cut(b2l.Model(**layers), b2l.Panel.from_arrays(y, dyad_attrs={"held": held})).values()
    sampler = Sweeper(own)
    sampler = sampler.with_moves([routes.Moves()])
    return sampler


def test_the_short_route_alone_keeps_the_distribution():
    sampler, rng, rows = frozen(), np.random.default_rng(0), np.tile([0.3, 0.8], (3200, 1))
    sampler = focused(sampler, sampler.run(rows[:32], rng, thin=4), rng)
    tour = sampler.networks[0].tour
    assert sampler.period == FROZEN_PERIOD and len(np.unique(tour.cells[: tour.lengths[routes.SHORT]])) == 3
    run = sampler.run(rows, rng, thin=FROZEN_PERIOD - 1, brisk=True)  # It ends before a whole sweep is due.
    negative = (sampler.networks_of(run, 0) < 0).sum((1, 2)) // 2
    weights = np.array([1, 3, 3 * np.exp(0.8), 1]) * np.exp(-0.3 * np.arange(4))
    assert stats.chisquare(np.bincount(negative), len(rows) * weights / weights.sum()).pvalue > FALSE_ALARM


def test_a_brisk_run_of_a_frozen_network_still_visits_every_cell():
    sampler, rng, rows = frozen(), np.random.default_rng(0), np.tile([0.3, 0.8], (32, 1))
    sampler = focused(sampler, sampler.run(rows, rng, thin=4), rng)
    thawed = np.tile([-100.0, 0.0], (32, 1))

    def num_changed(num_sweeps, brisk):
        return set(distances(sampler, sampler.run(thawed, rng, thin=num_sweeps, brisk=brisk)).ravel())

    assert num_changed(FROZEN_PERIOD - 1, True) == {3}
    assert num_changed(FROZEN_PERIOD, True) == num_changed(1, False) == {sampler.num_free}


def test_a_node_that_seldom_switches_is_found_and_switched_at_its_true_rate():
    """All but node 0 are held. Its switch costs 6.5 nats, so the chains that are looked at hardly show it."""
    size, cost, count = 40, 6.5, 32 * 400
    y, held = 1.0 - np.eye(size), np.ones((size, size))
    y[0, 11:] = y[11:, 0] = held[0] = held[:, 0] = 0
    formula = "edges + offset(triangle_ppn, -6) + offset(edgecov('held'), 60)"
    panel = b2l.Panel.from_arrays(y, dyad_attrs={"held": held})
    (own,) = cut(b2l.Model(sign=formula, dynamics="static"), panel).values()
    sampler, rng, rows = Sweeper(own), np.random.default_rng(0), np.full((count, 1), cost / 10)
    sampler = sampler.with_moves([routes.Moves()])
    sampler = focused(sampler, sampler.run(rows[:32], rng, thin=0), rng)
    switched = distances(sampler, sampler.run(rows, rng, thin=1, brisk=True)) == 10
    assert stats.binomtest(int(switched.sum()), count, 1 / (1 + np.exp(cost))).pvalue > FALSE_ALARM


def test_a_regrowth_frees_a_node_that_no_switch_can():
    """Node 0 is likeliest as the enemy of all. It starts as the enemy of half, as its mirror image is."""
    y = np.tile(1.0 - np.eye(14), (2, 1, 1))
    y[0, 0] = y[0, :, 0] = 0
    y[1, 0, 1:7] = y[1, 1:7, 0] = -1
    sampler = sampler_of(y, sign={"formation": "edges + gwesf_neg(0)"})
    rng, coef = np.random.default_rng(0), np.tile([-3.0, -20.0], (32, 1))
    sampler = sampler.with_moves([routes.Moves()])
    network = sampler.networks[0]
    tour = partial(running.advance, sampler.recipe, running.Visits(0, network.tour.lengths), network)

    def is_enemy_of_all(route):
        run = sampler.run(coef, rng, thin=0)
        chains = jax.jit(tour)(run.chains[0][0], routes.TURNS.index(route), 1)
        return (sampler.networks_of(replace(run, chains=[[chains]]), 0)[:, 0, 1:] < 0).all(1).mean()

    assert is_enemy_of_all(routes.SWITCHING) == 0 and is_enemy_of_all(routes.REGROWING) > 0.5
