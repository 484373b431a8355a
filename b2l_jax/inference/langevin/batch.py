"""The blocks of many panels in one program: under `vmap` on an accelerator, and in turn on a CPU."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, UInt

from b2l_jax.component.component import Component
from b2l_jax.inference.block import Block, Outcome
from b2l_jax.inference.langevin import pure
from b2l_jax.inference.langevin.result import LangevinInfo
from b2l_jax.inference.langevin.steered import Space, outcome_of
from b2l_jax.inference.surface.draws import Lengths
from b2l_jax.runtime.compiler import compiled
from b2l_jax.runtime.seeds import as_key, generator, raw_keys
from b2l_jax.runtime.sizes import padded
from b2l_jax.simulation.choice import as_sweeper
from b2l_jax.simulation.sweeper import Sweeper

# A batch waits for its slowest member. One that needs more sweeps than these for a step, or between two
# draws, is left to be fitted alone.
MOST_SWEEPS, MOST_EFFORT = 16, 64


def can_be_batched(block: Block) -> bool:
    """Whether it is one dense component, with no missing dyad and with terms that make dyads dependent."""
    (sampler, *others) = block.samplers.values()
    return (
        bool(block.simulated)
        and not others
        and isinstance(sampler, Sweeper)
        and not (block.integrates or block.varies)
    )


def _posteriors(
    lengths: Lengths, seeds: UInt[Array, "member 2"], components: Component, spaces: Space, starts: Array
) -> tuple[Array, LangevinInfo]:
    def one(seed: Array, component: Component, space: Space, start: Array) -> tuple[Array, LangevinInfo]:
        limits = pure.limits_of(component, lengths.num_warmup, lengths.thin, MOST_SWEEPS, MOST_EFFORT)
        return pure.run(
            as_key(seed), component, space, start, limits, lengths.num_chains, lengths.num_samples
        )

    members = seeds, components, spaces, starts
    # A CPU's vector lanes are full with one member's chains, and in turn none waits for another.
    return (
        jax.vmap(one)(*members)
        if components.laid_out.side_by_side
        else lax.map(lambda own: one(*own), members)
    )


def _member(block: Block, seed: int) -> tuple[np.ndarray, Component, Space, np.ndarray]:
    sampler, prior = as_sweeper(block.samplers[block.name]), block.prior
    # A batch keeps any device busy, and then a sweep is far less work than matrix steps are.
    sampler = sampler.without_paces()
    # The most kinds of dyad that this shape can have, so that every batch has one size.
    kinds, table = sampler.shape.free * len(sampler.networks), sampler.pseudo
    differences, log_weights, counts = (padded(each, kinds, *each.shape[1:]) for each in table[:3])
    pseudo = table._replace(differences=differences, log_weights=log_weights, counts=counts).differentiable()
    start = prior.density.unconstrain(prior.inside(block.pseudo_fit.mean[None]))[0]
    key = raw_keys(generator(seed, block.name, "langevin"))
    return key, replace(sampler.component, pseudo=pseudo), Space(prior.density, prior.is_decay), start  # type: ignore[arg-type]


def in_batches(
    blocks: Sequence[Block], seeds: Sequence[int], lengths: Lengths, size: int
) -> dict[Block, Outcome]:
    """The outcomes of the blocks that passed every check. A batch is filled up to `size`, to compile once."""
    groups: dict[Any, list[tuple[Block, Any]]] = defaultdict(list)
    for block, seed in zip(blocks, seeds, strict=True):
        leaves, structure = jax.tree.flatten(member := _member(block, seed))
        groups[structure, *map(np.shape, leaves)].append((block, member))
    outcomes = {}
    for group in groups.values():
        members = [group[at % len(group)][1] for at in range(max(size, len(group)))]
        together = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
        results = jax.device_get(compiled(_posteriors, lengths)(*together))
        for at, (block, _) in enumerate(group):
            draws, info = jax.tree.map(lambda leaf, at=at: leaf[at], results)
            if info.ok:
                outcomes[block] = outcome_of(draws, info)
    return outcomes
