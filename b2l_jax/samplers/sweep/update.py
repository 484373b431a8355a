"""The Gibbs update of one dyad, for a batch of chains."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt

from b2l_jax.network import NONE, Neighbourhood, Network, Words
from b2l_jax.runtime.xla import barrier, take
from b2l_jax.samplers.chains import Chains, Recipe
from b2l_jax.samplers.sweep.rows import Around
from b2l_jax.samplers.taper import Excess, cost
from b2l_jax.terms.statistics import Changes, Statistic, weighted_change


def _log_odds(recipe: Recipe, around: Around, chains: Chains) -> list[Float[Array, " chain"]]:
    """Of each state after the first, against the first. All statistics share one sum over the partners."""

    def weighted(state: int, sign: int) -> list[tuple[Array, Statistic, int]]:
        pairs = zip(recipe.statistics, chains.coef, strict=True)
        return [(sign * coef, statistic, state) for statistic, coef in pairs if state != NONE]

    first, *others = recipe.states
    return around.totals(
        lambda near: [weighted_change(near, weighted(state, 1) + weighted(first, -1)) for state in others]
    )


def draw(recipe: Recipe, log_odds: Sequence[Array], uniform: Float[Array, " chain"]) -> UInt[Array, " chain"]:
    """The dyad's new state."""
    first, *others = recipe.states
    if len(others) == 1:
        return jnp.where(uniform < jax.nn.sigmoid(log_odds[0]), others[0], first)
    top = jnp.maximum(jnp.maximum(*log_odds), 0.0)
    one, two = (jnp.exp(odds - top) for odds in log_odds)
    level = uniform * (one + two + jnp.exp(-top))
    return jnp.where(level < one, others[0], jnp.where(level < one + two, others[1], first))


def _overrelaxed(
    recipe: Recipe, log_odds: Array, old: Array, uniform: Float[Array, " chain"], boldness: Float[Array, ""]
) -> UInt[Array, " chain"]:
    """The new one of two states. A `boldness` of 0 is Gibbs's rule, and 1 is that of Metropolis.

    Both keep the distribution, but the second changes a dyad more often, and so mixes faster (Peskun 1973).
    """
    first, second = recipe.states
    chance = jax.nn.sigmoid(log_odds)
    evenness = jnp.minimum(chance, 1 - chance) / jnp.maximum(chance, 1 - chance)
    return jnp.where(uniform < chance + boldness * evenness * (chance - (old == second)), second, first)


def changes_of(recipe: Recipe, around: Around) -> list[Float[Array, "statistic chain"]]:
    """Each statistic with the dyad in each state after the first, less that with it in the first."""
    first, *others = recipe.states

    def sums(near: Neighbourhood) -> list[Changes]:
        def parts(statistic: Statistic, state: int) -> Changes:
            return [] if state == NONE else statistic.change(near, state)

        return [
            parts(each, state) + [-part for part in parts(each, first)]
            for state in others
            for each in recipe.statistics
        ]

    totals, size = around.totals(sums), len(recipe.statistics)
    return [jnp.stack(totals[start : start + size]) for start in range(0, len(totals), size)]


def of_state(
    recipe: Recipe, steps: Sequence[Array], state: UInt[Array, " chain"]
) -> Float[Array, "term chain"]:
    return reduce(
        add,
        [jnp.where(state == other, step, 0.0) for other, step in zip(recipe.states[1:], steps, strict=True)],
    )


def weighed(
    recipe: Recipe, around: Around, chains: Chains, excess: Excess
) -> tuple[list[Float[Array, " chain"]], Callable[[Array], Excess]]:
    """The log odds of the dyad's states, and a function that gives a taper's excess for its new state."""
    if chains.penalty is None or excess is None:
        return in_field(recipe, around, chains, _log_odds(recipe, around, chains)), lambda _: None
    changes = changes_of(recipe, around)
    steps = list(map(chains.penalty.step, changes))
    in_first = excess - of_state(recipe, steps, around.state)
    log_odds = [
        (chains.coef * change).sum(0) - cost(in_first, step)
        for change, step in zip(changes, steps, strict=True)
    ]
    return in_field(recipe, around, chains, log_odds), lambda new: in_first + of_state(recipe, steps, new)


def in_field(recipe: Recipe, around: Around, chains: Chains, log_odds: list[Array]) -> list[Array]:
    fields, (first, *others) = [], recipe.states
    if chains.field is not None:
        fields.append(take(chains.field, around.near.cell))
    if chains.node_fields is not None:
        nodes, rows = around.places["ends"][1:3] - around.near.network.num_cells, chains.node_fields
        fields += [
            take(rows.reshape(-1, *rows.shape[2:]), nodes[end] + end * rows.shape[1]) for end in (0, 1)
        ]
    for field in fields:
        log_odds = [odds + field[state] - field[first] for odds, state in zip(log_odds, others, strict=True)]
    return log_odds


def update(
    recipe: Recipe,
    network: Network,
    chains: Chains,
    excess: Excess,
    cell: Array,
    uniform: Float[Array, " chain"],
    boldness: Float[Array, ""] | None,
) -> tuple[Words, Excess]:
    """Draw one dyad anew in every chain for which it is free. A taper's `excess` is kept up to date."""
    around = Around.of(network, chains.words, cell, chains.decays)
    old, (log_odds, excess_at) = around.state, weighed(recipe, around, chains, excess)
    pulled = [odds + chains.pull[place] - chains.pull[0] for place, odds in enumerate(log_odds, 1)]
    if boldness is None or len(pulled) > 1:
        drawn = draw(recipe, pulled, uniform)
    else:
        drawn = _overrelaxed(recipe, pulled[0], old, uniform, boldness)
    new = barrier(jnp.where(take(network.free, cell), drawn.astype(old.dtype), old))
    return around.written(new), excess_at(new)


def put(
    recipe: Recipe, network: Network, chains: Chains, excess: Excess, cell: Array, new: UInt[Array, " chain"]
) -> tuple[Words, Excess, Float[Array, " chain"]]:
    """Give a dyad these states. Also returns what that adds to the log weight."""
    around = Around.of(network, chains.words, cell, chains.decays)
    log_odds, excess_at = weighed(recipe, around, chains, excess)
    gain = of_state(recipe, log_odds, new) - of_state(recipe, log_odds, around.state)
    # XLA copies the table unless the write provably follows every read. So it waits for the gain.
    late = new + jnp.isnan(gain) * barrier(jnp.zeros((), new.dtype))
    return around.written(late), excess_at(new), gain
