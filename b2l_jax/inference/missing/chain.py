"""A batch of Markov chains on a panel's missing dyads, given the coefficients.

A step proposes new weights for a share of the gaps, and lets a simulated network of every component settle
under them. Then it takes or refuses each proposal in turn, by the exchange ratio of all the networks that
hold the gap. With one proposal that is exact. With many, each simulated network has also answered to the
others, which leaves a bias in proportion to the share.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt

from b2l_jax.data.codes import UNKNOWN
from b2l_jax.inference.missing.entangled import Entangled
from b2l_jax.inference.missing.linked import Linked
from b2l_jax.inference.missing.rota import Rota
from b2l_jax.inference.missing.simulated import is_entangled, reading_slots, shapes_of, watched_in
from b2l_jax.model.gaps import Gaps, Weights
from b2l_jax.model.model import Model
from b2l_jax.model.stand_ins import at_gaps, is_signed, pieces_of
from b2l_jax.model.strength import num_levels
from b2l_jax.network import Words
from b2l_jax.runtime import devices, progress
from b2l_jax.runtime.compiler import compiled
from b2l_jax.runtime.seeds import raw_keys
from b2l_jax.runtime.sizes import padded, power_of_two
from b2l_jax.runtime.threads import on_cores, side_by_side
from b2l_jax.runtime.xla import VECTOR_OPTIONS, one_routine
from b2l_jax.samplers import gaps as sampling
from b2l_jax.simulation.simulator import Coef

# A gap's proposals follow how often the chains have held each weight. The first rates count for so many
# steps, and this share of the proposals is spread evenly, so that a rare weight is still tried.
FIRST_STEPS, EVEN_SHARE = 2, 0.02
# Where all of a step's changes are judged at once, about so many are proposed. More would mostly be refused.
MOST_CHANGES_AT_ONCE = 2
# So many random completions show which covariates read gaps. Each misses one about half the time at most.
NUM_SAMPLES = 24

Coefficients = Mapping[str, Coef]

_decided_as_one = one_routine(1, VECTOR_OPTIONS)(sampling.decided)


class Turn(NamedTuple):
    """One wave's gaps that have a proposal, in the order in which they are decided."""

    wave: int
    offered: Int[np.ndarray, " offer"]
    seed: UInt[np.ndarray, "2 lane"]


