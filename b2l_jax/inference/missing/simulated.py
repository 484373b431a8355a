"""One component under the completions of many chains, each with a simulated network beside it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from b2l_jax.inference.langevin.lasting import Lasting
from b2l_jax.model.components import Cut, nodes_of, seen_in, whole_transition
from b2l_jax.model.gaps import Gaps, Waves, gaps_of
from b2l_jax.model.stand_ins import Piece
from b2l_jax.model.strength import num_levels
from b2l_jax.network import Mark, state_of
from b2l_jax.runtime.sizes import round_up
from b2l_jax.samplers.layout import SIZE_STEP, Cells, Shape, complete_shape, shape_of
from b2l_jax.simulation.choice import sweeper_for
from b2l_jax.simulation.sweeper import Sweeper
from b2l_jax.terms.setting import Transition

# Up to so many dyads, as four waves of 32 nodes have, networks are padded to the complete one. Panels of one
# size then share their programs, which take longer to compile than such a fit takes to run.
MOST_DYADS_PADDED = 4096
# What a network remembers from before a proposal biases that gap's decision, and the coarse chains cannot
# show that. The first of these keeps the error in a gap's probabilities to about 0.02. The errors also add
# up, so the memory is held under the second over the root of the gaps. With the 25,000 gaps of 44 school
# classes, a memory of 0.1 moved the scale of the signs by a third of its posterior sd.
MEMORY_AT_A_GAP, MEMORY_AT_ALL_GAPS = 0.03, 3
# With more memory than this, a fit has a finding. One simulation is under the proposed gaps, and one gives
# the score. So one score correlates with the next by its square, which is a tenth.
MOST_MEMORY = 0.3

Masks = list[Bool[np.ndarray, "node node"]]  # by transition


def transitions_of(piece: Piece, gaps: Gaps, waves: Waves) -> Iterator[Transition]:
    for wave, moving in piece.moving.items():
        whole = whole_transition(gaps.panel, waves, wave, piece.order)
        own = seen_in(piece.name, whole)
        yield replace(own, free=own.free & moving[np.ix_(whole.nodes, whole.nodes)])


def _among(piece: Piece, gaps: Gaps, wave: int) -> tuple[np.ndarray, ...]:
    """It picks a transition's dyads from those of the panel."""
    nodes = nodes_of(gaps.panel, wave, piece.order)
    return np.ix_(nodes, nodes)


def _gapped(piece: Piece, gaps: Gaps) -> Masks:
    """For each transition, the dyads that have a gap in one of its waves."""
    is_gap = gaps_of(gaps.panel)
    return [
        np.logical_or.reduce(is_gap[wave - piece.order : wave + 1])[_among(piece, gaps, wave)]
        for wave in piece.moving
    ]


def outcomes_of(
    piece: Piece, gaps: Gaps
) -> tuple[Int[np.ndarray, " weight"], Int[np.ndarray, "weight weight"], Bool[np.ndarray, "weight weight"]]:
    """All weights; and a cell's state, and whether it is free, by its earlier and its later weight."""
    most = num_levels(gaps.panel)
    levels = np.arange(-most, most + 1, dtype=np.int8)
    later, earlier = np.broadcast_arrays(levels[:, None, None], levels[:, None, None, None])
    weights = np.stack([later, earlier]).reshape(2, -1, 1, 1) * (1 - np.eye(2, dtype=np.int8))
    signs, wave = np.sign(weights), next(iter(piece.moving))
    whole = Transition(gaps.panel, wave, np.arange(2), signs[1:], signs[0], np.ones_like(signs[0], bool))
    own, shape = seen_in(piece.name, whole.with_weights(weights)), (len(levels), len(levels))
    return levels, state_of(own.observed[:, 0, 1]).reshape(shape), own.free[:, 0, 1].reshape(shape)


def watched_in(piece: Piece, gaps: Gaps, values: Int[np.ndarray, " value"], slots: Sequence[int]) -> Masks:
    """The dyads to which a gap with these values can give another state or covariate, or which it can free.

    Many hear nothing of theirs, as a sign cannot persist where the other wave is known to have no tie.
    """
    if slots:
        return _gapped(piece, gaps)
    levels, states, is_free = outcomes_of(piece, gaps)
    # Each kind of dyad has the weights that it can take: first the known ones, and last the gaps.
    can_take = np.vstack([np.eye(len(levels), dtype=bool), np.isin(levels, values)])
    kinds = np.where(
        gaps_of(gaps.panel), len(levels), gaps.placed(np.zeros((len(gaps), 1), int))[0] - levels[0]
    )

    def varies(table: np.ndarray, wave: int) -> Bool[np.ndarray, "node node"]:
        count = np.sum([can_take @ (table == own) @ can_take.T for own in np.unique(table)], 0)
        return count[kinds[wave - bool(piece.order)], kinds[wave]] > 1

    return [
        (varies(states, wave) | varies(is_free, wave) & moving)[_among(piece, gaps, wave)]
        for wave, moving in piece.moving.items()
    ]


