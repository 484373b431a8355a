"""Moves of many dyads at once, laid out as a table of steps. `tours.py` takes the steps.

A *switch* offers a node, or a group of dyads, its mirror image. In a balanced network that takes a node to
the other camp, where one sign at a time it would have to pass through networks too unlikely ever to be drawn.

A *regrowth* empties those dyads and draws them again one by one, each given those before it. That
frees a node which is half in each camp, and reaches roles that are no mirror image, such as the enemy of all.
It is configurational-bias Monte Carlo (Siepmann and Frenkel 1992).

A *jump* puts a group of dyads all in one state, lets them settle, and offers what they settle into. The way
back is weighed by doing the same from another state. So it finds a group's phases without being told them
(Tjelmeland and Hegstad 2001; Jain and Neal 2004). `groups.py` finds the groups.

The short route is taken in nearly every sweep. It switches each directed dyad together with its reverse, as
reciprocity holds those two in place. In a frozen network it instead repeats the few moves that can happen,
which `focus.py` finds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from b2l_jax.network import Tour
from b2l_jax.runtime.sizes import padded
from b2l_jax.samplers.layout import Cells, Shape

# What a step does to its cell. A move visits all its cells with one action after another. Its last visit
# restores them in the chains that refuse it, and the first step of that visit decides which those are.
MIRROR, FILL_BACK, RETRACE, FILL, SETTLE, PROPOSE, CLEAR, GROW, BARKER, METROPOLIS, RESTORE = range(11)
SWITCH, REGROWTH = (MIRROR, RESTORE), (CLEAR, GROW, RESTORE)
# After one sweep from an extreme a group is still on its way. After two, the next is close to a draw.
JUMP = (FILL_BACK, SETTLE, SETTLE, RETRACE, FILL, SETTLE, SETTLE, PROPOSE, RESTORE)

# The route that each sweep takes, in turn. The long ones cost several sweeps.
SWITCHING, SHORT, REGROWING, JUMPING = range(4)
TURNS = tuple(
    turn for long in (SWITCHING, REGROWING, SWITCHING, SHORT) for turn in (long, JUMPING, SHORT, SHORT)
)
# The short route's steps, as a share of a sweep's.
SHORT_SWEEPS = 0.5
# There is room for each cell in so many groups: one for each of its ends, and one for its block.
GROUPS_OF_A_CELL = 3

Move = Int[np.ndarray, " cell"]
Steps = Int[np.ndarray, "3 step"]  # cells, actions, and how many steps of its move come before each
Group = Int[np.ndarray, "2 dyad"]  # tails and heads, which unlike cells are the same in any layout


class Moves(NamedTuple):
    """What one transition's sweeps do, beyond switching and regrowing every node."""

    groups: tuple[Group, ...] = ()
    jumps: bool = False  # whether the groups jump, besides switching and regrowing
    short: Steps | None = None  # in place of the pairs' switches


def of_nodes(cells: Cells) -> list[Move]:
    """Each node's cells, those with most partners first, as they best guide the growth of the rest.

    A node with one free cell is left out, as a sweep switches it already.
    """
    ends = np.r_[cells.tails[: cells.num_free], cells.heads[: cells.num_free]]
    by_node = np.split(np.argsort(ends) % max(cells.num_free, 1), np.bincount(ends).cumsum())
    return [np.sort(move)[::-1] for move in by_node if len(move) > 1]


def _of_pairs(cells: Cells) -> list[Move]:
    """Each free cell with its reverse, if that is another one and free too."""
    own = np.arange(cells.num_free)
    reverse = cells.matrix(len(cells.support), cells.num_free)[cells.heads[own], cells.tails[own]]
    return list(np.c_[own, reverse][reverse < own])


