"""Twin chains, one from the data and one from a scattered start, compared dyad by dyad.

Chains that are all trapped alike agree with each other, and their totals can agree with anything. But a twin
that started elsewhere is trapped elsewhere, and so keeps differing in the same dyads and in the same way.
Twins share their random numbers, so that what differs between them is due to the start.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from b2l_jax.runtime.threads import cached_property
from b2l_jax.simulation.simulator import NUM_PROBES, Coef, Run, Simulator

# The sweeps before the first look. Each further look comes after twice as many.
FIRST_LOOK = 2
# Twins that mix are as likely to have traded a difference as to have kept it. They count as apart if they
# have kept more by so many standard errors.
ERRORS = 3
# A draw in a posterior's tail may lie past the edge of another phase. So this share of the pairs may stay
# apart, which is less than that of any one kind of start.
MOST_APART = 1 / 8

Places = Int[np.ndarray, " place"]  # see `Simulator.higher`
Differences = tuple[Places, Places]  # where the near twin is in the higher state, and where the far one is
Pairs = Bool[np.ndarray, "transition pair"]


@dataclass(frozen=True)
class Twins:
    """Pairs of chains after `length` sweeps, and what became of the differences that they had half way."""

    sampler: Simulator
    near: Run
    far: Run
    length: int
    differences: list[Differences]  # this and the next two are by transition
    kept: list[Places]
    traded: list[Places]
    last_excess: int = 0  # at the look before

    @classmethod
    def of(
        cls, sampler: Simulator, draws: Coef, rng: np.random.Generator, count: int = NUM_PROBES
    ) -> "Twins":
        """So many pairs, each at one of these coefficients."""
        start = sampler.scattered(count, rng)
        coef = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
        near, far = swept_alike(sampler, coef, (None, start), FIRST_LOOK, rng)
        none = [np.zeros(0, int)] * len(sampler.cut.transitions)
        return cls(sampler, near, far, FIRST_LOOK, _differences(sampler, near, far), none, none).doubled(rng)

    def doubled(self, rng: np.random.Generator) -> "Twins":
        near, far = swept_alike(self.sampler, self.near.coef.copy(), (self.near, self.far), self.length, rng)
        now = _differences(self.sampler, near, far)
        kept = list(map(_shared, self.differences, now))
        traded = list(map(_shared, self.differences, [(far, near) for near, far in now]))
        return Twins(self.sampler, near, far, 2 * self.length, now, kept, traded, self.excess)

    def _by_pair(self, places: list[Places]) -> Int[np.ndarray, "transition pair"]:
        count = len(self.near.coef)
        return np.array([np.bincount(own % count, minlength=count) for own in places])

    @cached_property
    def excesses(self) -> Int[np.ndarray, "transition pair"]:
        """How many more differences were kept than traded. It falls to 0 as twins forget their starts."""
        return self._by_pair(self.kept) - self._by_pair(self.traded)

    def counted(self, among: Pairs | bool = True) -> Pairs:
        """These pairs, but for the few that are furthest apart."""
        counted = np.full(self.excesses.shape, among)
        furthest = np.argsort(-(self.excesses * among).sum(0))[: int(MOST_APART * len(self.near.coef))]
        counted[:, furthest] = False
        return counted

    @property
    def excess(self) -> int:
        return int(self.excesses[self.counted()].sum())

    def have_met(self, among: Pairs | bool = True) -> bool:
        kept, traded = (self._by_pair(own)[self.counted(among)].sum() for own in (self.kept, self.traded))
        return bool(kept - traded <= ERRORS * np.sqrt(kept + traded))

    def are_stalled(self, slowest: float) -> bool:
        """Whether they are apart, and forget more slowly than chains with a memory of so many sweeps."""
        due = self.last_excess * np.exp(-self.length / 2 / slowest)
        return self.length > 2 * FIRST_LOOK and not self.have_met() and bool(self.excess > due)

    def kept_by(self, place: int, pair: int, num_dyads: int) -> Int[np.ndarray, " dyad"]:
        dyads, pairs = np.divmod(self.kept[place], len(self.near.coef))
        return np.sort(dyads[(pairs == pair) & (dyads < num_dyads)])

    def differing(self, place: int, num_dyads: int) -> Bool[np.ndarray, " dyad"]:
        """The dyads of a transition in which several pairs differ now.

        A node that is trapped with few ties keeps changing them, so hardly one of its dyads is `stuck`.
        """
        dyads = np.hstack(self.differences[place]) // len(self.near.coef)
        return np.bincount(dyads, minlength=num_dyads)[:num_dyads] > 1

    def stuck(self, place: int, num_dyads: int) -> Bool[np.ndarray, " dyad"]:
        """The dyads of a transition whose difference more pairs kept than traded."""
        dyads = (own[place] // len(self.near.coef) for own in (self.kept, self.traded))
        kept, traded = (np.bincount(own, minlength=num_dyads) for own in dyads)
        return kept[:num_dyads] > traded[:num_dyads]


def swept_alike(
    sampler: Simulator,
    coef: Coef,
    runs: Sequence[Run | None],
    num_sweeps: int,
    rng: np.random.Generator,
    first: int = 0,
    brisk: bool = False,
) -> list[Run]:
    """Each run after more sweeps, all with the same random numbers."""
    seed = rng.integers(2**63)
    return [
        sampler.run(
            coef, np.random.default_rng(seed), thin=num_sweeps, previous=run, first=first, brisk=brisk
        )
        for run in runs
    ]


def _differences(sampler: Simulator, near: Run, far: Run) -> list[Differences]:
    return list(zip(sampler.higher(near, far), sampler.higher(far, near), strict=True))


def _shared(old: Differences, new: Differences) -> Places:
    return np.hstack([np.intersect1d(*both, assume_unique=True) for both in zip(old, new, strict=True)])
