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


def _ties_of(
    nodes: Int[np.ndarray, " chain"], free: Masks, directed: bool, rng: np.random.Generator
) -> Masks:
    """Two masks for each chain, stacked: the free ties of its node, and a random half of them."""
    chains = np.flatnonzero(nodes < free.shape[1])
    own = nodes[chains]
    ties = np.hstack([free[chains, own], free[chains, :, own] & directed])
    ranks = np.where(ties, rng.random(ties.shape), np.inf).argsort(1).argsort(1)
    sent, received = np.split(np.stack([ties, ties & (ranks % 2 == 0)], axis=1), 2, axis=2)
    masks = np.zeros((len(free), 2, *free.shape[1:]), bool)
    masks[chains, :, own], masks[chains, :, :, own] = sent, received if directed else sent
    return masks.swapaxes(0, 1)


def barriers(sampler: Sampler, run: Run, rng: np.random.Generator) -> Float[np.ndarray, " switch"]:
    """The height in nats before each node's switch that is within reach, where one of the chains ended."""
    coef, cut = run.coef[: sampler.width], sampler.cut
    networks = [sampler.networks_of(run, place)[: len(coef)] for place in range(len(cut.transitions))]
    free = [each.free & (own != 0) for each, own in zip(cut.transitions, networks, strict=True)]
    # Node k is switched in chain k, counted round. For each transition: the whole switches, and the halves.
    groups = [
        [_ties_of(first + np.arange(len(coef)), own, cut.directed, rng) for own in free]
        for first in range(0, max(own.shape[1] for own in networks), len(coef))
    ]
    wholes, halves = zip(*(np.hstack(own) for own in zip(*groups, strict=True)), strict=True)

    def log_weights(own: Run) -> Float[np.ndarray, "transition chain"]:
        return (own.differences[:, -1] * own.coef).sum(2) + own.offsets[:, -1]

    def switched(masks: Sequence[Masks]) -> Run:
        chains = np.arange(len(masks[0])) % len(coef)
        signs = [np.where(mask, -own[chains], own[chains]) for mask, own in zip(masks, networks, strict=True)]
        return sampler.measured(coef[chains], signs)

    counts = np.stack([own.sum((1, 2)) for own in wholes]) / (1 if cut.directed else 2)
    before = np.tile(log_weights(run)[:, : len(coef)], len(groups))
    after = log_weights(switched(wholes))
    # A node without free ties has nothing to switch, and nor has a chain past the last node.
    if not (is_near := (after > before - REACH) & (counts > 0)).any():
        return np.zeros(0)
    log_ways = [lgamma(count + 1) - 2 * lgamma(count / 2 + 1) for count in counts[is_near].tolist()]
    return (np.minimum(before, after) - log_weights(switched(halves)))[is_near] - log_ways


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
    if is_new := bool((barriers(sampler, run, rng) > BARRIER).any()):
        sampler.start_touring()
    return is_new
