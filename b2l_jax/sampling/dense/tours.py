"""The moves that a sweep of signs lacks, as a table of steps and the loop that takes them.

A *switch* offers a node the mirror image of all its free signs. In a balanced group that takes it to the
other camp, where one sign at a time it would have to pass through networks too unlikely ever to be drawn.

A *regrowth* empties a node's free dyads and draws them again one by one, each given those before it. That
frees a node which is half in each camp, and reaches roles that are no mirror image, such as the enemy of all.
It is configurational-bias Monte Carlo (Siepmann and Frenkel 1992).

The short route repeats the few moves that can happen in a frozen network. `focus.py` finds them.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from b2l_jax.network import ANY, NONE, POS, Network, Tour, Words
from b2l_jax.runtime.kernels import barrier, inner_kernel, take
from b2l_jax.runtime.sizes import padded
from b2l_jax.sampling.dense.layout import Cells, Shape
from b2l_jax.sampling.dense.rows import Around
from b2l_jax.sampling.dense.update import Chains, Excess, Kernel, draw, of_state, weighed

# What a step does to its cell. A move ends with a visit that restores its cells in the chains that refuse
# it, and the first step of that visit decides which those are.
MIRROR, CLEAR, GROW, DECIDE, RESTORE = range(5)
# The route that each sweep takes, in turn. The two long ones cost several sweeps.
SWITCHING, SHORT, REGROWING = range(3)
TURNS = (SWITCHING, *[SHORT] * 3, REGROWING, *[SHORT] * 3, SWITCHING, *[SHORT] * 7)
# The most steps, in sweeps. A cell has two ends; a switch visits it twice, and a regrowth three times.
SWITCH_SWEEPS, REGROWTH_SWEEPS, SHORT_SWEEPS = 4, 6, 0.5
# What the long routes add to an average sweep.
EXTRA_SWEEPS = (TURNS.count(SWITCHING) * SWITCH_SWEEPS + TURNS.count(REGROWING) * REGROWTH_SWEEPS) / len(
    TURNS
)
# Where most sweeps take the short route alone, a run starts at this turn: a rough one then needs no other.
LATE_TURN = 9

Move = Int[np.ndarray, " cell"]
Steps = Int[np.ndarray, "2 step"]  # cells and actions


def of_nodes(cells: Cells) -> list[Move]:
    """Each node's cells, those with most partners first, as they best guide the growth of the rest.

    A node with one free cell is left out, as a sweep switches it already.
    """
    ends = np.r_[cells.tails[: cells.num_free], cells.heads[: cells.num_free]]
    by_node = np.split(np.argsort(ends) % max(cells.num_free, 1), np.bincount(ends).cumsum())
    return [np.sort(move)[::-1] for move in by_node if len(move) > 1]


def _steps(moves: Sequence[Move], visits: Sequence[int]) -> Steps:
    """Cells are cleared in the reverse of the order in which they grow, to retrace the old ones' growth."""
    cells = [move[::-1] if action == CLEAR else move for move in moves for action in visits]
    lengths = np.array(list(map(len, cells)), int)
    actions = np.tile(visits, len(moves)).repeat(lengths)
    actions[(lengths.cumsum() - lengths)[len(visits) - 1 :: len(visits)]] = DECIDE
    return np.stack([np.concatenate([np.zeros(0, int), *cells]), actions])


def switches(moves: Sequence[Move]) -> Steps:
    return _steps(moves, (MIRROR, RESTORE))


def regrowths(moves: Sequence[Move]) -> Steps:
    return _steps(moves, (CLEAR, GROW, RESTORE))


def most_short_steps(shape: Shape) -> int:
    return int(SHORT_SWEEPS * shape.free)


def tour_of(cells: Cells, shape: Shape, short: Steps | None = None) -> Tour:
    """The switching route begins with the short one."""
    nodes, short = of_nodes(cells), switches([]) if short is None else short
    switching, regrowing = np.c_[short, switches(nodes)], regrowths(nodes)
    draws = [np.isin(actions, (GROW, DECIDE)).cumsum() for _, actions in (switching, regrowing)]
    size = (SWITCH_SWEEPS + REGROWTH_SWEEPS) * shape.free + most_short_steps(shape)
    table = padded(np.r_[np.c_[switching, regrowing], [np.concatenate(draws)]], 3, size).astype(np.uint32)
    return Tour(
        cells=table[0],
        actions=table[1],
        draws=table[2],
        starts=np.array([0, 0, switching.shape[1]], np.int32),
        lengths=np.array([route.shape[1] for route in (switching, short, regrowing)], np.int32),
        bonus=np.float32(0),
    )


def as_trial(tour: Tour, route: int, bonus: float) -> Tour:
    """With this route at every turn, and a bonus for its moves."""
    starts, lengths = (np.full_like(each, np.asarray(each)[route]) for each in (tour.starts, tour.lengths))
    return tour._replace(starts=starts, lengths=lengths, bonus=np.float32(bonus))


