"""Laying a component's networks out as padded tables of one shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, UInt

from b2l_jax.model.components import Cut
from b2l_jax.network import Mark, Network, Packing, Path, Rewirings, is_of_nodes, leg_names, state_of
from b2l_jax.runtime.sizes import on_grid, power_of_two, round_up
from b2l_jax.samplers.moves.rewiring import ANY_TWO, rings_for
from b2l_jax.samplers.sweep import spans
from b2l_jax.terms.setting import Transition

Mask = Bool[np.ndarray, "node node"]

# Above this many entries, the table of each dyad's legs costs more memory than it saves time.
MAX_LEG_TABLE = 2**25
# The table is built for so many dyads at a time, which bounds the memory that building it takes.
DYADS_AT_A_TIME = 4096
# Sizes are rounded up to multiples of this, so that similar networks share a compilation.
SIZE_STEP = 8
# Up to so many cells, padding costs a fit less than a compilation does. Sizes are then powers of two.
FEW_CELLS, LEAST_CELLS = 128, 16
# A sweep skips padded cells, which cost only their random numbers and sums. To share a shape, groups may add
# this share to their cells, or so many.
MOST_PADDING, FREE_PADDING = 0.6, 2000


class Shape(NamedTuple):
    """The padded sizes. Networks of one shape share a compilation."""

    nodes: int
    cells: int
    free: int
    partners: int
    is_ragged: bool  # whether the dyads differ so in their partners that it pays to take these in spans

    @classmethod
    def covering(cls, shapes: Sequence["Shape"]) -> "Shape":
        common = cls._make(max(sizes) for sizes in zip(*shapes, strict=True))
        return common._replace(
            is_ragged=any(own.is_ragged or own.partners < common.partners for own in shapes)
        )


@dataclass(frozen=True)
class Cells:
    """The dyads of one transition that get a row, free ones first."""

    tails: Int[np.ndarray, " cell"]
    heads: Int[np.ndarray, " cell"]
    num_free: int
    support: Mask
    partners: Int[np.ndarray, " free"]  # how many each free dyad can have, in rising order

    @classmethod
    def of(cls, component: Cut, transition: Transition, watched: Mask | None = None) -> "Cells":
        """The `watched` dyads are laid out with the free ones, though no sweep changes them."""
        size = len(transition.nodes)
        dyads = ~np.eye(size, dtype=bool)
        free = transition.free.any(0) | (False if watched is None else watched)
        support = free | (transition.observed != 0).any(0)
        if any(statistic.reads_every_dyad for statistic in component.design.statistics):
            support = dyads
        support = support | support.T
        if not component.directed:
            dyads = np.triu(dyads)
        first, rest = np.nonzero(free & dyads), np.nonzero(support & ~free & dyads)
        partners = np.zeros(len(first[0]), int)
        if counts_partners(component):
            partners = (support.astype(np.float32) @ support.astype(np.float32))[first].astype(int)
        order = np.argsort(partners, kind="stable")
        tails, heads = (np.r_[first[end][order], rest[end]] for end in (0, 1))
        return cls(tails, heads, len(order), support, partners[order])

    @classmethod
    def fixed(cls, support: Mask, directed: bool) -> "Cells":
        """Cells for counting statistics, of which none is free."""
        tails, heads = np.nonzero(support if directed else np.triu(support))
        return cls(tails, heads, 0, support, np.zeros(0, int))

    def matrix(self, size: int, empty: int) -> UInt[np.ndarray, "node node"]:
        """Each dyad's cell, or `empty` where it has none."""
        cell_of = np.full((size, size), empty, np.uint32)
        cell_of[self.heads, self.tails] = np.arange(len(self.tails))
        cell_of[self.tails, self.heads] = np.arange(len(self.tails))
        return cell_of

    def spread(self, values: Int[np.ndarray, "*row cell"]) -> Int[np.ndarray, "*row node node"]:
        """The first cells' values as matrices, with 0 elsewhere."""
        tails, heads = self.tails[: values.shape[-1]], self.heads[: values.shape[-1]]
        matrices = np.zeros((*values.shape[:-1], *self.support.shape), values.dtype)
        matrices[..., heads, tails] = values
        matrices[..., tails, heads] = values
        return matrices


