"""Whether sweeps need to switch whole nodes.

A node that is a friend to all of a group may be likelier as an enemy to all of it, and yet most unlikely
as both. Sweeps of single dyads then never take it across, and all chains agree on a wrong answer. The move
that does so makes a sweep and its compilation up to twice as dear, so it is used where it may be needed.
"""

from collections.abc import Sequence
from math import lgamma
from typing import TypeGuard

import numpy as np
from jaxtyping import Bool, Float, Int

from b2l_jax.runtime.sizes import round_up
from b2l_jax.sampling.dense.sampler import Sampler
from b2l_jax.sampling.simulator import Run, Simulator

# A switch is within reach if it costs under so many nats, which makes it happen in one offer of twenty.
REACH = 3
# It is barred if the networks half way are, all together, this many nats less likely than either end. The
# chains of a fit cross a lower barrier now and then, which their checks see.
BARRIER = 10
# Looking at every node costs the fourth power of their number. Past this one, it costs more than the move.
MAX_PROBED_NODES = 100
# Enough sweeps for a network that was no draw from the model to settle nearby.
SETTLING_SWEEPS = 8

Networks = Int[np.ndarray, "chain node node"]
Masks = Bool[np.ndarray, "chain node node"]


def _lacks_switches(sampler: Simulator) -> TypeGuard[Sampler]:
    if not isinstance(sampler, Sampler) or sampler.is_touring or sampler.cut.layer not in ("sign", "joint"):
        return False
    return sampler.num_free > 0 and sampler.sees_triads


def _switchable(free: Masks, directed: bool) -> Int[np.ndarray, " node"]:
    """The nodes with two free ties or more in some chain. A sweep switches any other by itself."""
    return np.flatnonzero((free.sum(2) + directed * free.sum(1)).max(0) > 1)


def _ties_of(
    nodes: Int[np.ndarray, " node"], free: Masks, directed: bool, rng: np.random.Generator
) -> tuple[Masks, Masks]:
    """In each of the first chains, the free ties of its node; and a random half of them."""
    chains = np.arange(len(nodes))
    ties = np.hstack([free[chains, nodes], free[chains, :, nodes] & directed])
    ranks = np.where(ties, rng.random(ties.shape), np.inf).argsort(1).argsort(1)

    def as_masks(chosen: Bool[np.ndarray, "chain 2*node"]) -> Masks:
        (sent, received), masks = np.split(chosen, 2, axis=1), np.zeros_like(free)
        masks[chains, nodes], masks[chains, :, nodes] = sent, received if directed else sent
        return masks

    return as_masks(ties), as_masks(ties & (ranks % 2 == 0))


def _log_weights(run: Run) -> Float[np.ndarray, "transition chain"]:
    return (run.differences[:, -1] * run.coef).sum(2) + run.offsets[:, -1]


def _is_barred(sampler: Sampler, run: Run, rng: np.random.Generator) -> bool:
    """Whether a barrier stands before some node's switch that is within reach, where the chains ended."""
    cut = sampler.cut
    ended = [sampler.networks_of(run, place) for place in range(len(cut.transitions))]
    free = [each.free & (own != 0) for each, own in zip(cut.transitions, ended, strict=True)]
    nodes = [_switchable(own, cut.directed) for own in free]
    if not (most := max(map(len, nodes))):
        return False
    # Each node is switched in a copy of one chain, counted round.
    chains = np.arange(round_up(most, sampler.width)) % sampler.width
    wholes, halves = zip(
        *(_ties_of(own, ties[chains], cut.directed, rng) for own, ties in zip(nodes, free, strict=True)),
        strict=True,
    )

    def switched(masks: Sequence[Masks]) -> np.ndarray:
        signs = [np.where(mask, -own[chains], own[chains]) for mask, own in zip(masks, ended, strict=True)]
        return _log_weights(sampler.measured(run.coef[chains], signs))

    counts = np.stack([own.sum((1, 2)) for own in wholes]) / (1 if cut.directed else 2)
    log_ways = np.vectorize(lgamma)(counts + 1) - 2 * np.vectorize(lgamma)(counts / 2 + 1)
    before, half_way = _log_weights(run)[:, chains], switched(halves) + log_ways
    if not (is_steep := before - half_way > BARRIER).any():
        return False
    after = switched(wholes)
    return bool((is_steep & (after > before - REACH) & (after - half_way > BARRIER)).any())


def tour_unprobed(sampler: Simulator) -> bool:
    """Switch nodes where a search would cost too much, or could miss: a tapered model is near degenerate."""
    if not _lacks_switches(sampler):
        return False
    if sampler.shape.nodes <= MAX_PROBED_NODES and not sampler.design.taper:
        return False
    sampler.start_touring()
    return True


def choose_moves(
    sampler: Simulator, coef: Float[np.ndarray, "row term"], rng: np.random.Generator, num_sweeps: int = 0
) -> bool:
    """Have the sampler switch nodes if a barrier stands so many sweeps from the data. True if that is new."""
    if tour_unprobed(sampler):
        return True
    if not _lacks_switches(sampler):
        return False
    run = sampler.run(coef[np.arange(sampler.width) % len(coef)], rng, thin=num_sweeps)
    if is_new := _is_barred(sampler, run, rng):
        sampler.start_touring()
    return is_new
