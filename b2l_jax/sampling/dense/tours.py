"""The moves that a sweep of signs lacks, as a table of steps. Each move mirrors the signs of some cells.

A whole tour offers every node the mirror image of all its free signs. In a balanced group that takes it to
the other camp, where one sign at a time it would have to pass through networks too unlikely ever to be drawn.

A short tour goes over the soft cells many times. In a strongly balanced network nearly all signs never
change, and the few that do may need a hundred sweeps to settle among themselves.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from b2l_jax.network import Tour
from b2l_jax.runtime.sizes import padded
from b2l_jax.sampling.dense.layout import Cells, Shape

# The most steps, in sweeps. A move takes two for each of its cells, and a cell has two ends.
NODE_SWEEPS, SOFT_SWEEPS = 4, 1
# The rounds over the soft cells. With fewer a sweep does as well, and more would add nothing.
LEAST_ROUNDS, MOST_ROUNDS = 3, 30
# A node with more free cells costs too much to be switched in every round.
SMALL_NODE = 12

Move = Int[np.ndarray, " cell"]


def _of_nodes(cells: Cells) -> list[Move]:
    """A node with one free cell is left out, as a sweep switches it already."""
    ends = np.r_[cells.tails[: cells.num_free], cells.heads[: cells.num_free]]
    by_node = np.split(np.argsort(ends) % max(cells.num_free, 1), np.bincount(ends).cumsum())
    return [move for move in by_node if len(move) > 1]


def _num_steps(moves: Sequence[Move]) -> int:
    return 2 * sum(map(len, moves))


def _short_tour(nodes: list[Move], minority: Float[np.ndarray, " free"]) -> list[Move]:
    """Large nodes that some chain has switched, once; then rounds over the rest that chains differ on."""
    switched = [move for move in nodes if np.median(minority[move]) > 0]
    large, soft = [move for move in switched if len(move) > SMALL_NODE], minority > 0
    for move in large:  # Their cells are soft only together.
        soft[move] &= minority[move] > 2 * np.median(minority[move])
    one_round = [*np.flatnonzero(soft)[:, None], *(move for move in switched if len(move) <= SMALL_NODE)]
    rounds = (SOFT_SWEEPS * len(minority) - _num_steps(large)) // max(_num_steps(one_round), 1)
    return large + one_round * min(rounds, MOST_ROUNDS) if rounds >= LEAST_ROUNDS else []


def tour_of(cells: Cells, shape: Shape, minority: Float[np.ndarray, " free"] | None = None) -> Tour:
    """`minority` is the share of some chains that hold each cell's rarer sign."""
    nodes = _of_nodes(cells)
    short = [] if minority is None else _short_tour(nodes, minority)
    moves, size = short + nodes, (NODE_SWEEPS + SOFT_SWEEPS) * shape.free
    sizes = np.array(list(map(len, moves)), int)
    stops = 2 * sizes.cumsum()
    return Tour(
        cells=padded(np.array([cell for move in moves for cell in np.tile(move, 2)], np.uint32), size),
        moves=padded(np.arange(len(moves), dtype=np.uint32).repeat(2 * sizes), size),
        decides=np.isin(np.arange(size), stops - sizes - 1),
        ends=np.isin(np.arange(size), stops - 1),
        lengths=np.array([_num_steps(moves), _num_steps(short)], np.int32),
    )
