"""Steps that are decided on the likelihood itself, where dyads are independent. They leave no bias."""

from collections.abc import Callable

import numpy as np

from b2l_jax.inference.varying.proposals import Proposals
from b2l_jax.inference.varying.spread import ByChain, Copies, Values

Likelihood = Callable[[Values], tuple[ByChain, Copies]]  # It gives the log of its value, and the score.


class ExactSteps:
    """Metropolis-Hastings steps of one size, from these rows on. The proposals must stay as they are."""

    def __init__(self, proposals: Proposals, likelihood: Likelihood, size: float, rows: Values) -> None:
        self.proposals, self.likelihood, self.size = proposals, likelihood, size
        pairs = zip(proposals.matrices, proposals.information, strict=True)
        self.whitening = [np.linalg.inv(np.linalg.cholesky(own / size - less)) for own, less in pairs]
        self.rows, self.now = rows, likelihood(rows)

    def advance(self) -> float:
        """Returns the share of the chains that moved."""
        proposals, sizes = self.proposals, np.full(self.rows.shape[1], self.size)
        spread, (rows, linear) = proposals.spread, proposals.proposed(self.rows, self.now[1], sizes, 0)

        def log_weight(own: Values, value: ByChain, score: Copies) -> ByChain:
            """The likelihood and the linear term's own density, over the normal that stood in for them."""
            pushed = spread.times(proposals.matrices, copies := own[spread.owners]) / self.size
            noise = spread.times(self.whitening, linear - pushed - score)
            return value - (noise**2 / 2 + copies * (linear - pushed / 2)).sum(0)

        new = self.likelihood(rows)
        log_ratio = log_weight(rows, *new) - log_weight(self.rows, *self.now)
        is_taken = log_ratio > -proposals.rng.exponential(size=len(sizes))
        self.rows = np.where(is_taken, rows, self.rows)
        self.now = np.where(is_taken, new[0], self.now[0]), np.where(is_taken, new[1], self.now[1])
        return float(is_taken.mean())
