"""The few statistics that the sweep knows. Every term is a weighted sum of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
from jaxtyping import Array, Float

from b2l_jax.network import NONE, Counter, Decays, Mark, Neighbourhood, Network, Path, Star, Words, is_in
from b2l_jax.runtime.arrays import where
from b2l_jax.terms.legs import LegStep, weighted_steps
from b2l_jax.terms.weights import Weight

Shares = Float[Array, "row chain"]
Changes = list[Float[Array, "*partner chain"]]
Window = Callable[[Array], Array]  # From a table that starts with the cells' rows, it takes some of those.


class Statistic(ABC):
    """A function of a network. It holds structure only, so it can key a compilation."""

    needs_jax = False  # Else its methods take NumPy's arrays too.

    @property
    def counters(self) -> tuple[Counter, ...]:
        """The counts that the network must keep for this statistic."""
        return ()

    @property
    def reads_every_dyad(self) -> bool:
        """Whether dyads that never hold a tie need a cell too."""
        return False

    @abstractmethod
    def shares(self, network: Network, words: Words, decays: Decays) -> Shares:
        """Small values that add up to the statistic, so that differences keep their digits."""

    @abstractmethod
    def change(self, near: Neighbourhood, state: int) -> Changes:
        """Values that add up to the statistic with the dyad in `state`, less that with the dyad empty."""


class OverCells(Statistic):
    """One with a share for each cell, which can be worked out for some cells alone."""

    @abstractmethod
    def shares_in(self, window: Window, network: Network, words: Words, decays: Decays) -> Shares: ...

    def shares(self, network: Network, words: Words, decays: Decays) -> Shares:
        return self.shares_in(lambda table: table[: network.num_cells], network, words, decays)


def given(*counters: Counter | None) -> tuple[Counter, ...]:
    return tuple(filter(None, counters))


def if_marked(values: Array, network: Network, rows: Words, *marks: Mark | None) -> Array:
    """The values, with 0 or False for a row that lacks one of the marks."""
    for mark in given(*marks):
        values = where(network.packing.count(rows, mark) != 0, values, np.zeros((), values.dtype))
    return values


@dataclass(frozen=True)
class Dyadic(OverCells):
    """The sum of a covariate over ties."""

    ties: int
    slot: int

    def shares_in(self, window: Window, network: Network, words: Words, decays: Decays) -> Shares:
        tied = is_in(network.packing.state(tuple(map(window, words))), self.ties)
        return where(tied, window(network.covariates[self.slot]), 0.0)

    def change(self, near: Neighbourhood, state: int) -> Changes:
        return [near.covariate(self.slot)] if is_in(state, self.ties) else []


@dataclass(frozen=True)
class Degrees(Statistic):
    """The sum over nodes of a weight of the degree."""

    star: Star
    weight: Weight
    among: Mark | None = None  # the nodes summed over, if not all

    @property
    def counters(self) -> tuple[Counter, ...]:
        return given(self.star, self.star.within, self.among)

    def shares(self, network: Network, words: Words, decays: Decays) -> Shares:
        degree = network.packing.count(words, self.star)[network.num_cells :]
        shares = where(network.real[network.num_cells :, None], self.weight.total(degree, decays), 0.0)
        return if_marked(shares, network, tuple(word[network.num_cells :] for word in words), self.among)

    def change(self, near: Neighbourhood, state: int) -> Changes:
        if not is_in(state, self.star.ties):
            return []
        counted = is_in(near.state("ij", self.star.within), self.star.ties)

        def at(end: str) -> Array:
            step = self.weight.step(near.count(end, self.star) - counted, near.decays)
            step = if_marked(step, near.network, near.rows[end], self.among)
            return if_marked(step, near.network, near.rows["ij"], self.star.within)

        return list(map(at, near.ends(self.star)))


@dataclass(frozen=True)
class Partners(OverCells):
    """The sum, over dyads whose state is in `base`, of a weight of their number of shared partners."""

    base: tuple[int, ...]
    path: Path
    weight: Weight
    among: Mark | None = None  # the dyads summed over, if not all

    @property
    def counters(self) -> tuple[Counter, ...]:
        return given(self.path, self.path.within, self.among)

    @property
    def reads_every_dyad(self) -> bool:
        return NONE in self.base

    def _is_base(self, network: Network, rows: Words) -> Array:
        state = network.packing.state(rows, self.path.within)
        return if_marked(reduce(or_, [state == base for base in self.base]), network, rows, self.among)

    def shares_in(self, window: Window, network: Network, words: Words, decays: Decays) -> Shares:
        cells = tuple(map(window, words))
        counted = self._is_base(network, cells) & window(network.real)[:, None]
        return where(counted, self.weight.total(network.packing.count(cells, self.path), decays), 0.0)

    def own_change(self, near: Neighbourhood, state: int) -> Changes:
        """The part of the change that is the dyad's own weight."""
        if not (own := (state in self.base) - (NONE in self.base)):
            return []
        worth = own * self.weight.total(near.count("ij", self.path), near.decays)
        return [if_marked(worth, near.network, near.rows["ij"], self.path.within, self.among)]

    def leg_steps(self, near: Neighbourhood, state: int) -> Iterator[LegStep]:
        """The rest: the legs that the dyad gives a further partner."""
        for leg in near.legs(self.path):
            gains = near.completes(self.path, leg, state)
            if gains is not False:
                needs = self.path.needs(leg, state, near.network.directed)
                yield LegStep(
                    self.weight,
                    near.count(leg, self.path) - near.completes(self.path, leg, near.state("ij")),
                    gains & self._is_base(near.network, near.rows[leg]),
                    needs if NONE in self.base else needs | {leg: reduce(or_, self.base)},
                )

    def change(self, near: Neighbourhood, state: int) -> Changes:
        return self.own_change(near, state) + [step.values(near) for step in self.leg_steps(near, state)]


