"""Lessening the bias of a step where the likelihood is not normal.

A step widens the posterior by the information at the present point, and makes up for that by the average
information. What is left is the same as if the score had come one step late. So the score is carried one step
ahead, as in the method of Adams and Bashforth, in just that part which the average information does not
explain. A normal likelihood stays exact, and any other keeps less bias, the shorter the trend can be.
"""

import math
from collections import deque

import numpy as np

from b2l_jax.inference.varying.noise import normals
from b2l_jax.inference.varying.spread import Copies, Matrices, Spread

# A trend over more steps than these says nothing about the next one.
MOST_LAG = 24


class Foresight:
    def __init__(self, spread: Spread, rng: np.random.Generator) -> None:
        self.spread, self.rng, self.num_steps = spread, rng, math.inf
        self._past: deque[tuple[Copies, Copies, Copies]] = deque(maxlen=MOST_LAG)

    def begin(self, num_steps: int) -> None:
        """For so many steps on new data. The change of the data is no trend."""
        self.num_steps = num_steps
        self._past.clear()

    def _trend(self, room: float) -> tuple[int, float]:
        """The steps that it is taken over, and its weight: the fewest whose noise fits into this room.

        The first steps on new data have no trend, and the later ones make up for them.
        """
        most = (math.sqrt(room) - 1) / 2
        for lag in range(1, max(int(min(self.num_steps / 2, MOST_LAG)), 1) + 1):
            if (weight := 1 / lag / max(1 - lag / self.num_steps, 1 / 2)) <= most:
                break
        return lag, min(weight, most)

    def ahead(
        self, score: Copies, point: Copies, information: Matrices, roots: Matrices, longest: float
    ) -> tuple[Copies, float]:
        """The score one step on, and its noise as a multiple of the information.

        The `longest` step has room for only so much noise. That of a trend would correlate with the earlier
        score's, and so gets a further part that correlates the other way.
        """
        lag, weight = self._trend(1 / longest - 1)
        noise = self.spread.times(roots, normals(self.rng, score.shape))
        earlier = self._past[-lag] if lag <= len(self._past) else None
        self._past.append((score, point, noise))
        if earlier is None:
            return score + math.sqrt(weight / (1 + weight)) * noise, 1 + weight / (1 + weight)
        trend = score - earlier[0] + self.spread.times(information, point - earlier[1])
        balance = math.sqrt(weight * (1 + weight)) * (noise + earlier[2])
        return score + weight * trend + balance, (1 + 2 * weight) ** 2
