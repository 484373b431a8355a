"""Which gaps get a proposal in each step, so that none waits long for its turn."""

import numpy as np
from jaxtyping import Bool, Float, Int

from b2l_jax.model.gaps import Gaps


def _rivals(gaps: Gaps, order: int) -> tuple[Int[np.ndarray, " gap"], Int[np.ndarray, " gap"]]:
    """Each gap's set, and its rank there. A set is of one pair, in waves that are read together."""
    size = len(gaps.panel.nodes)
    pairs = np.minimum(gaps.tails, gaps.heads) * size + np.maximum(gaps.tails, gaps.heads)
    ranked = np.lexsort((gaps.waves, pairs))
    is_first = np.r_[True, (np.diff(pairs[ranked]) != 0) | (np.diff(gaps.waves[ranked]) > order)]
    sets = is_first.cumsum() - 1
    back = np.argsort(ranked)
    return sets[back], (np.arange(len(gaps)) - np.flatnonzero(is_first)[sets])[back]


class Rota:
    """A step visits the same gaps in all chains, as a decision costs as much for one chain as for all.

    A chain with a smaller share than the largest passes over some of the visits.
    """

    def __init__(self, gaps: Gaps, order: int, rng: np.random.Generator) -> None:
        (self.sets, self.ranks), self.rng = _rivals(gaps, order), rng
        # At most one of a set is visited, so that each change of a cell or a covariate has one cause.
        self.most = 1 / np.bincount(self.sets)
        self.left = 0.0  # the share of the gaps that some chain has yet to be offered in the present order

    def next(
        self, shares: Float[np.ndarray, " lane"]
    ) -> tuple[Int[np.ndarray, " visit"], Bool[np.ndarray, "visit lane"]]:
        """The gaps that are visited, and the chains in which each is offered."""
        if self.left < shares.min() / 2:
            self.places, self.left = self.rng.random(len(self.most)), 1.0
            self.credits = self.rng.random((len(self.sets), len(shares)))
        self.left -= shares.min()
        stretches = np.minimum(shares.max(), self.most)
        self.places = (self.places + stretches) % 1
        visited = np.flatnonzero((self.places // stretches)[self.sets] == self.ranks)
        sets = self.sets[visited, None]
        is_due, self.credits[visited] = np.divmod(
            self.credits[visited] + np.minimum(shares, self.most[sets]) / stretches[sets], 1
        )
        return visited, is_due > 0