def _steps(moves: Sequence[Move], visits: Sequence[int], rule: int) -> Steps:
    """Cells are cleared in the reverse of the order in which they grow, to retrace the old ones' growth."""

    def of_move(move: Move) -> Steps:
        cells = np.concatenate([move[::-1] if action == CLEAR else move for action in visits])
        actions = np.repeat(visits, len(move))
        actions[-len(move)] = rule
        return np.stack([cells, actions, np.arange(len(cells))])

    return np.hstack([np.zeros((3, 0), int), *map(of_move, moves)])


def switches(moves: Sequence[Move]) -> Steps:
    """By Barker's rule, as by that of Metropolis an even switch would be made every time."""
    return _steps(moves, SWITCH, BARKER)


def regrowths(moves: Sequence[Move]) -> Steps:
    return _steps(moves, REGROWTH, BARKER)


def _of_groups(cells: Cells, groups: Sequence[Group]) -> list[Move]:
    """Each group's cells that are free in this layout, as far as the table has room."""
    cell_of = cells.matrix(len(cells.support), cells.num_free)
    moves = [
        np.sort(own[own < cells.num_free].astype(int))[::-1] for own in (cell_of[*group] for group in groups)
    ]
    has_room = np.cumsum(list(map(len, moves))) <= GROUPS_OF_A_CELL * cells.num_free
    return [move for move, fits in zip(moves, has_room, strict=True) if fits and len(move) > 1]


def _is_of_one_node(cells: Cells, move: Move) -> bool:
    return bool(np.bincount(np.r_[cells.tails[move], cells.heads[move]]).max() == len(move))


def most_short_steps(shape: Shape) -> int:
    return int(SHORT_SWEEPS * shape.free)


def tour_of(cells: Cells, shape: Shape, moves: Moves) -> Tour:
    """The jumping and the switching route both hold the short one, which lies between them."""
    groups = _of_groups(cells, moves.groups)
    # The few groups of several nodes are seldom accepted, and so are offered as often as jumps are.
    wide = [group for group in groups if not _is_of_one_node(cells, group)]
    narrow = of_nodes(cells) + [group for group in groups if _is_of_one_node(cells, group)]
    narrow = list({move.tobytes(): move for move in narrow}.values())  # A group may be a whole node.
    often = np.hstack([_steps(groups * moves.jumps, JUMP, METROPOLIS), switches(wide), regrowths(wide)])
    parts = (
        often,
        switches(_of_pairs(cells)) if moves.short is None else moves.short,
        switches(narrow),
        regrowths(narrow),
    )
    jumping, short, switching, regrowing, end = np.cumsum([0, *(part.shape[1] for part in parts)])
    starts, ends = np.array(
        [[short, short, regrowing, jumping], [regrowing, switching, end, switching]], np.int32
    )
    steps, actions, before = np.hstack(parts)
    # The two states from which a jump sets out follow from one random number, that of its first step.
    draws = np.arange(end) - before * np.isin(actions, (FILL_BACK, FILL))
    # The size is the most that this shape can need, so that new moves need no new compilation.
    size = 2 * len(SWITCH + REGROWTH) + GROUPS_OF_A_CELL * len(SWITCH + REGROWTH + JUMP) + len(SWITCH)
    table = padded(np.array([steps, actions, draws], np.uint32), 3, size * shape.free)
    return Tour(table[0], table[1], table[2], starts, ends - starts, np.float32(0))


def extra_steps(tour: Tour, moves: Moves) -> int:
    """What the routes add to an average sweep. A frozen network's short one takes the place of sweeps."""
    focused = 0 if moves.short is None else moves.short.shape[1]
    return int(
        (np.asarray(tour.lengths) - focused * (np.arange(len(tour.lengths)) != REGROWING))[list(TURNS)].mean()
    )


def as_trial(tour: Tour, route: int, bonus: float) -> Tour:
    """With this route at every turn, and a bonus for its moves."""
    starts, lengths = (np.full_like(each, np.asarray(each)[route]) for each in (tour.starts, tour.lengths))
    return tour._replace(starts=starts, lengths=lengths, bonus=np.float32(bonus))
