"""Drawing the missing dyads of a panel, wave by wave and layer by layer.

A wave's gaps are drawn from the model, given its known dyads and the completed past (Krause, Huisman and
Snijders 2018). What the model does not cover comes from how often one state follows another in the panel:
the first wave, a layer that is left out, and what a dyad's next state says of its missing one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from b2l_jax.data import Panel
from b2l_jax.data.codes import UNKNOWN
from b2l_jax.findings import Finding
from b2l_jax.inference.checks.mixing import measure_sweeps
from b2l_jax.inference.missing.levels import LevelChain
from b2l_jax.model.components import Cut, Signs, designs, lags, movable, under_constraints, view
from b2l_jax.model.gaps import gaps_of
from b2l_jax.model.model import Model, changed, on_levels
from b2l_jax.model.strength import of_strength, with_levels
from b2l_jax.network import ANY, NEG, POS, SIGN_OF_STATE, state_of
from b2l_jax.runtime.devices import batch_width
from b2l_jax.sampling.choice import sweeper_for
from b2l_jax.sampling.dense.layout import Shape
from b2l_jax.terms.formula import Formula
from b2l_jax.terms.setting import Column, Nodes, Setting, Transition

Coefficients = Mapping[str, Float[np.ndarray, "lane term"]]
Table = Float[np.ndarray, "state state"]


def _frequencies(panel: Panel) -> tuple[Float[np.ndarray, " state"], Table, Table]:
    """The shares of the states, of those that follow each, and of those that return each."""
    nodes = np.arange(len(panel.nodes))
    known = (panel.codes != UNKNOWN) & [movable(panel, wave, nodes) for wave in range(len(panel))]
    states = state_of(panel.codes)
    shares = np.bincount(states[known], minlength=3) + np.array([1.0, 1, 0])  # Unsigned data stay so.
    shares /= shares.sum()

    def table(first: np.ndarray, second: np.ndarray, both: np.ndarray) -> Table:
        # A row gets one dyad more, at the shares, so that none is empty.
        counts = np.bincount(3 * first[both] + second[both], minlength=9).reshape(3, 3) + shares
        return counts / counts.sum(1, keepdims=True)

    following = table(states[:-1], states[1:], known[:-1] & known[1:])
    return shares, following, table(states, states.mT, known & known.mT)


def _ahead(
    panel: Panel, table: Table, wave: int, tails: Nodes, heads: Nodes
) -> Float[np.ndarray, "dyad state"]:
    """How likely each dyad's next value is after each state; 1 where that value is not known."""
    if wave + 1 == len(panel):
        return np.ones((len(tails), 3))
    later = panel.codes[wave + 1, tails, heads]
    return np.where((later == UNKNOWN)[:, None], 1.0, table.T[state_of(later)])


@dataclass(frozen=True, eq=False)
class _Ahead(Formula):
    """An offset by the log of `_ahead`."""

    shares: Float[np.ndarray, " state"]
    table: Table

    def _columns(self, setting: Setting) -> list[Column]:
        def column(ties: int) -> Column:
            mix = self.shares * [0, 1, 1] if ties == ANY else np.eye(3)[ties]

            def log_odds(now: Transition, tails: Nodes, heads: Nodes) -> np.ndarray:
                ahead = _ahead(now.panel, self.table, now.wave, now.nodes[tails], now.nodes[heads])
                return np.log(ahead @ mix / mix.sum() / ahead[:, 0])

            return replace(replace(setting, ties=ties).dyadic(f"ahead({ties})", log_odds), offset=1.0)

        return list(map(column, [ANY] if setting.layer == "interaction" else [POS, NEG]))


