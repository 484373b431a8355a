"""The Gibbs update of one dyad, for a batch of chains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt

from b2l_jax.network import NEG, NONE, POS, Decays, Neighbourhood, Network, Words
from b2l_jax.runtime.kernels import IS_OLD_XLA, barrier, take
from b2l_jax.sampling.dense.rows import Around
from b2l_jax.terms.custom import Custom
from b2l_jax.terms.statistics import Changes, Statistic, weighted_change
from b2l_jax.terms.triads import Triads

Excess = Float[Array, "term chain"] | None  # None without a taper


@dataclass(frozen=True)
class Kernel:
    """All that a compiled sweep depends on, besides shapes."""

    statistics: tuple[Statistic, ...]
    states: tuple[int, ...]

    @property
    def fits_one_kernel(self) -> bool:
        """A user's term may hold operations that a CPU kernel cannot. So do triads, for an old XLA."""
        misfits = (Custom, Triads) if IS_OLD_XLA else Custom
        return not any(isinstance(statistic, misfits) for statistic in self.statistics)

    @property
    def with_every_state(self) -> "Kernel":
        return Kernel(self.statistics, (NONE, POS, NEG))


class Penalty(NamedTuple):
    """A taper. It takes the squared length of `excess` from a network's log weight."""

    loadings: Float[Array, "term statistic chain"]
    observed: Float[Array, "term chain"]  # the observed network's excess, which is 0 if that is the centre

    def excess(self, differences: Float[Array, "statistic chain"]) -> Float[Array, "term chain"]:
        """The scaled distances from the centre, given the statistics less the observed ones."""
        return self.observed + self.step(differences)

    def step(self, changes: Float[Array, "statistic chain"]) -> Float[Array, "term chain"]:
        return (self.loadings * changes[None]).sum(1)


class Chains(NamedTuple):
    """The state of a batch of chains. Every array has them on its last axis."""

    words: Words
    coef: Float[Array, "statistic chain"]
    decays: Decays
    pull: Float[Array, "state chain"]  # added to the log odds of each state, to reach extreme networks
    seed: UInt[Array, "2 chain"]  # the data of each chain's own key
    penalty: Penalty | None = None
    # If it is kept: after how many sweeps of this run each free dyad was a tie, and a positive one.
    tally: UInt[Array, "2 free chain"] | None = None


def _log_odds(kernel: Kernel, around: Around, chains: Chains) -> list[Float[Array, " chain"]]:
    """Of each state after the first, against the first. All statistics share one sum over the partners."""

    def weighted(state: int, sign: int) -> list[tuple[Array, Statistic, int]]:
        pairs = zip(kernel.statistics, chains.coef, strict=True)
        return [(sign * coef, statistic, state) for statistic, coef in pairs if state != NONE]

    first, *others = kernel.states
    return around.totals(
        lambda near: [weighted_change(near, weighted(state, 1) + weighted(first, -1)) for state in others]
    )


def draw(kernel: Kernel, log_odds: Sequence[Array], uniform: Float[Array, " chain"]) -> UInt[Array, " chain"]:
    """The dyad's new state."""
    first, *others = kernel.states
    if len(others) == 1:
        return jnp.where(uniform < jax.nn.sigmoid(log_odds[0]), others[0], first)
    top = jnp.maximum(jnp.maximum(*log_odds), 0.0)
    one, two = (jnp.exp(odds - top) for odds in log_odds)
    level = uniform * (one + two + jnp.exp(-top))
    return jnp.where(level < one, others[0], jnp.where(level < one + two, others[1], first))


def _overrelaxed(
    kernel: Kernel, log_odds: Array, old: Array, uniform: Float[Array, " chain"], boldness: Float[Array, ""]
) -> UInt[Array, " chain"]:
    """The new one of two states. A `boldness` of 0 is Gibbs's rule, and 1 is that of Metropolis.

    Both keep the distribution, but the second changes a dyad more often, and so mixes faster (Peskun 1973).
    """
    first, second = kernel.states
    chance = jax.nn.sigmoid(log_odds)
    evenness = jnp.minimum(chance, 1 - chance) / jnp.maximum(chance, 1 - chance)
    return jnp.where(uniform < chance + boldness * evenness * (chance - (old == second)), second, first)


def _changes(kernel: Kernel, around: Around) -> list[Float[Array, "statistic chain"]]:
    """Each statistic with the dyad in each state after the first, less that with it in the first."""
    first, *others = kernel.states

    def sums(near: Neighbourhood) -> list[Changes]:
        def parts(statistic: Statistic, state: int) -> Changes:
            return [] if state == NONE else statistic.change(near, state)

        return [
            parts(each, state) + [-part for part in parts(each, first)]
            for state in others
            for each in kernel.statistics
        ]

    totals, size = around.totals(sums), len(kernel.statistics)
    return [jnp.stack(totals[start : start + size]) for start in range(0, len(totals), size)]


def of_state(
    kernel: Kernel, steps: Sequence[Array], state: UInt[Array, " chain"]
) -> Float[Array, "term chain"]:
    return reduce(
        add,
        [jnp.where(state == other, step, 0.0) for other, step in zip(kernel.states[1:], steps, strict=True)],
    )


def weighed(
    kernel: Kernel, around: Around, chains: Chains, excess: Excess
) -> tuple[list[Float[Array, " chain"]], Callable[[Array], Excess]]:
    """The log odds of the dyad's states, and a function that gives a taper's excess for its new state."""
    if chains.penalty is None or excess is None:
        return _log_odds(kernel, around, chains), lambda _: None
    changes = _changes(kernel, around)
    steps = list(map(chains.penalty.step, changes))
    in_first = excess - of_state(kernel, steps, around.state)
    log_odds = [
        (chains.coef * change).sum(0) - (step * (2 * in_first + step)).sum(0)
        for change, step in zip(changes, steps, strict=True)
    ]
    return log_odds, lambda new: in_first + of_state(kernel, steps, new)


def update(
    kernel: Kernel,
    network: Network,
    chains: Chains,
    excess: Excess,
    cell: Array,
    uniform: Float[Array, " chain"],
    boldness: Float[Array, ""] | None,
) -> tuple[Words, Excess]:
    """Draw one dyad anew in every chain for which it is free. A taper's `excess` is kept up to date."""
    around = Around.of(network, chains.words, cell, chains.decays)
    old, (log_odds, excess_at) = around.state, weighed(kernel, around, chains, excess)
    pulled = [odds + chains.pull[place] - chains.pull[0] for place, odds in enumerate(log_odds, 1)]
    if boldness is None or len(pulled) > 1:
        drawn = draw(kernel, pulled, uniform)
    else:
        drawn = _overrelaxed(kernel, pulled[0], old, uniform, boldness)
    new = barrier(jnp.where(take(network.free, cell), drawn.astype(old.dtype), old))
    return around.written(new), excess_at(new)


def put(
    kernel: Kernel, network: Network, chains: Chains, excess: Excess, cell: Array, new: UInt[Array, " chain"]
) -> tuple[Words, Excess, Float[Array, " chain"]]:
    """Give a dyad these states. Also returns what that adds to the log weight."""
    around = Around.of(network, chains.words, cell, chains.decays)
    log_odds, excess_at = weighed(kernel, around, chains, excess)
    gain = of_state(kernel, log_odds, new) - of_state(kernel, log_odds, around.state)
    # XLA copies the table unless the write provably follows every read. So it waits for the gain.
    late = new + jnp.isnan(gain) * barrier(jnp.zeros((), new.dtype))
    return around.written(late), excess_at(new), gain
