"""The moves that a sweep of signs lacks, as a table of steps and the loop that takes them.

A *switch* offers a node the mirror image of all its free signs. In a balanced group that takes it to the
other camp, where one sign at a time it would have to pass through networks too unlikely ever to be drawn.

A *regrowth* empties a node's free dyads and draws them again one by one, each given those before it. That
frees a node which is half in each camp, and reaches roles that are no mirror image, such as the enemy of all.
It is configurational-bias Monte Carlo (Siepmann and Frenkel 1992).

The short route goes over the soft cells many times. In a strongly balanced network nearly all signs never
change, and the few that do may need a hundred sweeps to settle among themselves.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from b2l_jax.network import ANY, NONE, POS, Network, Tour, Words
from b2l_jax.runtime.sizes import padded
from b2l_jax.sampling.dense.layout import Cells, Shape
from b2l_jax.sampling.dense.update import Chains, Excess, Kernel, draw, look, of_state, take, weighed, write

# What a step does to its cell. A move ends with a visit that restores its cells in the chains that refuse
# it, and the first step of that visit decides which those are.
MIRROR, CLEAR, GROW, DECIDE, RESTORE = range(5)
# The route that each sweep takes, in turn. The two long ones cost several sweeps.
SWITCHING, SHORT, REGROWING = range(3)
TURNS = (SWITCHING, *[SHORT] * 3, REGROWING, *[SHORT] * 3, SWITCHING, *[SHORT] * 7)
# The most steps, in sweeps. A cell has two ends; a switch visits it twice, and a regrowth three times.
SWITCH_SWEEPS, REGROWTH_SWEEPS, SOFT_SWEEPS = 4, 6, 1
# What the long routes add to an average sweep.
EXTRA_SWEEPS = (TURNS.count(SWITCHING) * SWITCH_SWEEPS + TURNS.count(REGROWING) * REGROWTH_SWEEPS) / len(
    TURNS
)
# The rounds over the soft cells. With fewer a sweep does as well, and more would add nothing.
LEAST_ROUNDS, MOST_ROUNDS = 3, 30
# A node with more free cells costs too much to be switched in every round.
SMALL_NODE = 12

Move = Int[np.ndarray, " cell"]
Steps = Int[np.ndarray, "2 step"]  # cells and actions


def _of_nodes(cells: Cells) -> list[Move]:
    """Each node's cells, those with most partners first, as they best guide the growth of the rest.

    A node with one free cell is left out, as a sweep switches it already.
    """
    ends = np.r_[cells.tails[: cells.num_free], cells.heads[: cells.num_free]]
    by_node = np.split(np.argsort(ends) % max(cells.num_free, 1), np.bincount(ends).cumsum())
    return [np.sort(move)[::-1] for move in by_node if len(move) > 1]


def _num_steps(moves: Sequence[Move]) -> int:
    return 2 * sum(map(len, moves))


def _short_route(nodes: list[Move], minority: Float[np.ndarray, " free"]) -> list[Move]:
    """Large nodes that some chain has switched, once; then rounds over the rest that chains differ on."""
    switched = [move for move in nodes if np.median(minority[move]) > 0]
    large, soft = [move for move in switched if len(move) > SMALL_NODE], minority > 0
    for move in large:  # Their cells are soft only together.
        soft[move] &= minority[move] > 2 * np.median(minority[move])
    one_round = [*np.flatnonzero(soft)[:, None], *(move for move in switched if len(move) <= SMALL_NODE)]
    rounds = (SOFT_SWEEPS * len(minority) - _num_steps(large)) // max(_num_steps(one_round), 1)
    return large + one_round * min(rounds, MOST_ROUNDS) if rounds >= LEAST_ROUNDS else []


def _steps(moves: Sequence[Move], visits: Sequence[int]) -> Steps:
    """Cells are cleared in the reverse of the order in which they grow, to retrace the old ones' growth."""
    cells = [move[::-1] if action == CLEAR else move for move in moves for action in visits]
    lengths = np.array(list(map(len, cells)), int)
    actions = np.tile(visits, len(moves)).repeat(lengths)
    actions[(lengths.cumsum() - lengths)[len(visits) - 1 :: len(visits)]] = DECIDE
    return np.stack([np.concatenate([np.zeros(0, int), *cells]), actions])