class Completer:
    """Completes a panel in batches. The first measures the sweeps for the others."""

    def __init__(self, model: Model, panel: Panel) -> None:
        self.panel, self.order = under_constraints(model, panel), lags(model)
        self.gaps, self.tied = gaps_of(self.panel), self.panel._unsigned_mask()
        self.shares, self.table, self.returned = _frequencies(self.panel)
        self.chain = LevelChain(self.panel, self.order) if panel.cuts else None
        model = on_levels(model, panel)
        if self.order and self.gaps[self.order : -1].any():
            ahead = _Ahead(self.shares, self.table)
            own = {name: self.chain for name in of_strength(model.formulas) if self.chain}
            model = changed(
                model, {name: terms + own.get(name, ahead) for name, terms in model.formulas.items()}
            )
        self.designs = designs(model, self.panel)
        self.plans: dict[tuple[str, int], tuple[int, bool, Shape]] = {}  # sweeps, whether it tours, shape
        self.findings: dict[str, Finding] = {}

    def batch(self, coef: Coefficients, rng: np.random.Generator) -> Int[np.ndarray, "lane wave node node"]:
        """A completed panel for each row of `coef`, which may leave components out.

        With strength, each sign comes multiplied by its tie's level.
        """
        levels = self.chain.levels(rng) if self.chain else None
        waves = np.tile(self.panel.codes, (batch_width(), 1, 1, 1))
        for wave, codes in enumerate(self.panel.codes):
            np.copyto(waves[:, wave], waves[:, wave - 1] if wave else 0, where=codes == UNKNOWN)
            if self.gaps[wave].any():
                signs = self._by_frequencies(waves, wave, rng)
                if wave >= self.order:
                    self._by_model(waves, wave, signs, coef, rng, levels)
        return waves if levels is None else waves * levels

    def _by_frequencies(self, waves: Signs, wave: int, rng: np.random.Generator) -> Signs:
        """Draws each gap alone, in place. Returns the sign that each dyad has if it is a tie."""
        gaps, directed = self.gaps[wave], self.panel.directed
        tails, heads = np.nonzero(gaps if directed else np.triu(gaps))
        chances = np.tile(self.shares, (len(waves), len(tails), 1))
        if directed:
            back = self.panel.codes[wave, heads, tails]
            chances[:, back != UNKNOWN] = self.returned[state_of(back[back != UNKNOWN])]
        if self.order and wave:
            was_there = self.panel.present[wave - 1, tails] & self.panel.present[wave - 1, heads]
            chances[:, was_there] = self.table[state_of(waves[:, wave - 1, tails, heads])][:, was_there]
        if self.order:
            chances *= _ahead(self.panel, self.table, wave, tails, heads)
        none, positive, negative = np.moveaxis(chances, 2, 0)
        sign = SIGN_OF_STATE[np.where(rng.random(none.shape) * (positive + negative) < positive, POS, NEG)]
        is_tie = (rng.random(none.shape) * chances.sum(2) > none) | self.tied[wave, tails, heads]
        signs = waves[:, wave].copy()
        for ends in [(tails, heads), (heads, tails)][: 2 - directed]:
            signs[:, *ends], waves[:, wave, *ends] = sign, sign * is_tie
        return signs

    def _by_model(
        self,
        waves: Signs,
        wave: int,
        signs: Signs,
        coef: Coefficients,
        rng: np.random.Generator,
        levels: Signs | None,
    ) -> None:
        """Draws the gaps anew, in place, in each component that has coefficients."""
        nodes = np.flatnonzero(self.panel.present[wave - self.order : wave + 1].all(0))
        among = ..., nodes[:, None], nodes
        recent = waves[:, wave - self.order : wave + 1][among].swapaxes(0, 1)[::-1]
        sizes = 1 if levels is None else levels[:, wave - self.order : wave + 1][among].swapaxes(0, 1)[::-1]
        strong = [name for name in of_strength(self.designs) if name in coef]

        def transition_of(network: Signs, free: Bool[np.ndarray, "lane node node"]) -> Transition:
            return Transition(self.panel, wave, nodes, recent[1:], network, free).with_weights(recent * sizes)

        def draw(name: str, own: Transition) -> Signs:
            return self._draw(Cut(name, self.designs[name], (own,), self.panel.directed), coef[name], rng)

        for name in (name for name in self.designs if name in coef and name not in strong):
            is_of_ties = name.startswith("interaction")
            network, free = view(name, recent[min(self.order, 1)], recent[0])
            open_gaps: Bool[np.ndarray, "node node"] = self.gaps[wave] & ~(self.tied[wave] & is_of_ties)
            if (free := free & open_gaps[among]).any():
                drawn = draw(name, transition_of(network, free))
                np.copyto(recent[0], drawn * signs[among] if is_of_ties else drawn, where=free)
        waves[:, wave][among] = recent[0]
        if strong and levels is not None:
            whole = transition_of(recent[0], self.gaps[wave][among][None])
            levels[:, wave][among] = abs(with_levels(strong, whole, recent[0], draw))

    def _draw(self, component: Cut, coef: Float[np.ndarray, "lane term"], rng: np.random.Generator) -> Signs:
        key = component.name, component.transitions[0].wave
        sweeps, is_touring, shape = self.plans.get(key, (0, False, None))
        sampler = sweeper_for(component, shape)
        if not sweeps:
            sweeps, found = measure_sweeps(sampler, coef, rng)
            self.findings |= {each.component: each for each in found}
        elif is_touring:
            sampler.start_touring()
        self.plans[key] = sweeps, sampler.is_touring, sampler.shape
        return sampler.networks_of(sampler.run(coef, rng, thin=sweeps), 0)