def counts_partners(component: Cut) -> bool:
    statistics = component.design.statistics
    return any(isinstance(counter, Path) for statistic in statistics for counter in statistic.counters)


def shape_of(component: Cut, all_cells: Sequence[Cells]) -> Shape:
    needs = np.concatenate([cells.partners for cells in all_cells])
    partners = round_up(int(needs.max(initial=SIZE_STEP)), spans.SPAN) if counts_partners(component) else 0
    num_cells = on_grid(max(len(cells.tails) for cells in all_cells) + 1)
    num_free = on_grid(max(cells.num_free for cells in all_cells))
    if num_cells <= FEW_CELLS:
        num_cells = num_free = max(LEAST_CELLS, power_of_two(num_cells))
    return Shape(
        nodes=round_up(max(len(cells.support) for cells in all_cells), SIZE_STEP),
        cells=num_cells,
        free=num_free,
        partners=partners,
        is_ragged=spans.is_ragged(needs, partners),
    )


def shapes_by_size(component: Cut, all_cells: Sequence[Cells], given: Shape | None) -> list[Shape]:
    """Each transition's. Groups share one with those of up to twice their nodes, so none pays for a giant.

    Where it adds little padding, the smaller groups take the shape of the larger ones, which saves programs.
    A `given` shape is there to share a compilation, so the largest transitions take it, with its spans.
    """
    sizes = np.array([power_of_two(max(len(cells.support), SIZE_STEP)) for cells in all_cells])
    sizes *= bool(component.transitions[0].panel._timeline.groups)
    shapes = {
        size: shape_of(component, list(compress(all_cells, sizes == size))) for size in np.unique(sizes)
    }
    spare = max(MOST_PADDING * sum(shapes[size].cells for size in sizes), FREE_PADDING)
    larger, *others = sorted(shapes, reverse=True)
    for size in others:
        common = Shape.covering([shapes[larger], shapes[size]])
        if (added := (common.cells - shapes[size].cells) * np.count_nonzero(sizes == size)) <= spare:
            sizes[sizes == size], shapes[larger], spare = larger, common, spare - added
        else:
            larger = size
    if given:
        shapes[sizes.max()] = Shape.covering([shapes[sizes.max()], given])._replace(is_ragged=given.is_ragged)
    return [shapes[size] for size in sizes]


def complete_shape(component: Cut, num_nodes: int) -> Shape:
    """One that holds any network of so many nodes."""
    dyads = ~np.eye(num_nodes, dtype=bool)
    tails, heads = np.nonzero(dyads if component.directed else np.triu(dyads))
    cells = Cells(tails, heads, len(tails), dyads, np.full(len(tails), num_nodes))
    return shape_of(component, [cells])._replace(is_ragged=True)


def leg_type(num_cells: int) -> np.dtype:
    """The legs are most of a layout's memory."""
    return np.promote_types(np.min_scalar_type(num_cells), np.uint16)


def _leg_table(cells: Cells, cell_of: np.ndarray, shape: Shape, directed: bool) -> np.ndarray:
    names = leg_names(directed)
    legs = np.full((len(names), shape.free, shape.partners), shape.cells - 1, leg_type(shape.cells))
    for start in range(0, cells.num_free, DYADS_AT_A_TIME):
        part = slice(start, min(start + DYADS_AT_A_TIME, cells.num_free))
        common = cells.support[cells.tails[part]] & cells.support[cells.heads[part]]
        cell, third = np.nonzero(common)
        counts = common.sum(1)
        place = np.arange(len(cell)) - (counts.cumsum() - counts)[cell]
        node = {"i": cells.tails[part][cell], "j": cells.heads[part][cell], "k": third}
        for table, name in zip(legs, names, strict=True):
            table[start + cell, place] = cell_of[node[name[0]], node[name[1]]]
    return legs