def tour_of(cells: Cells, shape: Shape, minority: Float[np.ndarray, " free"] | None = None) -> Tour:
    """`minority` is the share of some chains that hold each cell's rarer sign."""
    nodes = _of_nodes(cells)
    short = [] if minority is None else _short_route(nodes, minority)
    switches, regrowths = _steps(short + nodes, (MIRROR, RESTORE)), _steps(nodes, (CLEAR, GROW, RESTORE))
    draws = [np.isin(actions, (GROW, DECIDE)).cumsum() for _, actions in (switches, regrowths)]
    size = (SWITCH_SWEEPS + SOFT_SWEEPS + REGROWTH_SWEEPS) * shape.free
    table = padded(np.r_[np.c_[switches, regrowths], [np.concatenate(draws)]], 3, size).astype(np.uint32)
    return Tour(
        cells=table[0],
        actions=table[1],
        draws=table[2],
        starts=np.array([0, 0, switches.shape[1]], np.int32),
        lengths=np.array([switches.shape[1], _num_steps(short), regrowths.shape[1]], np.int32),
    )


def num_draws(network: Network) -> int:
    """A route takes at most one for each node and one for each end of a free cell. They count from 1."""
    return 1 + len(network.real) - network.num_cells + 2 * len(network.free)


def toured(
    kernel: Kernel,
    network: Network,
    tour: Tour,
    chains: Chains,
    excess: Excess,
    number: Int[Array, ""],
    uniform: Float[Array, "draw chain"],
    most_steps: UInt[Array, " route"],
) -> tuple[Words, Excess]:
    """Offer each move of this sweep's route, by Barker's rule."""
    route = jnp.array(TURNS, jnp.int32)[number % len(TURNS)]
    start, length = jnp.uint32(tour.starts[route]), jnp.uint32(tour.lengths[route])
    # A cleared dyad is empty, even where the model's own dyads never are.
    with_empty = kernel.with_every_state
    Carry = tuple[Words, Excess, UInt[Array, "free chain"], Bool[Array, " chain"], Float[Array, " chain"]]

    def step(at: Array, carry: Carry) -> Carry:
        words, excess, before, refuses, log_ratio = carry
        cell, action, place = (take(column, start + at) for column in tour[:3])
        near, index = look(network, words, cell, chains.decays)
        log_odds, excess_at = weighed(with_empty, near, chains, excess)
        old, is_free, chance = (
            near.state("ij"),
            take(network.free, cell) & (at < length),
            take(uniform, place),
        )

        if NONE in kernel.states:
            own_odds, log_total = log_odds, jnp.logaddexp(jnp.logaddexp(*log_odds), 0.0)
        else:
            first, second = (log_odds[state - POS] for state in kernel.states)
            own_odds, log_total = [second - first], jnp.logaddexp(first, second)
        refuses = jnp.where(action == DECIDE, chance >= jax.nn.sigmoid(log_ratio), refuses)
        saved = jnp.where(action <= CLEAR, old, take(before, cell))
        mirrored, grown = jnp.where(old == NONE, old, old ^ ANY), draw(kernel, own_odds, chance)
        offered = jnp.select([action == MIRROR, action == CLEAR], [mirrored, NONE], grown).astype(old.dtype)
        new = jnp.where(action < DECIDE, offered, jnp.where(refuses, saved, old))
        new = lax.optimization_barrier(jnp.where(is_free, new, old))

        # A regrowth's ratio is that of the two products of normalising sums, the Rosenbluth weights.
        switch_gain = of_state(with_empty, log_odds, new) - of_state(with_empty, log_odds, old)
        gain = jnp.select([action == MIRROR, action == CLEAR], [switch_gain, -log_total], log_total)
        log_ratio = jnp.where(action < DECIDE, log_ratio + jnp.where(is_free, gain, 0.0), 0.0)
        before = lax.dynamic_update_index_in_dim(before, saved, cell, 0, allow_negative_indices=False)
        return write(near, index, new), excess_at(new), before, refuses, log_ratio

    states = jnp.zeros_like(chains.words[0][: len(network.free)])
    carry = chains.words, excess, states, jnp.zeros_like(uniform[0], bool), jnp.zeros_like(uniform[0])
    return lax.fori_loop(jnp.uint32(0), most_steps[route], step, carry)[:2]
