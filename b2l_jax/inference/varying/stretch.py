"""A Langevin step that multiplies all coefficients, sds and effects by one factor.

Where thousands of effects each decide a few dyads almost surely, the data say little about the scale of all
log odds together. Steps of the single effects then take several times as long to cross that scale as any
other direction. This is parameter expansion (Liu and Wu 1999), with a simulated score.
"""

import numpy as np

from b2l_jax.inference.varying.spread import ByChain, Values
from b2l_jax.model.priors import Prior
from b2l_jax.model.varying import Varying


class Stretch:
    """A *slope* is the score of the factor's log. The `information` is the variance of its noise."""

    def __init__(self, varying: Varying, prior: Prior, rng: np.random.Generator) -> None:
        self.prior, self.rng, self.information = prior, rng, np.inf
        self.is_stretched = np.ones((varying.size, 1), bool)
        self.is_stretched[[pair.correlation for pair in varying.pairs]] = False
        self._differences: list[ByChain] = []

    def note(self, difference: ByChain) -> None:
        """That between two slopes in a row."""
        self._differences.append(difference)

    def learn(self, share: float) -> None:
        """From what was noted since the last time. Until then it stands still."""
        new, self._differences = float(np.mean(np.square(self._differences))) / 2, []
        self.information = (1 - share) * min(self.information, 2 * new) + share * new

    def apply(self, rows: Values, slopes: ByChain, sizes: ByChain) -> Values:
        """As in `langevin/step.py`. The prior is weak in this direction, and is left to a decision."""
        steps = sizes / self.information
        logs = steps * slopes + np.sqrt(2 * steps * (1 - sizes)) * self.rng.standard_normal(len(slopes))
        new = rows * np.exp(logs * self.is_stretched)
        jacobian = (self.prior.size + len(self.prior.sds)) * logs
        # The effects' own density does not change, as they keep their ratio to the sds.
        log_ratio = self.prior.log_prob_with_sds(new.T) - self.prior.log_prob_with_sds(rows.T) + jacobian
        return np.where(log_ratio > -self.rng.exponential(size=len(slopes)), new, rows)