def words_of(
    component: Cut,
    transition: Transition,
    signs: Int[np.ndarray, "lane node node"],
    cells: Cells,
    shape: Shape,
) -> UInt[np.ndarray, "word row lane"]:
    packing, state, used = packing_of(component, shape.nodes), state_of(signs), len(cells.tails)
    words = np.zeros((packing.num_words, shape.cells + shape.nodes, len(state)), packing.dtype)
    words[0, :used] = state[:, cells.tails, cells.heads].T
    nodes = np.arange(len(transition.nodes))

    def marked(mark: Mark) -> Bool[np.ndarray, "lane row"]:
        ends = (nodes, nodes) if mark.of_nodes else (cells.tails, cells.heads)
        return np.atleast_2d(component.design.covariates[mark.slot](transition, *ends)) != 0

    def seen(within: Mark | None) -> np.ndarray:
        if within is None:
            return state
        return state * np.pad(marked(within), ((0, 0), (0, 1)))[:, cells.matrix(len(nodes), used)]

    for counter, (word, shift) in packing.places.items():
        if isinstance(counter, Mark):
            count = marked(counter)
        else:
            count = counter.count(seen(counter.within), component.directed)
            count = count[:, cells.tails, cells.heads] if isinstance(counter, Path) else count
        rows = slice(shape.cells, shape.cells + len(nodes)) if is_of_nodes(counter) else slice(used)
        words[word, rows] |= count.T.astype(packing.dtype) << shift
    return words


def packing_of(component: Cut, num_nodes: int) -> Packing:
    counters = (counter for statistic in component.design.statistics for counter in statistic.counters)
    largest_count = max(num_nodes * (1 + component.directed) - 1, 1)
    return Packing(
        tuple(dict.fromkeys(counters)), max(component.states).bit_length(), largest_count.bit_length()
    )


def _rewirings(component: Cut, cells: Cells, shape: Shape) -> Rewirings | None:
    sides = {bound.sent for bound in component.design.bounds}
    rings = rings_for(True in sides, False in sides, component.directed) if sides else ()
    if not (rings := rings + (ANY_TWO,) * bool(component.design.total)):
        return None
    return Rewirings(cells.matrix(shape.nodes, shape.cells - 1), rings)


def lay_out(component: Cut, transition: Transition, cells: Cells, shape: Shape) -> Network:
    design, directed = component.design, component.directed
    tails, heads, size = cells.tails, cells.heads, len(transition.nodes)
    num_lanes, used, empty = len(transition.observed), len(tails), shape.cells - 1
    packing = packing_of(component, shape.nodes)

    real = np.zeros(shape.cells + shape.nodes, bool)
    real[:used] = real[shape.cells : shape.cells + size] = True
    covariates = np.zeros((len(design.covariates), shape.cells, num_lanes), np.float32)
    for table, covariate in zip(covariates, design.covariates, strict=True):
        table[:used] = np.atleast_2d(covariate(transition, tails, heads)).T
    free = np.zeros((shape.free, num_lanes), bool)
    free[: cells.num_free] = transition.free[:, tails[: cells.num_free], heads[: cells.num_free]].T

    cell_of = cells.matrix(shape.nodes, empty)
    ends = np.tile(np.array([empty, shape.cells, shape.cells, empty], np.uint32), (shape.cells, 1))
    ends[:used] = np.c_[np.arange(used), shape.cells + tails, shape.cells + heads, cell_of[heads, tails]]

    tabled = 0 < shape.partners * shape.free * len(leg_names(directed)) <= MAX_LEG_TABLE
    network = Network(
        words=tuple(words_of(component, transition, transition.observed, cells, shape)),
        real=real,
        covariates=covariates,
        free=free,
        ends=ends[:, : 3 + directed],
        legs=_leg_table(cells, cell_of, shape, directed) if tabled else None,
        cell_of=cell_of if design.has_custom or (shape.partners and not tabled) else None,
        pace=None,
        tour=None,
        rewirings=_rewirings(component, cells, shape),
        num_free=np.int32(cells.num_free),
        num_spans=None,
        span=shape.partners,
        narrow=0,
        sizes=tuple(sorted({len(each.nodes) for each in component.transitions})) * design.has_custom,
        packing=packing,
        directed=directed,
    )
    return spans.in_spans(network) if tabled and shape.is_ragged else network
