"""Finding out whether a sampler's chains are trapped, and giving it the moves that free them.

Some dyads may be likely all in one state and likely all in another, and yet most unlikely in between. Sweeps
of single dyads then never take them across, and all chains agree on a wrong answer. Moves of many dyads make
a sweep and its compilation several times as dear, so they are added only where twins show the need.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from b2l_jax.runtime.numerics import logsumexp
from b2l_jax.samplers.moves.routes import Group, Moves
from b2l_jax.simulation.choice import as_sweeper, can_be_swept
from b2l_jax.simulation.groups import as_group, groups_for, left_apart
from b2l_jax.simulation.pacing import paced
from b2l_jax.simulation.simulator import NUM_PROBES, Coef, Run, Simulator
from b2l_jax.simulation.sweeper import Sweeper
from b2l_jax.simulation.twins import Pairs, Twins

# Chains that take more sweeps than these to forget most of their start are given further moves. Slow models
# that are not trapped, such as the Senate's persistent signs, take up to half as many.
SLOWEST = 128
# The most sweeps of a quick look, and of a trial of new moves. Each move is offered several times in a trial.
QUICK_LOOK, TRIAL = 16, 32
# A network that is walked has dyads enough for a few pairs of twins to show a trap.
WALKING_TWINS = 4
# Twins are not given up on before so many sweeps, in which the rarest move is offered four times.
PATIENCE = 64
# Jumps are dear, and are kept only if they take away this share of what twins remember.
LEAST_FREED = 0.5
# A far twin is stuck where it does not matter if its phase is less likely than the near one's by so many
# nats, and by so many more for each node that they differ in. The second keeps many small traps, of which
# each matters, from adding up to one that does not.
LEAST_NATS, NATS_PER_NODE = 10, 3
# A trap is reported only if it could move a posterior by this many sds, the limit for too short a run.
LEAST_SHIFT = 0.1


def _with_groups(sampler: Sweeper, twins: Twins) -> list[Moves]:
    """The sampler's moves, with groups for those dyads that keep the twins apart and have none yet."""

    def of_transition(place: int, moves: Moves) -> Moves:
        cells = sampler.cells[place]
        is_grouped = np.zeros_like(cells.support)
        for group in moves.groups:
            is_grouped[*group] = True
        is_left = ~is_grouped[cells.tails, cells.heads][: cells.num_free]
        return moves._replace(groups=(*moves.groups, *groups_for(sampler, twins, place, is_left)))

    return [of_transition(*own) for own in enumerate(sampler.moves or [Moves()] * len(sampler.cells))]


def followed_twins(
    sampler: Simulator,
    draws: Coef,
    rng: np.random.Generator,
    longest: float = math.inf,
    count: int = NUM_PROBES,
) -> Twins:
    """Twins that have met, or stalled, or run for `longest` sweeps."""
    twins = Twins.of(sampler, draws, rng, count)
    while not (twins.have_met() or twins.are_stalled(SLOWEST) or twins.length >= longest):
        twins = twins.doubled(rng)
    return twins


def _freed(sampler: Sweeper, moves: Sequence[Moves], draws: Coef, rng: np.random.Generator) -> Twins:
    """Switch and regrow nodes and groups, and let the groups jump too if that helps."""
    switching = followed_twins(sampler.with_moves(moves, sampler.period), draws, rng, TRIAL)
    if switching.have_met() or moves[0].jumps:
        return switching
    with_jumps = sampler.with_moves([own._replace(jumps=True) for own in moves], sampler.period)
    jumping = followed_twins(with_jumps, draws, rng, switching.length)
    return jumping if jumping.excess <= (1 - LEAST_FREED) * switching.excess else switching