@dataclass(frozen=True)
class PathPairs(OverCells):
    """The sum over all dyads of the product of two counts of shared partners.

    No tie may complete both paths for one dyad, so the paths differ in their legs' signs or directions.
    """

    first: Path
    second: Path

    @property
    def ties(self) -> int:
        return self.first.first | self.first.second | self.second.first | self.second.second

    @property
    def counters(self) -> tuple[Counter, ...]:
        return given(self.first, self.second, self.first.within, self.second.within)

    @property
    def reads_every_dyad(self) -> bool:
        return True

    def shares_in(self, window: Window, network: Network, words: Words, decays: Decays) -> Shares:
        first, second = (
            network.packing.count(tuple(map(window, words)), path).astype(np.float32)
            for path in (self.first, self.second)
        )
        return first * second

    def change(self, near: Neighbourhood, state: int) -> Changes:
        changes = []
        for path, other in [(self.first, self.second), (self.second, self.first)]:
            for leg in near.legs(path):
                if (gains := near.completes(path, leg, state)) is not False:
                    others = near.count(leg, other)
                    if leg in near.legs(other):
                        others -= near.completes(other, leg, near.state("ij"))
                    changes.append(where(gains, others.astype(np.float32), 0.0))
        return changes


@dataclass(frozen=True)
class Reciprocity(OverCells):
    """The number of ties in `sent` that a tie in `returned` answers."""

    sent: int
    returned: int
    within: Mark | None = None  # the dyads whose ties count, if not all
    among: Mark | None = None  # those that the tie sent must lie on

    @property
    def counters(self) -> tuple[Counter, ...]:
        return given(self.within, self.among)

    def shares_in(self, window: Window, network: Network, words: Words, decays: Decays) -> Shares:
        cells, reverses = tuple(map(window, words)), tuple(word[window(network.ends)[:, 3]] for word in words)
        state, reverse = (network.packing.state(own, self.within) for own in (cells, reverses))
        answered = is_in(state, self.sent) & is_in(reverse, self.returned)
        return if_marked(answered.astype(np.float32), network, cells, self.among)

    def change(self, near: Neighbourhood, state: int) -> Changes:
        def answered(other: int, sent: str) -> Array:
            found = is_in(near.state("ji", self.within), other).astype(np.float32)
            found = if_marked(found, near.network, near.rows["ij"], self.within)
            return if_marked(found, near.network, near.rows[sent], self.among)

        cases = [(self.sent, self.returned, "ij"), (self.returned, self.sent, "ji")]
        return [answered(other, sent) for own, other, sent in cases if is_in(state, own)]


def weighted_change(
    near: Neighbourhood, parts: Iterable[tuple[Float[Array, " chain"], Statistic, int]]
) -> Changes:
    """The sum of some statistics' changes, each times a coefficient and for a state of its own."""
    changes, steps = [], []
    for coef, statistic, state in parts:
        if isinstance(statistic, Partners):
            changes += [coef * part for part in statistic.own_change(near, state)]
            steps += [(coef, step) for step in statistic.leg_steps(near, state)]
        else:
            changes += [coef * part for part in statistic.change(near, state)]
    return changes + weighted_steps(near, steps)
