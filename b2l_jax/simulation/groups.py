"""The groups of dyads that hold each other in place, and that can therefore only move together.

They are measured and not read from the terms: one dyad is changed, and the group is the dyads whose odds
answer. So a user's own term is served like any other.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt

from b2l_jax.network import Network
from b2l_jax.runtime import progress
from b2l_jax.runtime.compiler import compiled
from b2l_jax.runtime.sizes import padded
from b2l_jax.samplers import running
from b2l_jax.samplers.chains import Chains, Recipe
from b2l_jax.samplers.layout import Cells
from b2l_jax.samplers.moves.routes import Group, Move
from b2l_jax.samplers.sweep.rows import Around
from b2l_jax.samplers.sweep.update import put, weighed
from b2l_jax.simulation.focus import SMALL_NODE
from b2l_jax.simulation.simulator import Run
from b2l_jax.simulation.sweeper import Sweeper
from b2l_jax.simulation.twins import Twins

# Dyads have two phases only if the log odds of each, summed over the others, answer by about 4, as in the
# mean-field model of Curie and Weiss. The answer varies from network to network, so less is let through.
LEAST_HOLD = 1.0
# The dyads of 23 nodes. A jump of many more is seldom accepted, and what it would cross between are phases of
# the whole network, which the check of degeneracy weighs.
LARGEST_BLOCK = 256


@running.broadcasting
def _answers(
    recipe: Recipe, network: Network, chains: Chains, cell: UInt[Array, ""], others: UInt[Array, " other"]
) -> Float[Array, " other"]:
    """How far the others' log odds depend on the state of this cell, on average over the chains."""
    penalty = chains.penalty
    before = penalty and penalty.excess(running.measuring(recipe, network, chains.decays)(chains.words))

    def log_odds(state: Array) -> Float[Array, "other state chain"]:
        words, excess, _ = put(
            recipe, network, chains, before, cell, jnp.full_like(chains.words[0][0], state)
        )

        def of_other(other: Array) -> Array:
            return jnp.stack(
                weighed(recipe, Around.of(network, words, other, chains.decays), chains, excess)[0]
            )

        return running.for_each(recipe, of_other, others)

    return jnp.ptp(lax.map(log_odds, jnp.array(recipe.states)), axis=0).max(1).mean(1)


def _held_most(others: Move, answers: Float[np.ndarray, " other"]) -> Move:
    """The dyads that answer most: as many as make their number times the least answer the largest."""
    order = np.argsort(-answers, kind="stable")
    holds = answers[order] * np.arange(1, len(order) + 1)
    return others[order[: holds.argmax() + 1]] if holds.max(initial=0) >= LEAST_HOLD else others[:0]


def _of_ends(sampler: Sweeper, run: Run, place: int, cell: int) -> list[Move]:
    """For each end of a cell, the cell with those dyads of that node that it holds."""
    cells, room = sampler.cells[place], 2 * (1 + sampler.cut.directed) * sampler.shapes[place].nodes
    tails, heads = cells.tails[: cells.num_free], cells.heads[: cells.num_free]
    ends = [
        np.setdiff1d(np.flatnonzero((tails == end) | (heads == end)), cell)
        for end in (tails[cell], heads[cell])
    ]
    others = padded(np.concatenate(ends).astype(np.uint32), room)
    answers = compiled(_answers, sampler.recipe)(
        sampler.networks[place], run.chains[place][0], np.uint32(cell), others
    )
    parts = np.split(np.asarray(answers), np.cumsum(list(map(len, ends))))
    return [np.union1d(held, cell) for held in map(_held_most, ends, parts) if len(held)]


def as_group(cells: Cells, move: Move) -> Group:
    return np.stack([cells.tails[move], cells.heads[move]])


def _connected(cells: Cells, chosen: Move) -> list[list[int]]:
    """The sets of nodes that these cells connect."""
    import networkx as nx  # It is slow to import, and most fits never come here.

    return list(map(list, nx.connected_components(nx.from_edgelist(as_group(cells, chosen).T.tolist()))))


def _distinct(cells: Cells, moves: list[Move]) -> list[Group]:
    return [as_group(cells, move) for move in {move.tobytes(): move for move in moves}.values()]


def _blocks(cells: Cells, is_stuck: Bool[np.ndarray, " free"]) -> list[Move]:
    """The free dyads among each small set of nodes that stuck dyads connect."""
    free = as_group(cells, np.arange(cells.num_free))
    blocks = (
        np.flatnonzero(np.isin(free, own).all(0)) for own in _connected(cells, np.flatnonzero(is_stuck))
    )
    return [block for block in blocks if 1 < len(block) <= LARGEST_BLOCK]


def groups_for(sampler: Sweeper, twins: Twins, place: int, chosen: Bool[np.ndarray, " free"]) -> list[Group]:
    """Groups for those of the chosen cells in which the twins are apart, as measured in the far networks."""
    cells, run, moves = sampler.cells[place], twins.far, list[Move]()
    is_stuck = chosen & twins.stuck(place, cells.num_free)
    is_left = is_stuck | (chosen & twins.differing(place, cells.num_free))
    while is_left.any():
        progress.check_time()
        found = _of_ends(sampler, run, place, cell := int(is_left.argmax()))
        is_left[np.concatenate([[cell], *found])] = False
        moves += found
    return _distinct(cells, [*_blocks(cells, is_stuck), *moves])


def _with_whole_nodes(cells: Cells, move: Move) -> Move:
    """All cells of the large nodes that have most of theirs in the move; or the move, if there are none.

    The few cells that such a node lacks differ from chain to chain, and must settle anew when it moves.
    """
    free = as_group(cells, np.arange(cells.num_free))
    held, every = (np.bincount(own.ravel(), minlength=len(cells.support)) for own in (free[:, move], free))
    nodes = np.flatnonzero((held > every / 2) & (every > SMALL_NODE))
    return np.flatnonzero(np.isin(free, nodes).any(0)) if len(nodes) else move


def left_apart(sampler: Sweeper, twins: Twins, place: int, pairs: Bool[np.ndarray, " pair"]) -> list[Group]:
    """Each connected set of dyads in which one of these pairs of twins stays apart, the smallest first."""
    cells = sampler.cells[place]
    kept = (twins.kept_by(place, pair, cells.num_free) for pair in np.flatnonzero(pairs).tolist())
    moves = (own[np.isin(cells.tails[own], nodes)] for own in kept for nodes in _connected(cells, own))
    return _distinct(cells, sorted((_with_whole_nodes(cells, move) for move in moves), key=len))
