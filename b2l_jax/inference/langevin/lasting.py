"""A component with a lasting network for each chain, from which its scores come."""

import numpy as np

from b2l_jax.inference.langevin.score import score
from b2l_jax.simulation.simulator import Coef, Run
from b2l_jax.simulation.sweeper import Sweeper


class Lasting:
    def __init__(self, sampler: Sweeper) -> None:
        self.sampler = self.plain = sampler
        self.run: Run | None = None
        self.renew(1)
        self.sweeps_done = 0

    def renew(self, num_sweeps: int, memory: float | None = None) -> None:
        """From now on by so many sweeps. They leave this `memory` of a score, if that was measured."""
        self.num_sweeps, self.memory = num_sweeps, memory
        # Many effects need more sweeps between two scores, or brisk ones.
        self.score_sweeps, self.has_brisk_scores = num_sweeps, False

    def take_moves(self, other: Sweeper) -> None:
        self.sampler = self.sampler.moving_as(other).with_given(other.given)

    def restart(self) -> None:
        """Put the networks back at the data."""
        self.run = None

    def swept(
        self,
        sampler: Sweeper,
        coef: Coef,
        previous: Run | None,
        rng: np.random.Generator,
        count: int,
        brisk: bool = False,
    ) -> Run:
        self.sweeps_done += count
        return sampler.run_both(
            coef.copy(), rng, 1, count, previous=previous, first=self.sweeps_done, brisk=brisk
        )

    def score(self, coef: Coef, rng: np.random.Generator) -> Coef:
        """Of each chain's data, from its networks after some more sweeps."""
        self.run = self.swept(self.sampler, coef, self.run, rng, self.score_sweeps, self.has_brisk_scores)
        return score(self.sampler, self.run, rng)
