"""Changing missing dyads in all the networks that hold them, one gap after another.

A gap changes which networks a component could have had, and so its normalising constant. The exchange
algorithm (Murray, Ghahramani and MacKay 2006) cancels that constant with a network that was simulated under
the proposal. So a table here has its chains twice: the completed data, and then the simulated networks.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from b2l_jax.network import NEG, NONE, POS, Network, Words
from b2l_jax.runtime.xla import barrier, inner_routine, take
from b2l_jax.samplers.chains import Chains, Recipe
from b2l_jax.samplers.running import broadcasting, measuring
from b2l_jax.samplers.sweep.rows import Around
from b2l_jax.samplers.sweep.update import changes_of, draw, in_field, of_state, weighed
from b2l_jax.samplers.taper import Excess
from b2l_jax.samplers.uniforms import uniform_at
from b2l_jax.terms.families.operators import INFINITE

# The log weight of a state that is not allowed. Unlike minus infinity, it can be taken from itself.
RULED_OUT = -1e30
# What a state loses if a cell is not meant to land in it. Only a constraint outweighs that.
SHUNNED = np.float32(INFINITE / 2)
# The set of states, before and after, of a cell that an offer leaves alone.
EVERY_STATE = np.uint8(7)


class Offers(NamedTuple):
    """What some changes of gaps mean to one network. A set of states has a bit for each state."""

    cells: UInt[Array, " offer"]
    before: UInt[Array, "offer chain"]  # the states that the cell may have now
    after: UInt[Array, "offer chain"]  # and those that it may have if the offer is taken
    landing: UInt[Array, "offer chain"]  # those of them that it is then meant to be put in
    # What covariates that read the gap then add to each state: of the cell, and of its reverse.
    shifts: Float[Array, "offer 2 3 chain"] | None = None
    # If a taper's centre is the completed data: their statistics now, and the number 1, in its units.
    centre: Float[Array, "2 term lane"] | None = None


def _log_total(weights: Sequence[Array]) -> Float[Array, " chain"]:
    top = jnp.max(jnp.stack(weights), 0)
    return top + jnp.log(sum(jnp.exp(own - top) for own in weights))


def _is_among(state: int, states: UInt[Array, " chain"]) -> Bool[Array, " chain"]:
    return (states >> state & 1) != 0


def _tapered(
    recipe: Recipe, around: Around, chains: Chains, excess: Array, after: Array, centre: Array | None
) -> tuple[list[Array], list[Array], Callable[[Array], Array]]:
    """Each state's log weight, now and after the offer; and a function from a state to the taper's excess."""
    assert chains.penalty
    changes, width = changes_of(recipe, around), len(after) // 2
    steps = list(map(chains.penalty.step, changes))
    empty = excess - of_state(recipe, steps, around.state)

    def weights(of_data: Array) -> list[Array]:
        """A centre that has moved by `of_data` has another width too."""
        shift, narrowing = jnp.float32(0), jnp.float32(1)
        if centre is not None:
            (start, unit), shift = jnp.tile(centre, 2), jnp.tile(of_data[:, :width], 2)
            narrowing = jnp.maximum(abs(start), unit) / jnp.maximum(abs(start + shift), unit)
        plain = [(chains.coef * change).sum(0) for change in changes]
        gains = [jnp.float32(0), *in_field(recipe, around, chains, plain)]
        pairs = zip(gains, [jnp.float32(0), *steps], strict=True)
        return [gain - (narrowing * (empty + step - shift) ** 2).sum(0) for gain, step in pairs]

    own = jnp.where(after == 1 << POS, POS, jnp.where(after == 1 << NEG, NEG, NONE))
    moved = jnp.where(after == EVERY_STATE, excess, empty + of_state(recipe, steps, own))
    return weights(excess), weights(moved), lambda state: empty + of_state(recipe, steps, state)


class Weighing(NamedTuple):
    """What an offer means to a network."""

    log_ratio: Float[Array, " chain"]  # of the network's weights, summed over the cell's own states
    around: Around
    state: UInt[Array, " chain"]  # the cell's, if the offer is taken
    excess_at: Callable[[Array], Array] | None  # from a state to any taper's excess

    def written(self, is_taken: Bool[Array, " chain"]) -> tuple[Words, Excess]:
        state = barrier(jnp.where(is_taken, self.state, self.around.state))
        return self.around.written(state), self.excess_at and self.excess_at(state)


def _weighed(
    recipe: Recipe,
    network: Network,
    chains: Chains,
    excess: Excess,
    offers: Offers,
    at: Array,
    uniform: Array,
) -> Weighing:
    every = replace(recipe, states=(NONE, POS, NEG) if NEG in recipe.states else (NONE, POS))
    around = Around.of(network, chains.words, take(offers.cells, at), chains.decays)
    before, after = take(offers.before, at), take(offers.after, at)
    if chains.penalty is None or excess is None:
        log_odds, excess_at = weighed(every, around, chains, None)[0], None
        old = new = [jnp.zeros_like(log_odds[0]), *log_odds]
    else:
        old, new, excess_at = _tapered(every, around, chains, excess, after, offers.centre)
    elsewhere = jnp.float32(0)
    if offers.shifts is not None:
        own, of_reverse = take(offers.shifts, at)
        new = [weight + own[state] for state, weight in enumerate(new)]
        if network.directed:
            reverse = around.near.state("ji")
            elsewhere = jnp.where(
                reverse == POS, of_reverse[POS], jnp.where(reverse == NEG, of_reverse[NEG], 0)
            )

    def allowed(weights: list[Array], states: Array) -> list[Array]:
        return [
            jnp.where(_is_among(state, states), weight, RULED_OUT) for state, weight in enumerate(weights)
        ]

    old, new = allowed(old, before), allowed(new, after)
    landing = [own - SHUNNED * ~_is_among(state, take(offers.landing, at)) for state, own in enumerate(new)]
    top = jnp.max(jnp.stack(landing), 0)
    # `draw` takes odds against the first state. Those stay in range if that state is only very unlikely.
    first = jnp.maximum(landing[0] - top, -jnp.float32(80))
    drawn = draw(every, [own - top - first for own in landing[1:]], uniform).astype(around.state.dtype)
    log_ratio = _log_total(new) - _log_total(old) + elsewhere
    return Weighing(log_ratio, around, jnp.where(before != after, drawn, around.state), excess_at)


@broadcasting
def imposed(recipe: Recipe, network: Network, chains: Chains, offers: Offers, count: Int[Array, ""]) -> Words:
    """The words with the first offers taken.

    A cell that they set free is drawn given the network as it was. So when proposals are taken back, it
    answers to the other proposals, as the rest of the network has done.
    """

    def with_drawn(at: Array, states: Array) -> Array:
        uniform = barrier(uniform_at(chains.seed, jnp.int32(0), at))
        state = barrier(_weighed(recipe, network, chains, None, offers, at, uniform).state)
        return lax.dynamic_update_index_in_dim(states, state, at, 0, allow_negative_indices=False)

    def written(at: Array, words: Words) -> Words:
        return Around.of(network, words, take(offers.cells, at), chains.decays).written(take(states, at))

    empty = jnp.zeros(offers.after.shape, chains.words[0].dtype)
    states = inner_routine(partial(lax.fori_loop, jnp.int32(0), count, with_drawn))(empty)
    return inner_routine(partial(lax.fori_loop, jnp.int32(0), count, written))(chains.words)


def _doubled(network: Network, chains: Chains) -> tuple[Network, Chains]:
    """With the completed data, which are the network's own words, ahead of the simulated networks."""

    def twice(values: Array) -> Array:
        """One lane serves all chains as it is."""
        return values if values.shape[-1] == 1 else jnp.concatenate([values, values], -1)

    words = tuple(jnp.concatenate(both, -1) for both in zip(network.words, chains.words, strict=True))
    own, covariates = jax.tree.map(twice, (network.words, network.covariates))
    return replace(network, words=own, covariates=covariates), jax.tree.map(twice, chains)._replace(
        words=words
    )


