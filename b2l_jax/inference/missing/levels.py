"""The strength of missing ties, from how often one level follows another in the panel."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from b2l_jax.data import Panel
from b2l_jax.data.codes import UNKNOWN
from b2l_jax.model.gaps import gaps_of
from b2l_jax.model.strength import num_levels, with_filled_levels
from b2l_jax.runtime.devices import batch_width
from b2l_jax.terms.formula import Formula
from b2l_jax.terms.setting import Column, Nodes, Setting, Transition


class LevelChain(Formula):
    """A Markov chain on a dyad's levels, with 0 for no tie. It stands in where the model says nothing.

    As a formula, it is an offset by what a dyad's next level says of its missing one.
    """

    def __init__(self, panel: Panel, order: int) -> None:
        assert panel.strength is not None
        self.panel, self.order, self.observed, size = panel, order, panel.strength, num_levels(panel) + 1
        known = (panel.codes != UNKNOWN) & ~np.eye(len(panel.nodes), dtype=bool)
        both = known[:-1] & known[1:]
        # Every level gets one dyad more, and so does every row, so that nothing is impossible.
        counts = np.bincount(self.observed[known], minlength=size) + 1
        self.shares = counts / counts.sum()
        self.table = np.tile(self.shares, (size, 1))
        np.add.at(self.table, (self.observed[:-1][both], self.observed[1:][both]), 1)
        self.table /= self.table.sum(1, keepdims=True)

    def levels(self, rng: np.random.Generator) -> Int[np.ndarray, "lane wave node node"]:
        """The level that each dyad has if it is a tie: as observed, or drawn given the waves on each side."""
        panel = self.panel
        levels = np.tile(with_filled_levels(panel, np.ones_like(panel.codes)), (batch_width(), 1, 1, 1))
        for wave, gaps in enumerate(gaps_of(panel)):
            tails, heads = np.nonzero(gaps if panel.directed else np.triu(gaps))
            chances = np.tile(self.shares, (len(tails), 1))
            if self.order and wave:
                was_seen = panel.codes[wave - 1, tails, heads] != UNKNOWN
                chances[was_seen] = self.table[self.observed[wave - 1, tails, heads]][was_seen]
            totals = (chances * self._ahead(wave, tails, heads))[:, 1:].cumsum(1)
            drawn = 1 + (rng.random((len(levels), len(tails), 1)) * totals[:, -1:] > totals).sum(2)
            levels[:, wave, tails, heads] = drawn
            if not panel.directed:
                levels[:, wave, heads, tails] = drawn
        return levels

    def _ahead(self, wave: int, tails: Nodes, heads: Nodes) -> Float[np.ndarray, "dyad level"]:
        """How likely each dyad's next level is after each level; 1 where the next is not known."""
        if not self.order or wave + 1 == len(self.panel):
            return np.ones((len(tails), len(self.shares)))
        is_seen = self.panel.codes[wave + 1, tails, heads] != UNKNOWN
        return np.where(is_seen[:, None], self.table.T[self.observed[wave + 1, tails, heads]], 1.0)

    def _columns(self, setting: Setting) -> list[Column]:
        level = setting.level

        def log_odds(now: Transition, tails: Nodes, heads: Nodes) -> np.ndarray:
            ahead = self._ahead(now.wave, now.nodes[tails], now.nodes[heads])
            return np.log(np.average(ahead[:, level:], 1, self.shares[level:]) / ahead[:, level - 1])

        return [replace(setting.dyadic("ahead", log_odds), offset=1.0)]
