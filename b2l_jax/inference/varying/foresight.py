"""Lessening the bias of a step where the likelihood is not normal, and where networks remember.

A step widens the posterior by the information at the present point, and makes up for that by the average
information. What is left is the same as if the score had come one step late. So the score is carried one step
ahead, as in the method of Adams and Bashforth, in just that part which the average information does not
explain. A normal likelihood stays exact, and any other keeps less bias, the shorter the trend can be.
"""

import math
from collections import deque

import numpy as np

from b2l_jax.inference.varying.spread import ByChain, Copies, Matrices, Spread

# A trend over more steps than these says nothing about the next one.
MOST_LAG = 24
# A score that remembers the last one widens the posterior as further noise would: by twice its memory as that
# noise lasts, and twice again as the score is late.
NOISE_OF_MEMORY = 4


class Foresight:
    """`memory` is a score's correlation with the next."""

    def __init__(self, spread: Spread, rng: np.random.Generator) -> None:
        self.spread, self.rng, self.memory, self.num_steps = spread, rng, 0.0, math.inf
        self._past: deque[tuple[Copies, Copies, Copies]] = deque(maxlen=MOST_LAG)

    def begin(self, num_steps: int) -> None:
        """For so many steps on new data. The change of the data is no trend."""
        self.num_steps = num_steps
        self._past.clear()

    def _trend(self, sizes: ByChain, room: float) -> tuple[int, ByChain]:
        """The steps that it is taken over, and its weights: the fewest whose noise fits into this room.

        A chain is drawn back towards where it was, so a trend grows less than its steps do. The first steps
        on new data have none, and the later ones make up for them. If no trend fits, all chains take the same
        share of one, which keeps the bias that is left in proportion to their steps.
        """
        lags = np.arange(1, min(self.num_steps, MOST_LAG + 1))[:, None]
        weights = sizes / -np.expm1(-lags * sizes) / (1 - lags / self.num_steps)
        shares = np.minimum((math.sqrt(room) - 1) / 2 / weights.max(1), 1)
        best = int(shares.argmax())
        return best + 1, shares[best] * weights[best]

    def ahead(
        self, score: Copies, point: Copies, information: Matrices, roots: Matrices, sizes: ByChain
    ) -> tuple[Copies, ByChain]:
        """The score one step on, and its noise as a multiple of the information.

        The longest step has room for only so much noise. That of a trend would correlate with the earlier
        score's, and so gets a further part that correlates the other way.
        """
        room = 1 / sizes.max() - 1
        remembered = min(NOISE_OF_MEMORY * self.memory, room - 1)
        lag, weights = self._trend(sizes, room - remembered)
        noise = self.spread.times(roots, self.rng.standard_normal(score.shape))
        earlier = self._past[-lag] if lag <= len(self._past) else None
        self._past.append((score, point, noise))
        if earlier is None:
            return score + np.sqrt(weights / (1 + weights)) * noise, 1 + weights / (1 + weights) + remembered
        trend = score - earlier[0] + self.spread.times(information, point - earlier[1])
        balance = np.sqrt(weights * (1 + weights)) * (noise + earlier[2])
        return score + weights * trend + balance, (1 + 2 * weights) ** 2 + remembered
