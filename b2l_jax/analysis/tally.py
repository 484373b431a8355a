"""From simulated waves to the chance of each dyad's state, with its Monte Carlo error.

A long burn-in buys a chain, so each is averaged over many networks and not one. The chance of a tie comes
from the chains of ties, and that of its sign from the chains of signs in which it was drawn.
"""

import numpy as np
from jaxtyping import Bool, Float

# A chain is averaged over at least so many networks, a sweep apart.
NETWORKS_PER_CHAIN = 16

# For each lane and dyad: how often it is a tie, how often it is one while signs are drawn, and how often a
# positive one.
Shares = Float[np.ndarray, "lane node node 3"]


class Tally:
    """The sums and the sums of products of `Shares`, over independent lanes."""

    def __init__(self, size: int) -> None:
        self.num_lanes = np.zeros((size, size), int)
        self._sums, self._products = np.zeros((size, size, 3)), np.zeros((size, size, 3, 3))

    def add(self, shares: Shares, dyads: Bool[np.ndarray, "node node"]) -> None:
        by_dyad = np.moveaxis(shares, 0, -1)[dyads]
        self.num_lanes[dyads] += len(shares)
        self._sums[dyads] += by_dyad.sum(-1)
        self._products[dyads] += by_dyad @ by_dyad.mT

    def chances(self) -> tuple[Float[np.ndarray, "node node state"], Float[np.ndarray, "node node"]]:
        """Those of -1, 0 and 1, and each dyad's largest error by the delta method."""
        means = self._sums / self.num_lanes[..., None]
        cov = self._products / self.num_lanes[..., None, None] - means[..., None] * means[..., None, :]
        tie, drawn, positive = np.moveaxis(means, -1, 0)
        # A tie that was never drawn while signs were is as likely to have either.
        sign = np.divide(positive, drawn, out=np.full_like(tie, 0.5), where=drawn > 0)
        scale = np.divide(tie, drawn, out=np.zeros_like(tie), where=drawn > 0)
        of_tie, of_positive = np.array([1.0, 0.0, 0.0]), np.dstack([sign, -sign * scale, scale])
        slopes = np.stack(np.broadcast_arrays(of_tie - of_positive, -of_tie, of_positive), axis=2)
        variance = ((slopes @ cov) * slopes).sum(-1).max(-1) / (self.num_lanes - 1)
        return np.dstack([tie * (1 - sign), 1 - tie, tie * sign]), np.sqrt(np.maximum(variance, 0))
