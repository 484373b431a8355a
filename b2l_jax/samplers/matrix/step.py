"""The matrix step: every free dyad is offered a change, and one decision takes all changes or none.

The offers are locally balanced (Zanella 2020; Zhang, Liu and Liu 2022). A few matrix products give the
odds of all dyads, so a network is renewed in far fewer steps in sequence than a sweep takes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from b2l_jax.network import ANY, NEG, POS, Network, Pace, Words, is_in
from b2l_jax.samplers.chains import IRRESISTIBLE, Chains, Recipe
from b2l_jax.samplers.matrix.forms import Ties, View, shares
from b2l_jax.samplers.packing import words_of_states
from b2l_jax.samplers.taper import cost
from b2l_jax.samplers.uniforms import uniform_at
from b2l_jax.terms.statistics import Dyadic

# Far from where the rate was tuned, a chain is offered so many changes that it would refuse them all. So each
# step divides the rate by one of these, at random. With fewer slow steps, a chain from a full or an empty
# network stays there even under an easy model, and passes for trapped.
SLOWER = (1, 1, 1, 1, 1, 4, 16, 64)
# Offers at the root of the odds are the likeliest to be accepted together (Zhang, Liu and Liu 2022). But
# they waste many on changes that are undone at once. So past this gain or loss they follow the rule of
# Metropolis, which is balanced too. That saves a quarter of the steps on the Senate's new signs.
MOST_ROOTED = 4
# The streams of random numbers below this one are the sweeps', and the negative ones are the moves'.
FIRST_STREAM = 2**30


class Survey(NamedTuple):
    """One chain's network, and what a step needs to know of it."""

    state: UInt[Array, " cell"]
    differences: Float[Array, " statistic"]  # less the observed statistics
    excess: Float[Array, " term"] | None
    gains: Float[Array, "state free"]  # what a dyad adds to the log weight by going to each state


