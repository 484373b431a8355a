"""Laying a component's networks out as padded tables of one shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from b2l_jax.model.components import Component
from b2l_jax.network import PATH_TYPES, Network, Packing, Path, Star, is_in, leg_names, state_of
from b2l_jax.terms.setting import Transition

Mask = Bool[np.ndarray, "node node"]

# Above this many entries, the table of each dyad's legs costs more memory than it saves time.
MAX_LEG_TABLE = 2**25


class Shape(NamedTuple):
    """The padded sizes. Networks of one shape share a compilation."""

    nodes: int
    cells: int
    free: int
    partners: int
    narrow: int  # the partners of a dyad that has few, if such dyads get a loop of their own

    @classmethod
    def covering(cls, shapes: Sequence["Shape"]) -> "Shape":
        return cls(*(max(sizes) for sizes in zip(*shapes, strict=True)))


@dataclass(frozen=True)
class Cells:
    """The dyads of one transition that get a row, free ones first."""

    tails: Int[np.ndarray, " cell"]
    heads: Int[np.ndarray, " cell"]
    num_free: int
    support: Mask
    partners: Int[np.ndarray, " free"]  # how many each free dyad can have, in rising order

    @classmethod
    def of(cls, component: Component, transition: Transition) -> "Cells":
        size = len(transition.nodes)
        dyads = ~np.eye(size, dtype=bool)
        free = transition.free.any(0)
        support = free | (transition.observed != 0).any(0)
        if any(statistic.reads_every_dyad for statistic in component.design.statistics):
            support = dyads
        support = support | support.T
        if not component.directed:
            dyads = np.triu(dyads)
        first, rest = np.nonzero(free & dyads), np.nonzero(support & ~free & dyads)
        partners = np.zeros(len(first[0]), int)
        if _counts_partners(component):
            partners = _product(support, support)[first].astype(int)
        order = np.argsort(partners, kind="stable")
        tails, heads = (np.r_[first[end][order], rest[end]] for end in (0, 1))
        return cls(tails, heads, len(order), support, partners[order])


def _counts_partners(component: Component) -> bool:
    statistics = component.design.statistics
    return any(isinstance(counter, Path) for statistic in statistics for counter in statistic.counters)


def _round_up(size: int) -> int:
    """The next of a grid of sizes that lie at most a quarter apart."""
    step = max(8, 1 << max(size.bit_length() - 3, 0))
    return max(-(-size // step), 1) * step


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    # Floats, because only they get a fast matrix product. The counts stay exact.
    return left.astype(np.float32) @ right.astype(np.float32)


def shape_of(component: Component, all_cells: Sequence[Cells]) -> Shape:
    needs = np.concatenate([cells.partners for cells in all_cells])
    partners = -(-int(needs.max(initial=8)) // 4) * 4 if _counts_partners(component) else 0
    widths = np.arange(0, max(partners, 1), 8)
    saved = np.array([(partners - width) * (needs <= width).sum() * (width > 0) for width in widths])
    # A second loop takes a second to compile, so it must skip a good share of the rows of a large network.
    worthwhile = saved.max() > max(0.2 * partners * len(needs), 4000 * len(all_cells))
    return Shape(
        -(-max(1, *(len(cells.support) for cells in all_cells)) // 8) * 8,
        _round_up(max(len(cells.tails) for cells in all_cells) + 1),
        _round_up(max(cells.num_free for cells in all_cells)),
        partners,
        int(widths[saved.argmax()]) if worthwhile else 0,
    )


def _count_partners(path: Path, state: Int[np.ndarray, "lane node node"]) -> np.ndarray:
    def leg(arcs: list[str], ties: int, forward: str) -> np.ndarray:
        return reduce(np.logical_and, [is_in(state if arc == forward else state.mT, ties) for arc in arcs])

    first, second = PATH_TYPES[path.type]
    return reduce(np.add, [_product(leg(first, a, "am"), leg(second, b, "mb")) for a, b in path.orders])


def _count_ties(star: Star, state: Int[np.ndarray, "lane node node"], directed: bool) -> np.ndarray:
    tied = is_in(state, star.ties)
    return star.sent * tied.sum(2) + star.received * tied.sum(1) if directed else tied.sum(2)


def _leg_table(cells: Cells, cell_of: np.ndarray, shape: Shape, directed: bool) -> np.ndarray:
    names = leg_names(directed)
    legs = np.full((len(names), shape.free, shape.partners), shape.cells - 1, np.uint32)
    for start in range(0, cells.num_free, 4096):
        part = slice(start, min(start + 4096, cells.num_free))
        common = cells.support[cells.tails[part]] & cells.support[cells.heads[part]]
        cell, third = np.nonzero(common)
        place = np.arange(len(cell)) - np.searchsorted(cell, cell)
        node = {"i": cells.tails[part][cell], "j": cells.heads[part][cell], "k": third}
        for table, name in zip(legs, names, strict=True):
            table[start + cell, place] = cell_of[node[name[0]], node[name[1]]]
    return legs


def lay_out(component: Component, transition: Transition, cells: Cells, shape: Shape) -> Network:
    design, directed = component.design, component.directed
    tails, heads, size = cells.tails, cells.heads, len(transition.nodes)
    state = state_of(transition.observed)
    num_lanes, used, empty = len(state), len(tails), shape.cells - 1

    counters = tuple(
        dict.fromkeys(counter for statistic in design.statistics for counter in statistic.counters)
    )
    most = shape.nodes * (1 + directed) - 1
    packing = Packing(counters, max(component.states).bit_length(), max(most, 1).bit_length())
    words = np.zeros((packing.num_words, shape.cells + shape.nodes, num_lanes), packing.dtype)
    words[0, :used] = state[:, tails, heads].T
    for counter, (word, shift) in packing.places.items():
        if isinstance(counter, Path):
            rows, count = slice(used), _count_partners(counter, state)[:, tails, heads]
        else:
            rows, count = slice(shape.cells, shape.cells + size), _count_ties(counter, state, directed)
        words[word, rows] |= count.T.astype(packing.dtype) << shift

    real = np.zeros(shape.cells + shape.nodes, bool)
    real[:used] = real[shape.cells : shape.cells + size] = True
    covariates = np.zeros((len(design.covariates), shape.cells, num_lanes), np.float32)
    for table, covariate in zip(covariates, design.covariates, strict=True):
        table[:used] = np.atleast_2d(covariate(transition, tails, heads)).T
    free = np.zeros((shape.free, num_lanes), bool)
    free[: cells.num_free] = transition.free[:, tails[: cells.num_free], heads[: cells.num_free]].T

    # A user's term sees the whole matrix, where a padded node would pass for an isolate.
    cell_of = np.full((size if design.has_custom else shape.nodes,) * 2, empty, np.uint32)
    cell_of[heads, tails] = np.arange(used)
    cell_of[tails, heads] = np.arange(used)
    ends = np.tile(np.array([empty, shape.cells, shape.cells, empty], np.uint32), (shape.cells, 1))
    ends[:used] = np.c_[np.arange(used), shape.cells + tails, shape.cells + heads, cell_of[heads, tails]]

    tabled = 0 < shape.partners * shape.free * len(leg_names(directed)) <= MAX_LEG_TABLE
    narrow = shape.narrow * tabled
    return Network(
        words=tuple(words),
        real=real,
        covariates=covariates,
        free=free,
        ends=ends[:, : 3 + directed],
        legs=_leg_table(cells, cell_of, shape, directed) if tabled else None,
        cell_of=cell_of if design.has_custom or (shape.partners and not tabled) else None,
        num_narrow=np.int32((cells.partners <= narrow).sum() if narrow else 0),
        narrow=narrow,
        packing=packing,
        directed=directed,
    )
