"""A component in which a gap reaches far, as under `in_triangles`. A step's changes are judged together.

That is the exchange algorithm on whole networks (Murray, Ghahramani and MacKay 2006). It is exact for any
term, but takes only a few changes at a time.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int

from b2l_jax.inference.missing.simulated import Simulated
from b2l_jax.model.gaps import Weights
from b2l_jax.network import SIGN_OF_STATE, Decays
from b2l_jax.samplers import observing
from b2l_jax.samplers.layout import words_of
from b2l_jax.simulation.simulator import Coef, Run
from b2l_jax.simulation.sweeper import Sweeper

Networks = list[Int[np.ndarray, "lane node node"]]  # by transition


def _log_weights(sampler: Sweeper, coef: Coef, networks: Networks) -> Float[np.ndarray, " lane"]:
    """Of these networks, less that of the data. Both have any taper taken off."""
    decays, total = Decays.of(sampler.design.decay_values(coef).T), np.zeros(len(coef))
    by_transition, effects = sampler.by_transition(coef), sampler.effects
    words = list(
        map(partial(words_of, sampler.cut), sampler.cut.transitions, networks, sampler.cells, sampler.shapes)
    )
    for place, network in enumerate(sampler.networks):
        own, data = (
            observing.totals(sampler.recipe, replace(network, words=each), decays)
            for each in (tuple(words[place]), network.words)
        )
        total += (
            np.c_[by_transition[place], np.ones((len(coef), 2))] @ sampler.loadings[place] * (own - data).T
        ).sum(1)
        if penalty := sampler.penalties[place]:
            total -= (penalty.excess(own - data) ** 2 - penalty.observed**2).sum(0)
    if effects and effects.incidences:
        differences = effects.node_differences(
            sampler.among_free(list(map(tuple, words))), sampler.all_free_states()
        )
        total += (differences * effects.natural(coef)).sum(0)
    return total


class Entangled(Simulated):
    """It is laid out anew for each set of weights."""

    def start(self, weights: Weights) -> None:
        self.sampler = self._under(weights)

    def _under(self, weights: Weights) -> Sweeper:
        sampler = self._on(self.gaps.placed(weights)).moving_as(self.sampler)
        sampler.meter = self.sampler.meter
        return sampler

    def _simulated(self, sampler: Sweeper, run: Run | None) -> Networks:
        if run is None:
            return [each.observed for each in sampler.cut.transitions]
        return [sampler.networks_of(run, place) for place in range(len(sampler.networks))]

    def _moved(self, networks: Networks, old: Sweeper, new: Sweeper, rng: np.random.Generator) -> Networks:
        """As networks of the new weights. A dyad that these set free takes any state, with equal chances."""
        moved = []
        for own, before, after in zip(networks, old.cut.transitions, new.cut.transitions, strict=True):
            states = rng.choice(SIGN_OF_STATE[list(new.recipe.states)], own.shape)
            states = states if new.cut.directed else np.triu(states) + np.triu(states, 1).mT
            moved.append(np.where(after.free, np.where(before.free, own, states), after.observed))
        return moved

    def log_ratio(self, coef: Coef, weights: Weights, rng: np.random.Generator) -> Float[np.ndarray, " lane"]:
        """Of the exchange step that goes to these weights."""
        old, new = self.sampler, self._under(weights)
        self.kept = self._simulated(old, self.run)
        start = new.measured(coef, self._moved(self.kept, old, new, rng))
        self.drawn = self._simulated(new, self.swept(new, coef, start, rng, self.answer_sweeps))
        back = self._moved(self.drawn, new, old, rng)
        pairs = zip(old.cut.transitions, new.cut.transitions, strict=True)
        lost = sum(before.free.sum((1, 2)) - after.free.sum((1, 2)) for before, after in pairs)
        chances = lost / (1 if new.cut.directed else 2) * np.log(len(new.recipe.states))
        return _log_weights(old, coef, back) - _log_weights(new, coef, self.drawn) + chances

    def settle(self, coef: Coef, weights: Weights, is_taken: Bool[np.ndarray, " lane"]) -> None:
        self.sampler = self._under(weights)
        networks = [
            np.where(is_taken[:, None, None], *both) for both in zip(self.drawn, self.kept, strict=True)
        ]
        self.run = self.sampler.measured(coef, networks)