@broadcasting
def decided(
    recipes: tuple[Recipe, ...],
    tables: Sequence[tuple[Network, Chains, Offers]],
    thresholds: Float[Array, "offer chain"],
    seed: UInt[Array, "2 2*chain"],
    count: Int[Array, ""],
) -> tuple[list[tuple[Words, Words]], Bool[Array, "offer chain"]]:
    """Takes each of the first offers whose log exchange ratio passes its threshold.

    Returns, for each table, the completed and the simulated words; and the offers that were taken.
    """
    width = thresholds.shape[1]
    doubled = [
        (recipe, *_doubled(*table[:2]), table[2]) for recipe, table in zip(recipes, tables, strict=True)
    ]

    def one(at: Array, carry: tuple[list[tuple[Words, Excess]], Array]) -> Any:
        uniform = barrier(uniform_at(seed, jnp.int32(0), at))
        weighings = [
            _weighed(recipe, network, chains._replace(words=words), excess, offers, at, uniform)
            for (recipe, network, chains, offers), (words, excess) in zip(doubled, carry[0], strict=True)
        ]
        total = barrier(reduce(add, [own.log_ratio for own in weighings]))
        is_taken = barrier(total[:width] - total[width:] > take(thresholds, at))
        taken = lax.dynamic_update_index_in_dim(carry[1], is_taken, at, 0, allow_negative_indices=False)
        return [own.written(jnp.tile(is_taken, 2)) for own in weighings], taken

    start = [
        (
            chains.words,
            chains.penalty and chains.penalty.excess(measuring(recipe, network, chains.decays)(chains.words)),
        )
        for recipe, network, chains, _ in doubled
    ]
    loop = inner_routine(lambda carry: lax.fori_loop(jnp.int32(0), count, one, carry))
    ended, taken = loop((start, jnp.zeros(thresholds.shape, bool)))
    halves = slice(width), slice(width, None)
    return [tuple(tuple(word[:, half] for word in words) for half in halves) for words, _ in ended], taken  # type: ignore[misc]