class GapChains:
    """`weights` holds each chain's completion, and is whole after every step."""

    def __init__(self, model: Model, gaps: Gaps, rng: np.random.Generator, is_scored: bool) -> None:
        self.gaps, self.rng, self.width, panel = gaps, rng, devices.batch_width(), gaps.panel
        most = num_levels(panel)
        self.values = np.arange(-most * is_signed(model, panel), most + 1, dtype=np.int8)
        is_tie = panel._unsigned_mask()[gaps.waves, gaps.tails, gaps.heads]
        self.is_possible = ~is_tie[:, None] | (self.values != 0)
        known = (panel.codes * (1 if panel.strength is None else panel.strength))[panel.codes != UNKNOWN]
        rates = (np.array([np.count_nonzero(known == value) for value in self.values]) + 1) * self.is_possible
        self.counts = FIRST_STEPS * self.width * rates / rates.sum(1, keepdims=True)
        first = self._drawn(self._chances(), 1)
        self.weights = np.repeat(self.values[first], self.width, axis=1)

        pieces = pieces_of(model, panel)
        pieces |= {name: at_gaps(pieces[name], panel) for name in model.formulas if not is_scored}
        self.pieces = {label: piece for label, piece in pieces.items() if piece.moving}
        self.rota = Rota(gaps, max(piece.order for piece in self.pieces.values()), rng)
        self.num_offers = power_of_two(int(np.bincount(gaps.waves).max()))
        samples = gaps.placed(self.values[self._drawn(self.is_possible, NUM_SAMPLES)])
        slots = {label: reading_slots(piece, gaps, samples) for label, piece in self.pieces.items()}
        watched = {at: watched_in(piece, gaps, self.values, slots[at]) for at, piece in self.pieces.items()}
        shapes = shapes_of(self.pieces, gaps, gaps.placed(self.weights[:, :1]), watched)
        self.parts: dict[str, Linked | Entangled] = {
            label: (Entangled if is_entangled(piece, slots[label]) else Linked)(
                piece, gaps, self.weights[:, 0], shapes[label], slots[label], watched[label]
            )
            for label, piece in self.pieces.items()
        }

    def start(self) -> None:
        """Lays the chains out, which takes the memory of all their networks."""
        for part in self.parts.values():
            part.start(self.weights)

    def _chances(self) -> Float[np.ndarray, "gap value"]:
        even = self.is_possible / self.is_possible.sum(1, keepdims=True)
        return (1 - EVEN_SHARE) * self.counts / self.counts.sum(1, keepdims=True) + EVEN_SHARE * even

    def _drawn(self, chances: Float[np.ndarray, "gap value"], count: int) -> Int[np.ndarray, "gap lane"]:
        totals = chances.cumsum(1)
        levels = self.rng.random((len(totals), count)) * totals[:, -1:]
        return sum((levels >= own[:, None] for own in totals.T[:-1]), np.zeros(levels.shape, int))

    def forget(self) -> None:
        """Let the proposals follow the chains as they are now, and not as they began."""
        self.counts *= FIRST_STEPS * self.width / self.counts.sum(1, keepdims=True)

    def _proposed(self, shares: Float[np.ndarray, " lane"]) -> tuple[Weights, Float[np.ndarray, "gap lane"]]:
        """New weights, and the level that the log of each one's exchange ratio must pass."""
        chances, proposed = self._chances(), self.weights.copy()
        if any(isinstance(part, Entangled) for part in self.parts.values()):
            shares = shares * min(MOST_CHANGES_AT_ONCE / (1 - (chances**2).sum(1)).sum() / shares.min(), 1)
        visited, is_offered = self.rota.next(shares)
        chances, now = chances[visited], self.weights[visited] - self.values[0]
        new = np.where(is_offered, self._drawn(chances, self.width), now)
        odds = np.take_along_axis(chances, new, 1) / np.take_along_axis(chances, now, 1)
        levels = np.log(odds) - self.rng.exponential(size=new.shape)
        thresholds = np.full(proposed.shape, np.inf, np.float32)
        proposed[visited], thresholds[visited] = self.values[new], np.where(new == now, np.inf, levels)
        return proposed, thresholds

    def _decided(
        self, linked: list[Linked], thresholds: Float[np.ndarray, "gap lane"], turn: Turn
    ) -> tuple[Bool[np.ndarray, "offer lane"], list[tuple[Linked, int, tuple[Words, Words]]]]:
        """Which of one wave's offers are taken, with padding, and the words left in each part and place."""
        wave, offered, seed = turn
        room, changes = self.num_offers, thresholds[offered] < np.inf
        tables = [
            (part, *own) for part in linked for own in part.tables(wave, offered, changes, room).items()
        ]
        if not tables or not len(offered):
            return thresholds[offered] < 0, []
        is_marked = all(part.is_one_routine for part, _, _ in tables)
        recipes = tuple(part.sampler.recipe for part, _, _ in tables)
        ended, taken = compiled(_decided_as_one if is_marked else sampling.decided, recipes).start(
            [table for _, _, table in tables], thresholds[padded(offered, room)], seed, np.int32(len(offered))
        )
        words = [(part, place, own) for (part, place, _), own in zip(tables, ended, strict=True)]
        return taken, words

    def _turns(self, thresholds: Float[np.ndarray, "gap lane"]) -> Iterator[list[Turn]]:
        """The waves in a random order, which makes the decisions reversible. Groups go side by side."""

        def turn(wave: int) -> Turn:
            own = np.arange(*np.searchsorted(self.gaps.waves, [wave, wave + 1]))
            offered = self.rng.permutation(own[(thresholds[own] < np.inf).any(1)])
            return Turn(wave, offered, raw_keys(self.rng, 2 * self.width).T)

        waves = self.rng.permutation(np.unique(self.gaps.waves))
        groups = self.gaps.panel._timeline.group_of[waves]
        for together in zip_longest(*(waves[groups == group] for group in np.unique(groups))):
            yield [turn(wave) for wave in together if wave is not None]

    def _taken(
        self, linked: list[Linked], proposed: Weights, thresholds: Float[np.ndarray, "gap lane"]
    ) -> Weights:
        """The weights after every decision, which the parts' words then hold too."""
        weights = self.weights.copy()
        for turns in self._turns(thresholds):
            ended: dict[Linked, dict[int, tuple[Words, Words]]] = defaultdict(dict)
            decisions = on_cores(partial(self._decided, linked, thresholds), turns)
            for (_, offered, _), (is_taken, words) in zip(turns, decisions, strict=True):
                is_taken = np.asarray(is_taken)[: len(offered)]
                weights[offered] = np.where(is_taken, proposed[offered], weights[offered])
                for part, place, own in words:
                    ended[part][place] = own
            for part, by_place in ended.items():
                part.keep(by_place, self.rng)
        return weights

    def advance(self, coef: Coefficients, shares: Float[np.ndarray, " lane"]) -> None:
        """One step, in which each chain is offered this share of the gaps."""
        progress.check_time()
        linked = {label: part for label, part in self.parts.items() if isinstance(part, Linked)}
        entangled = {label: part for label, part in self.parts.items() if isinstance(part, Entangled)}
        proposed, thresholds = self._proposed(shares)
        rngs = dict(zip(linked, self.rng.spawn(len(linked)), strict=True))
        side_by_side(
            [partial(own.propose, coef[label], proposed, rngs[label]) for label, own in linked.items()]
        )
        before = [(part, part.sampler, part.run) for part in linked.values()]
        weights = self._taken(list(linked.values()), proposed, thresholds)
        if entangled:  # Delayed acceptance (Christen and Fox 2005), which needs that reversibility.
            log_ratio = sum(own.log_ratio(coef[label], weights, self.rng) for label, own in entangled.items())
            is_taken = log_ratio > -self.rng.exponential(size=self.width)
            weights = np.where(is_taken, weights, self.weights)
            for label, own in entangled.items():
                own.settle(coef[label], weights, is_taken)
            for part, sampler, run in before:
                part.undo(sampler, run, ~is_taken, self.rng)  # type: ignore[arg-type]
        for part in linked.values():
            part.settle(weights)
        self.weights = weights
        self.counts += np.stack([np.count_nonzero(weights == value, axis=1) for value in self.values], 1)