class OneChain:
    """The pure functions of one chain, whose arrays have lost their last axis."""

    def __init__(self, recipe: Recipe, network: Network, pace: Pace, chains: Chains) -> None:
        self.recipe, self.network, self.chains = recipe, network, chains
        self.view = partial(View, network, pace.cell_of, chains.decays)
        self.ties = partial(Ties.of, cell_of=pace.cell_of)
        self.states, self.free = np.array(recipe.states, np.uint8)[:, None], network.free[:, 0]
        self.observed = self._shares(self.view(self.ties(self._state(network.words)[:, 0])))
        field = jnp.zeros((len(self.free), 3), jnp.float32) if chains.field is None else chains.field
        if chains.node_fields is not None:
            tails, heads = (network.ends[: len(self.free), 1:3] - network.num_cells).T
            field += chains.node_fields[0, tails] + chains.node_fields[1, heads]
        self.field = chains.pull[:, None] + field.T[np.array(recipe.states)]

    def _state(self, words: Words) -> UInt[Array, " cell"]:
        return self.network.packing.state(words)[: self.network.num_cells].astype(jnp.uint8)

    def _shares(self, view: View) -> list[Array]:
        return [shares(statistic, view) for statistic in self.recipe.statistics]

    def _is_now(self, state: UInt[Array, " cell"]) -> Bool[Array, "state free"]:
        return state[None, : len(self.free)] == self.states

    def _slopes(self, ties: Ties, coef: Array, is_gaining: bool) -> dict[int, Float[Array, " free"]]:
        """For each set of ties, what a free dyad adds to the log weight by being one of them."""

        def log_weight(ties: Ties) -> Array:
            return (coef * jnp.stack([own.sum() for own in self._shares(self.view(ties, is_gaining))])).sum()

        by_cell, by_node = jax.grad(log_weight)(ties)
        tails, heads = (self.network.ends[: len(self.free), end] - self.network.num_cells for end in (1, 2))
        return {
            key: by_cell[key][: len(tails)] + (own if self.network.directed else own + own.T)[tails, heads]
            for key, own in by_node.items()
        }

    def survey(self, state: UInt[Array, " cell"]) -> Survey:
        ties, coef, penalty, excess = self.ties(state), self.chains.coef, self.chains.penalty, None
        # Taken entry by entry, the differences keep their digits.
        pairs = zip(self._shares(self.view(ties)), self.observed, strict=True)
        differences = jnp.stack([(own - observed).sum() for own, observed in pairs])
        if penalty is not None:
            excess = penalty.excess(differences)
            coef = coef - 2 * (penalty.loadings * excess[:, None]).sum(0)
        up, down = self._slopes(ties, coef, True), self._slopes(ties, coef, False)
        gains = self.field - jnp.where(self._is_now(state), self.field, 0).sum(0)
        for key in (POS, NEG, ANY):
            is_one = is_in(state[: len(self.free)], key)
            # A user's term may have no slope at a corner.
            slope = jnp.nan_to_num(jnp.where(is_one, down[key], up[key]), posinf=0, neginf=0)
            gains += (is_in(self.states, key).astype(np.float32) - is_one) * slope
        return Survey(state, differences, excess, gains)

    def log_chances(
        self, now: Survey, rate: Array | float, is_gibbs: Array | bool
    ) -> Float[Array, "state free"]:
        """Of each dyad's being offered each state."""
        balanced = jnp.log(rate) + (now.gains - jnp.maximum(abs(now.gains) - MOST_ROOTED, 0)) / 2
        odds = jnp.where(is_gibbs, now.gains, balanced)
        odds = jnp.where(self._is_now(now.state), 0.0, odds)
        return jnp.where(self.free, jax.nn.log_softmax(odds, axis=0), 0.0)

    def _uniforms(self, stream: Int[Array, ""], first: int, count: int) -> Float[Array, " count"]:
        seed = jnp.broadcast_to(self.chains.seed[:, None], (2, count))
        return uniform_at(seed, stream, jnp.arange(first, first + count))

    def offer(
        self, now: Survey, stream: Int[Array, ""], rate: Array, is_gibbs: Array | bool = False
    ) -> tuple[Survey, Float[Array, ""]]:
        """A proposal, and the log of its Metropolis-Hastings ratio."""
        forth, count = self.log_chances(now, rate, is_gibbs), len(self.free)
        place = (self._uniforms(stream, 2, count) >= jnp.exp(forth[:-1]).cumsum(0)).sum(0)
        drawn = jnp.where(self.free, jnp.asarray(self.states)[place, 0], now.state[:count])
        new = self.survey(now.state.at[:count].set(drawn))
        was, becomes = self._is_now(now.state), self._is_now(new.state)
        by_dyad = jnp.where(was, self.log_chances(new, rate, is_gibbs) - self.field, 0).sum(0)
        by_dyad -= jnp.where(becomes, forth - self.field, 0).sum(0)
        log_ratio = by_dyad.sum() + (self.chains.coef * (new.differences - now.differences)).sum()
        if now.excess is not None and new.excess is not None:
            log_ratio -= cost(now.excess, new.excess - now.excess)
        return new, log_ratio

    @property
    def _is_sure(self) -> Bool[Array, ""]:
        """Whether Gibbs draws of all dyads at once need no decision, as they are independent or pulled."""
        chains, is_dependent = (
            self.chains,
            np.array([not isinstance(s, Dyadic) for s in self.recipe.statistics]),
        )
        is_tapered = chains.penalty is not None and chains.penalty.loadings.any()
        return ~((chains.coef * is_dependent).any() | is_tapered) | (chains.pull.max() >= IRRESISTIBLE)

    def advance(self, pace: Pace, number: Int[Array, ""], num_steps: Int[Array, ""]) -> Words:
        is_sure, slower = self._is_sure, jnp.array(SLOWER, jnp.float32)

        def step(at: Array, now: Survey) -> Survey:
            stream = FIRST_STREAM + number * pace.num_steps + at
            choosing, deciding = self._uniforms(stream, 0, 2)
            rate = pace.rate / slower[(choosing * len(SLOWER)).astype(jnp.int32)]
            new, log_ratio = self.offer(now, stream, rate, is_sure)
            is_taken = (is_sure | (jnp.log(deciding) < log_ratio)) & (at < pace.num_steps)
            return jax.tree.map(partial(jnp.where, is_taken), new, now)

        state = lax.fori_loop(
            jnp.int32(0), num_steps, step, self.survey(self._state(self.chains.words))
        ).state
        return tuple(word[:, 0] for word in words_of_states(self.network, state[pace.cell_of]))

    def trial(self, rates: Float[Array, " rate"]) -> tuple[Float[Array, " rate"], Float[Array, ""]]:
        """How many dyads a step is expected to change at each rate, and how many a Gibbs sweep would."""
        now = self.survey(self._state(self.chains.words))

        def changed(own: tuple[Array, Array]) -> Array:
            new, log_ratio = self.offer(now, *own)
            return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0))) * (new.state != now.state).sum()

        gibbs = jnp.exp(self.log_chances(now, 1.0, True))
        by_sweep = jnp.where(self.free & ~self._is_now(now.state), gibbs, 0).sum()
        return lax.map(changed, (jnp.arange(len(rates)), rates)), by_sweep


@jax.numpy_rank_promotion("allow")
def _by_chain(function: Callable[[OneChain], Any], recipe: Recipe, network: Network, chains: Chains) -> Any:
    """Results have the chains last. Each chain sees its own lane of each array that has several."""

    def one(own: Chains, lane: Int[Array, ""]) -> Any:
        def own_lane(leaf: Array) -> Array:
            return leaf if leaf.shape[-1] == 1 else leaf[..., lane, None]

        words, covariates, free = jax.tree.map(own_lane, (network.words, network.covariates, network.free))
        assert network.pace
        seen = replace(network, words=words, covariates=covariates, free=free)
        return function(OneChain(recipe, seen, network.pace, own))

    return jax.vmap(one, -1, -1)(chains._replace(tally=None), jnp.arange(chains.coef.shape[1]))


def stepped(
    recipe: Recipe, network: Network, pace: Pace, chains: Chains, number: Array, num_steps: Array
) -> Words:
    """The words after the steps of the sweep with this number."""
    return _by_chain(lambda one: one.advance(pace, number, num_steps), recipe, network, chains)


def trial(
    recipe: Recipe, network: Network, chains: Chains, rates: Float[Array, " rate"]
) -> tuple[Float[Array, "rate chain"], Float[Array, " chain"]]:
    """`OneChain.trial` for a batch."""
    return _by_chain(lambda one: one.trial(rates), recipe, network, chains)
