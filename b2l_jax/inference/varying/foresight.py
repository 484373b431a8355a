"""Lessening the bias of a step where the likelihood is not normal.

A step widens the posterior by the information at the present point, and makes up for that by the average
information. What is left is the same as if the score had come one step late. So the score is carried one step
ahead, as in the method of Adams and Bashforth, in just that part which the average information does not
explain. A normal likelihood stays exact, and any other keeps less bias, the shorter the trend can be.
"""

import math
from collections import deque

import numpy as np

from b2l_jax.inference.varying.spread import Copies, Matrices, Spread

# A trend over more steps than these says nothing about the next one.
MOST_LAG = 24


class Foresight:
    def __init__(self, spread: Spread, rng: np.random.Generator) -> None:
        self.spread, self.rng = spread, rng
        self._past: deque[tuple[Copies, Copies, Copies]] = deque(maxlen=MOST_LAG)

    def forget(self) -> None:
        """For when the data have changed, which is no trend."""
        self._past.clear()

    def ahead(
        self, score: Copies, point: Copies, information: Matrices, roots: Matrices, longest: float
    ) -> tuple[Copies, float]:
        """The score one step on, and its noise as a multiple of the information.

        The trend is taken over the fewest steps whose noise the `longest` step has room for. That noise would
        correlate with the earlier score's, and so gets a further part that correlates the other way.
        """
        lag = math.ceil(2 / (math.sqrt(1 / longest - 1) - 1))
        noise = self.spread.times(roots, self.rng.standard_normal(score.shape))
        earlier = self._past[-lag] if lag <= len(self._past) else None
        self._past.append((score, point, noise))
        if earlier is None:
            return score + noise / math.sqrt(1 + lag), 1 + 1 / (1 + lag)
        trend = score - earlier[0] + self.spread.times(information, point - earlier[1])
        return score + (trend + math.sqrt(1 + lag) * (noise + earlier[2])) / lag, (1 + 2 / lag) ** 2