def turn_of(number: Int[Array, ""], period: Int[Array, ""] | int) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """A sweep's route, and whether it goes on to every cell. The last of each `period` does."""
    is_whole = (number + 1) % period == 0
    turn = number // period + LATE_TURN * (period > 1)
    return jnp.where(is_whole, jnp.array(TURNS, jnp.int32)[turn % len(TURNS)], SHORT), is_whole


def num_draws(network: Network) -> int:
    """A route takes at most one for each node and one for each end of a free cell. They count from 1."""
    return 1 + len(network.real) - network.num_cells + 2 * len(network.free)


class Progress(NamedTuple):
    """How far a move has come."""

    excess: Excess
    first_excess: Excess  # as it was before the move
    log_ratio: Float[Array, " chain"]
    refuses: Bool[Array, " chain"]


class Visit(NamedTuple):
    """One step's cell."""

    around: Around
    action: UInt[Array, ""]
    is_free: Bool[Array, " chain"]
    before: UInt[Array, " chain"]  # its state before the move
    uniform: Float[Array, " chain"]

    @property
    def state(self) -> UInt[Array, " chain"]:
        return self.around.state

    def if_free(self, new: Array) -> UInt[Array, " chain"]:
        return jnp.where(self.is_free, new.astype(self.state.dtype), self.state)


Stepped = tuple[UInt[Array, " chain"], Progress]


def _mirrored(kernel: Kernel, chains: Chains, visit: Visit, so_far: Progress) -> Stepped:
    log_odds, excess_at = weighed(kernel, visit.around, chains, so_far.excess)
    old = visit.state
    new = visit.if_free(jnp.where(old == NONE, old, old ^ ANY))
    gain = of_state(kernel, log_odds, new) - of_state(kernel, log_odds, old)
    return new, so_far._replace(excess=excess_at(new), log_ratio=so_far.log_ratio + gain)


def _regrown(kernel: Kernel, chains: Chains, visit: Visit, so_far: Progress) -> Stepped:
    """The move's ratio is that of two products of normalising sums: the new cells' over the old ones'."""
    # A cleared dyad is empty, even where the model's own dyads never are.
    log_odds, excess_at = weighed(kernel.with_every_state, visit.around, chains, so_far.excess)
    log_total = jnp.logaddexp(*log_odds)
    if NONE in kernel.states:
        log_total = jnp.logaddexp(log_total, 0.0)
    else:
        first, second = (log_odds[state - POS] for state in kernel.states)
        log_odds = [second - first]
    grows = visit.action == GROW
    new = visit.if_free(jnp.where(grows, draw(kernel, log_odds, visit.uniform), NONE))
    gain = jnp.where(visit.is_free, jnp.where(grows, log_total, -log_total), 0.0)
    return new, so_far._replace(excess=excess_at(new), log_ratio=so_far.log_ratio + gain)


def _restored(bonus: Float[Array, ""], visit: Visit, so_far: Progress) -> Stepped:
    """By Barker's rule. It needs no odds, which makes it the cheapest visit."""
    refuses = visit.uniform >= jax.nn.sigmoid(so_far.log_ratio + bonus)
    refuses = jnp.where(visit.action == DECIDE, refuses, so_far.refuses)
    excess = jax.tree.map(partial(jnp.where, refuses), so_far.first_excess, so_far.excess)
    new = visit.if_free(jnp.where(refuses, visit.before, visit.state))
    return new, Progress(excess, excess, jnp.zeros_like(so_far.log_ratio), refuses)


def toured(
    kernel: Kernel,
    network: Network,
    tour: Tour,
    chains: Chains,
    excess: Excess,
    route: Int[Array, ""],
    uniform: Float[Array, "draw chain"],
    most_steps: UInt[Array, " route"],
) -> tuple[Words, Excess]:
    """Offer each move of this sweep's route."""
    start, length = jnp.uint32(tour.starts[route]), jnp.uint32(tour.lengths[route])

    def step(at: Array, carry: tuple[Words, Array, Progress]) -> tuple[Words, Array, Progress]:
        words, saved, so_far = carry
        cell, action, place = (take(column, start + at) for column in tour[:3])
        around = Around.of(network, words, cell, chains.decays)
        before = jnp.where(action <= CLEAR, around.state, take(saved, cell))
        visit = Visit(around, action, take(network.free, cell) & (at < length), before, take(uniform, place))
        ways = [partial(way, kernel, chains, visit) for way in (_mirrored, _regrown)] + [
            partial(_restored, tour.bonus, visit)
        ]
        new, so_far = lax.switch(jnp.int32(action >= CLEAR) + jnp.int32(action >= DECIDE), ways, so_far)
        saved = lax.dynamic_update_index_in_dim(saved, before, cell, 0, allow_negative_indices=False)
        return around.written(barrier(new)), saved, so_far

    begun = Progress(excess, excess, jnp.zeros_like(uniform[0]), jnp.zeros_like(uniform[0], bool))
    carry = chains.words, jnp.zeros_like(chains.words[0][: len(network.free)]), begun
    words, _, ended = inner_kernel(partial(lax.fori_loop, jnp.uint32(0), most_steps[route], step))(carry)
    return words, ended.excess
