"""Steps on a component's coefficients, effects and sds (after Titsias and Papaspiliopoulos 2018).

A step replaces the likelihood by a normal one around the present point `x`. With `J` the information, `g` the
score and `h` the step's size, its precision is `A = J / h`, and its linear term is

    b = A x + g + noise,    cov(noise) = A - 2 J.

Under that, the prior is dealt with exactly, by `moves.py`. A simulated score brings noise of covariance `J`,
so a normal likelihood gives the exact posterior at any `h`, whatever the sds are. All other bias grows with
`h`, and the coarse chains measure it. An exact score brings none, and its noise has the covariance `A - J`.
"""

import numpy as np
from jaxtyping import Bool

from b2l_jax.inference.langevin.step import LONGEST_EXCESS
from b2l_jax.inference.varying.floor import JITTER, invertible
from b2l_jax.inference.varying.moves import Moves, Quadratic
from b2l_jax.inference.varying.noise import normals
from b2l_jax.inference.varying.spread import ByChain, Copies, Matrices, Spread, Values
from b2l_jax.model.priors import Prior
from b2l_jax.model.varying import Varying

# A score that is this many sds off counts as no further in the information, as its network has run away.
FURTHEST_SCORE = 8


class Proposals:
    """The `matrices` are the information and its floor. `take` must come before the first step."""

    def __init__(
        self, varying: Varying, prior: Prior, spread: Spread, floor: Matrices, rng: np.random.Generator
    ) -> None:
        self.varying, self.prior, self.spread, self.floor, self.rng = varying, prior, spread, floor, rng
        self._floor_roots = list(map(np.linalg.cholesky, floor))
        self.usual = np.zeros((varying.size, 1))

    def take(self, information: Matrices, rows: Values, share: float = 1) -> None:
        """The usual row moves by this share of the way to where the chains are."""
        self.usual += share * (rows.mean(1, keepdims=True) - self.usual)
        self.information = [invertible(own, JITTER) for own in information]
        self.roots = list(map(np.linalg.cholesky, self.information))
        self.matrices = [own + floor for own, floor in zip(self.information, self.floor, strict=True)]
        self.moves = Moves(self.varying, self.prior, self.spread, self.matrices, self.usual, self.rng)

    def learn(self, noise: Copies, rows: Values, newest: float) -> None:
        """The information is the covariance of a score's noise. A large matrix takes longer to measure."""
        blended = []
        for own, old, matrices in zip(
            self.spread.by_group(noise), self.information, self.matrices, strict=True
        ):
            sds = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))[..., None]
            own = own / np.maximum((abs(own) / sds).max(1, keepdims=True) / FURTHEST_SCORE, 1)
            size, count = own.shape[1:]
            share = min(newest, count / (count + 2 * size))
            blended.append((1 - share) * old + share * own @ own.mT / count)
        self.take(blended, rows, newest)

    def _noise(self, roots: Matrices, factors: ByChain) -> Copies:
        """Its covariance is the square of the roots, times each chain's factor."""
        standard = normals(self.rng, (len(self.spread.owners), len(factors)))
        return self.spread.times(roots, np.sqrt(factors) * standard)

    def proposed(
        self, rows: Values, score: Copies, sizes: ByChain, noisiness: float
    ) -> tuple[Values, Copies]:
        """New rows, and the linear term that they were drawn under.

        The covariance of the score's noise is the information times the `noisiness`.
        """
        spread, factors = self.spread, 1 / sizes
        linear = spread.times(self.matrices, rows[spread.owners]) * factors + score
        linear += self._noise(self.roots, (factors - 1 - noisiness).clip(0))
        linear += self._noise(self._floor_roots, factors)
        return self.moves.apply(rows, Quadratic(spread.summed(linear), factors)), linear

    def stepped(
        self, rows: Values, score: Copies, sizes: ByChain, noisiness: float
    ) -> tuple[Values, Bool[np.ndarray, " chain"]]:
        """The rows after a step without a decision; and where it diverged, and was cut short."""
        spread, move = self.spread, self.proposed(rows, score, sizes, noisiness)[0] - rows
        copies = move[spread.owners]
        excess = [
            np.sqrt(own.sum(1).clip(0)) / (np.sqrt(2 * sizes * own.shape[1]) + LONGEST_EXCESS)
            for own in spread.by_group(copies * spread.times(self.matrices, copies))
        ]
        worst = np.vstack(excess).max(0)
        return rows + move / np.maximum(worst, 1), worst > 1