def cut_of(piece: Piece, gaps: Gaps, waves: Waves) -> Cut:
    return Cut(piece.name, piece.design, tuple(transitions_of(piece, gaps, waves)), gaps.panel.directed)


def shapes_of(
    pieces: Mapping[str, Piece], gaps: Gaps, waves: Waves, watched: Mapping[str, Masks]
) -> dict[str, Shape]:
    """Pieces with the same terms get one shape, and so share their programs."""

    def own_shape(piece: Piece, masks: Masks) -> Shape:
        component, size = cut_of(piece, gaps, waves), int(gaps.panel.present.sum(1).max())
        if len(gaps.panel) * size**2 <= MOST_DYADS_PADDED:
            return complete_shape(component, round_up(size, SIZE_STEP))
        pairs = zip(component.transitions, masks, strict=True)
        return shape_of(component, [Cells.of(component, *pair) for pair in pairs])

    shapes = {label: own_shape(piece, watched[label]) for label, piece in pieces.items()}
    return {
        label: Shape.covering(
            [shapes[other] for other in pieces if pieces[other].design.statistics == piece.design.statistics]
        )
        for label, piece in pieces.items()
    }


def reading_slots(piece: Piece, gaps: Gaps, samples: Waves) -> list[int]:
    """The covariates that differ between some completions."""
    found = set()
    for transition, gapped in zip(transitions_of(piece, gaps, samples), _gapped(piece, gaps), strict=True):
        dyads = np.nonzero(gapped | gapped.T)
        for slot, covariate in enumerate(piece.design.covariates):
            values = np.atleast_2d(covariate(transition, *dyads))
            found |= {slot} if (values != values[:1]).any() else set()
    return sorted(found)


def is_entangled(piece: Piece, slots: Sequence[int]) -> bool:
    """Whether a gap does more than change its own cell, and the dyadic terms of its own pair.

    A bound that fixes the degrees counts too, as it lets no gap change alone.
    """
    design = piece.design
    marks = {own.slot for each in design.statistics for own in each.counters if isinstance(own, Mark)}
    is_held = any(bound.least == bound.most for bound in design.bounds)
    return bool(design.reads_triangles or marks & set(slots) or (design.taper and slots) or is_held)


class Simulated(Lasting):
    """A component with a network simulated for each chain, and what any such has to do."""

    def __init__(
        self,
        piece: Piece,
        gaps: Gaps,
        weights: Int[np.ndarray, " gap"],
        shape: Shape,
        slots: list[int],
        watched: Masks,
    ) -> None:
        self.piece, self.gaps, self.shape, self.watched = piece, gaps, shape, watched
        super().__init__(self._on(gaps.placed(weights[:, None])))
        self.slots = slots  # of the covariates that read gaps

    @property
    def answer_sweeps(self) -> int:
        """Those under the proposed gaps. The memory is taken to fall by the same factor in each."""
        allowed = min(MEMORY_AT_A_GAP, MEMORY_AT_ALL_GAPS / math.sqrt(len(self.gaps)))
        if not self.memory or self.memory <= allowed:
            return self.num_sweeps
        return math.ceil(self.num_sweeps * math.log(allowed, min(self.memory, MOST_MEMORY)))

    def _on(self, waves: Waves) -> Sweeper:
        return sweeper_for(cut_of(self.piece, self.gaps, waves), self.shape, watched=self.watched)

    def _in_lanes(self, sampler: Sweeper) -> Sweeper:
        """With its one lane repeated for each chain. It counts its data first, while that is cheap."""

        def repeated(values: Any) -> np.ndarray:
            return np.repeat(np.asarray(values), sampler.width, -1)

        _ = sampler.statistics(), sampler.penalties
        fields = ("words", "free", *["covariates"] * bool(self.slots))
        return sampler.with_networks(
            [
                replace(own, **{name: jax.tree.map(repeated, getattr(own, name)) for name in fields})
                for own in sampler.networks
            ]
        )

    def snapshot(self, weights: Int[np.ndarray, " gap"]) -> Sweeper:
        """A sampler of one completion, for the checks. It shares the programs and the largest tables."""
        other = self._in_lanes(self._on(self.gaps.placed(weights[:, None])))
        pairs = zip(other.networks, self.plain.networks, strict=True)
        return other.with_networks([replace(own, legs=each.legs) for own, each in pairs]).moving_as(
            self.sampler
        )