def choose_moves(sampler: Simulator, draws: Coef, rng: np.random.Generator, is_quick: bool = False) -> Twins:
    """Twins whose `sampler` has the moves that it needs at these coefficients, if it needs any.

    A quick look shows only the traps that hold many dyads. A walk has no such moves, so one that is trapped
    gives way to sweeps.
    """
    if not isinstance(sampler, Sweeper):
        twins = followed_twins(sampler, draws, rng, count=WALKING_TWINS)
        if not (twins.are_stalled(SLOWEST) and can_be_swept(sampler.cut)):
            return twins
        sampler = as_sweeper(sampler)
        sampler.meter.fallbacks.add("the walk was trapped, and gave way to sweeps")
    sampler = as_sweeper(paced(sampler, draws, rng))
    twins = followed_twins(sampler, draws, rng, QUICK_LOOK if is_quick else math.inf)
    if not twins.are_stalled(SLOWEST):
        return twins
    if not sampler.moves:
        twins = _freed(sampler, _with_groups(sampler, twins), draws, rng)
        sampler = as_sweeper(twins.sampler)
    while not (is_quick or twins.have_met() or twins.have_met(matters := that_matter(twins))):
        if twins.length >= PATIENCE and twins.are_stalled(SLOWEST):
            # What is left has no shape that is known, so the very dyads in which twins differ become groups.
            left = (left_apart(sampler, twins, place, own) for place, own in enumerate(matters))
            both = zip(_with_groups(sampler, twins), left, strict=True)
            return _freed(
                sampler, [own._replace(groups=(*new, *own.groups)) for own, new in both], draws, rng
            )
        twins = twins.doubled(rng)
    return twins


def with_every_move(twins: Twins, rng: np.random.Generator) -> Twins:
    """For a sampler whose twins meet, though slowly, or in all but the few pairs that may stay apart."""
    sampler, draws = as_sweeper(twins.sampler), twins.near.coef
    early = Twins.of(sampler, draws, rng, len(draws)).doubled(rng)
    moves = [own._replace(jumps=True) for own in _with_groups(sampler, early)]
    return followed_twins(sampler.with_moves(moves, sampler.period), draws, rng, TRIAL)


def are_slow(twins: Twins) -> bool:
    """Whether they did not meet within the length of a trial."""
    return twins.length > TRIAL or not twins.have_met()


def entropies(sampler: Sweeper, run: Run, place: int) -> Float[np.ndarray, " chain"]:
    """The sum over free dyads of each one's entropy, given the rest."""
    cells = sampler.cells[place]
    gains = sampler.gains(run, place, cells.tails[: cells.num_free], cells.heads[: cells.num_free])
    own = gains[..., sampler.recipe.states].astype(float)
    log_chances = own - logsumexp(own)[..., None]
    is_free = sampler.cut.transitions[place].free[:, cells.tails, cells.heads][: len(own), : cells.num_free]
    return -((np.exp(log_chances) * log_chances).sum(2) * is_free).sum(1)


def phase_weights(sampler: Sweeper, run: Run) -> Float[np.ndarray, "transition chain"]:
    """The log weight of each chain's phase: that of its network plus the entropy, as in a mean field."""
    return sampler.log_weights(run) + [entropies(sampler, run, place) for place in range(len(sampler.cells))]


def _num_nodes(dyads: Group) -> int:
    """How many nodes it takes to hold an end of each dyad, when they are chosen greedily."""
    count = 0
    while dyads.size:
        count, dyads = count + 1, dyads[:, (dyads != np.bincount(dyads.ravel()).argmax()).all(0)]
    return count


def that_matter(twins: Twins, to_a_posterior: bool = False) -> Pairs:
    """All pairs but those whose far twin is stuck in a phase of no weight.

    Where the twins' coefficients are draws of a posterior, a phase must also be able to move that. It does so
    by its chance, times the sd of its log weight over the draws.
    """
    matters = np.ones(twins.excesses.shape, bool)
    if not isinstance(sampler := twins.sampler, Sweeper):
        return matters
    leads = phase_weights(sampler, twins.near) - phase_weights(sampler, twins.far)
    by_transition = zip(sampler.cells, leads, sampler.by_transition(twins.near.coef), strict=True)
    for place, (cells, nats, coef) in enumerate(by_transition):
        kept = (twins.kept_by(place, pair, cells.num_free) for pair in range(len(nats)))
        nodes = np.array([_num_nodes(as_group(cells, own)) for own in kept])
        matters[place] = nats < LEAST_NATS + NATS_PER_NODE * nodes
        if to_a_posterior:
            gaps = twins.far.differences[place, -1] - twins.near.differences[place, -1]
            chances = np.exp(-np.logaddexp(0, nats / np.maximum(nodes, 1)))
            matters[place] &= chances * (coef @ gaps.T).std(0) > LEAST_SHIFT
    return matters


def is_trapped(twins: Twins, rng: np.random.Generator, num_sweeps: int) -> bool:
    """Whether a posterior from runs of so many sweeps, with the twins' moves, depends on where they began."""
    memory = max(num_sweeps, PATIENCE)
    while not (twins.have_met() or twins.have_met(that_matter(twins, to_a_posterior=True))):
        if twins.length >= 2 * memory and twins.are_stalled(memory):
            return True
        twins = twins.doubled(rng)
    return False
