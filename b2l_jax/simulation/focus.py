"""Spending the sweeps of a frozen network on the few moves that can happen.

In a strongly balanced network nearly all signs never change. The few that do may need a hundred visits to
settle among themselves, and the tails of a surface rest on the rare moves of a few nodes. How often a move is
offered does not affect the distribution, as long as it is fixed before a run.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from b2l_jax.samplers.moves import routes
from b2l_jax.simulation.simulator import Run, Simulator
from b2l_jax.simulation.sweeper import Sweeper

# A network is frozen if its chains differ on under this share of the cells. Then one sweep in so many is
# enough for the other cells, which forget their past in one visit.
FROZEN_SHARE, FROZEN_PERIOD = 0.1, 4
# In a trial every move is favoured by so many nats, which shows those that chains make once in a long while.
TRIAL_BONUS = 12
# A node is mobile if some chain differs from the rest on this share of its cells, and on more than one.
MOBILE_SHARE = 0.25
# A node with more free cells costs too much to be moved in every round.
SMALL_NODE = 16
# Large nodes may take this share of the short route.
LARGE_SHARE = 0.6
# More rounds over the soft cells would add nothing.
MOST_ROUNDS = 30

States = Int[np.ndarray, "free chain"]
Dissent = Bool[np.ndarray, "free chain"]


def _commonest(sampler: Sweeper, states: States) -> Int[np.ndarray, "free 1"]:
    counts = (states[..., None] == sampler.recipe.states).sum(1, keepdims=True)
    return np.array(sampler.recipe.states)[counts.argmax(2)]


def _trial(sampler: Sweeper, run: Run, route: int, rng: np.random.Generator) -> Run:
    """One batch of the chains after one sweep, which takes this route with the bonus. It is no draw."""
    networks = [
        replace(each, tour=each.tour and routes.as_trial(each.tour, route, TRIAL_BONUS))
        for each in sampler.networks
    ]
    return sampler.with_networks(networks).run(run.coef[: sampler.width], rng, previous=run)


def _short_route(nodes: list[routes.Move], plain: Dissent, tried: Dissent, most_steps: int) -> routes.Steps:
    """Large mobile nodes once, the likeliest first; then rounds over the small ones and the soft cells."""

    def has_moved(node: routes.Move, dissent: Dissent) -> Bool[np.ndarray, " chain"]:
        return dissent[node].sum(0) > max(MOBILE_SHARE * len(node), 1)

    def both_moves(own: list[routes.Move]) -> routes.Steps:
        return np.c_[routes.switches(own), routes.regrowths(own)]

    dissent = np.hstack([plain, tried])
    mobile = [node for node in nodes if has_moved(node, dissent).any()]
    mobile.sort(key=lambda node: -has_moved(node, dissent).sum())
    large, small = (
        [node for node in mobile if len(node) > SMALL_NODE],
        [node for node in mobile if len(node) <= SMALL_NODE],
    )
    soft = plain.copy()
    for node in large:  # Their cells are soft only together.
        soft[np.ix_(node, has_moved(node, plain))] = False
    while both_moves(large).shape[1] > LARGE_SHARE * most_steps:
        large.pop()
    once = both_moves(large)
    one_round = np.c_[routes.switches(list(np.flatnonzero(soft.any(1))[:, None])), both_moves(small)]
    rounds = (most_steps - once.shape[1]) // max(one_round.shape[1], 1)
    return np.c_[once, np.tile(one_round, min(rounds, MOST_ROUNDS))]


def focused(sampler: Simulator, run: Run, rng: np.random.Generator) -> Simulator:
    """The sampler, with tours that fit where these chains ended. A run must not record across the change."""
    if not isinstance(sampler, Sweeper) or not sampler.moves:
        return sampler
    unfocused = [own._replace(short=None) for own in sampler.moves]
    states = sampler.free_states(run)
    commonest = [_commonest(sampler, own) for own in states]
    plain = [own != usual for own, usual in zip(states, commonest, strict=True)]
    if sum(own.any(1).sum() for own in plain) >= FROZEN_SHARE * sampler.num_free:
        return sampler.with_moves(unfocused)
    sampler = sampler.with_moves([own._replace(short=routes.switches([])) for own in unfocused])
    trials = [
        sampler.free_states(_trial(sampler, run, route, rng))
        for route in (routes.SWITCHING, routes.REGROWING)
    ]
    shorts = [
        _short_route(routes.of_nodes(cells), own, np.hstack(tried) != usual, routes.most_short_steps(shape))
        for cells, shape, own, usual, *tried in zip(
            sampler.cells, sampler.shapes, plain, commonest, *trials, strict=True
        )
    ]
    # A transition with no short route would stand still between whole sweeps, though it has soft cells.
    is_served = all(route.size or not own.any() for route, own in zip(shorts, plain, strict=True))
    moves = [own._replace(short=short) for own, short in zip(unfocused, shorts, strict=True)]
    return sampler.with_moves(moves, FROZEN_PERIOD if is_served else 1)
