"""The Gibbs update of one dyad, for a batch of chains.

The barriers keep XLA from fusing gathers and sums into the arithmetic, where it would not vectorise them.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt

from b2l_jax.network import (
    NEG,
    NONE,
    POS,
    Decays,
    Neighbourhood,
    Network,
    Path,
    Star,
    Words,
    is_in,
    leg_names,
)
from b2l_jax.terms.statistics import Changes, Statistic, weighted_change

# jax 0.10 copies one row element by element, and a longer span with vectors. So a leg is read together
# with the next rows, which always exist: the nodes' rows come after the cells'.
LEG_SPAN = 3 if jax.__version_info__[:2] == (0, 10) else 1
# A span is addressed in the flattened table. Past this size a 32-bit address would wrap.
MAX_FLAT_SIZE = 2**31 - 1
# The columns of `Network.ends`, as a `Neighbourhood` calls them.
END_NAMES = ("ij", "i", "j", "ji")

Excess = Float[Array, "term chain"] | None  # None without a taper


@dataclass(frozen=True)
class Kernel:
    """All that a compiled sweep depends on, besides shapes."""

    statistics: tuple[Statistic, ...]
    states: tuple[int, ...]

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


def take(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _gather(word: UInt[Array, "row chain"], rows: UInt[Array, " read"], span: int) -> UInt[Array, "read _"]:
    """From each of `rows` on, `span` rows laid end to end."""
    if span == 1 or word.size > MAX_FLAT_SIZE:
        return word.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    width, numbers = word.shape[1], lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(word.ravel(), rows[:, None] * width, numbers, (span * width,), mode="promise_in_bounds")


def _leg_rows(network: Network, cell: Array, ends: Array, narrow: bool) -> list[UInt[Array, " partner"]]:
    if network.legs is not None:
        return list(take(network.legs, cell, 1)[:, : network.narrow if narrow else None])
    if network.cell_of is None or not any(isinstance(counter, Path) for counter in network.packing.counters):
        return []
    nodes = {"i": ends[1] - network.num_cells, "j": ends[2] - network.num_cells}
    rows = [
        take(network.cell_of, nodes[leg.replace("k", "")], leg.index("k") ^ 1)
        for leg in leg_names(network.directed)
    ]
    empty = network.num_cells - 1
    joined = (rows[0] != empty) & (rows[-1] != empty)
    return [jnp.where(joined, row, empty) for row in rows]


def look(
    network: Network, words: Words, cell: Array, decays: Decays, narrow: bool = False
) -> tuple[Neighbourhood, dict[str, Array]]:
    """A dyad's neighbourhood, and the rows that it was read from."""
    ends = take(network.ends, cell)
    index = {
        "ends": ends,
        **dict(zip(leg_names(network.directed), _leg_rows(network, cell, ends, narrow), strict=False)),
    }
    spans = {
        name: tuple(_gather(word, at, 1 if name == "ends" else LEG_SPAN) for word in words)
        for name, at in index.items()
    }
    rows = jax.tree.map(lambda read: read[:, : words[0].shape[1]], lax.optimization_barrier(spans))
    at_ends = rows.pop("ends")
    for place, name in enumerate(END_NAMES[: len(ends)]):
        rows[name] = tuple(word[place] for word in at_ends)
    return Neighbourhood(network, words, cell, rows, decays), index


def total(changes: Changes, num_chains: int) -> Float[Array, " chain"]:
    summed = reduce(add, [part for part in changes if part.ndim == 1], jnp.zeros(num_chains, jnp.float32))
    if wide := [part for part in changes if part.ndim == 2]:
        by_partner = lax.optimization_barrier(reduce(add, wide))
        summed += jnp.matmul(jnp.ones(len(by_partner), jnp.float32), by_partner, precision="highest")
    return summed


def _log_odds(kernel: Kernel, near: Neighbourhood, chains: Chains) -> list[Float[Array, " chain"]]:
    """Of each state after the first, against the first. All statistics share one sum over the partners."""

    def weighted(state: int, sign: int) -> list[tuple[Array, Statistic, int]]:
        pairs = zip(kernel.statistics, chains.coef, strict=True)
        return [(sign * coef, statistic, state) for statistic, coef in pairs if state != NONE]

    first, *others = kernel.states
    return [
        total(weighted_change(near, weighted(state, 1) + weighted(first, -1)), chains.coef.shape[1])
        for state in others
    ]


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


def _changes(kernel: Kernel, near: Neighbourhood, num_chains: int) -> list[Float[Array, "statistic chain"]]:
    """Each statistic with the dyad in each state after the first, less that with it in the first."""

    def parts(statistic: Statistic, state: int) -> Changes:
        return [] if state == NONE else statistic.change(near, state)

    first, *others = kernel.states
    return [
        jnp.stack(
            [
                total(parts(each, state) + [-part for part in parts(each, first)], num_chains)
                for each in kernel.statistics
            ]
        )
        for state in others
    ]


def of_state(
    kernel: Kernel, steps: Sequence[Array], state: UInt[Array, " chain"]
) -> Float[Array, "term chain"]:
    return reduce(
        add,
        [jnp.where(state == other, step, 0.0) for other, step in zip(kernel.states[1:], steps, strict=True)],
    )


def write(near: Neighbourhood, index: dict[str, Array], new: UInt[Array, " chain"]) -> Words:
    """The words with the dyad in its new state. Unsigned sums wrap, so a count can also go down."""
    packing, old = near.network.packing, near.state("ij")
    at = {
        name: (jnp.arange(len(index["ends"])) == place)[:, None] for place, name in enumerate(END_NAMES[:3])
    }
    steps = defaultdict(list, {(0, "ends"): [jnp.where(at["ij"], new - old, 0)]})
    for counter, (word, shift) in packing.places.items():
        if isinstance(counter, Path):
            for leg in near.legs(counter):
                now, was = (near.completes(counter, leg, state).astype(new.dtype) for state in (new, old))
                steps[word, leg].append((now - was) << shift)
        elif isinstance(counter, Star):
            now, was = (is_in(state, counter.ties).astype(new.dtype) for state in (new, old))
            if counter.within:
                now, was = (tied * near.count("ij", counter.within) for tied in (now, was))
            steps[word, "ends"] += [jnp.where(at[end], (now - was) << shift, 0) for end in near.ends(counter)]
    words = list(near.words)
    for (word, name), parts in steps.items():
        rows = words[word].at[index[name]]
        words[word] = rows.add(reduce(add, parts), mode="promise_in_bounds", wrap_negative_indices=False)
    return tuple(words)


def weighed(
    kernel: Kernel, near: Neighbourhood, chains: Chains, excess: Excess
) -> tuple[list[Float[Array, " chain"]], Callable[[Array], Excess]]:
    """The log odds of the dyad's states, and a function that gives a taper's excess for its new state."""
    if chains.penalty is None or excess is None:
        return _log_odds(kernel, near, chains), lambda _: None
    changes = _changes(kernel, near, chains.coef.shape[1])
    steps = list(map(chains.penalty.step, changes))
    in_first = excess - of_state(kernel, steps, near.state("ij"))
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
    narrow: bool,
    boldness: Float[Array, ""] | None,
) -> tuple[Words, Excess]:
    """Draw one dyad anew in every chain for which it is free. A taper's `excess` is kept up to date."""
    near, index = look(network, chains.words, cell, chains.decays, narrow)
    old, (log_odds, excess_at) = near.state("ij"), weighed(kernel, near, chains, excess)
    own = take(network.free, cell) & ((cell < jnp.uint32(network.num_narrow)) == narrow)
    pulled = [odds + chains.pull[place] - chains.pull[0] for place, odds in enumerate(log_odds, 1)]
    if boldness is None or len(pulled) > 1:
        drawn = draw(kernel, pulled, uniform)
    else:
        drawn = _overrelaxed(kernel, pulled[0], old, uniform, boldness)
    new = lax.optimization_barrier(jnp.where(own, drawn.astype(old.dtype), old))
    return write(near, index, new), excess_at(new)


def put(
    kernel: Kernel, network: Network, chains: Chains, excess: Excess, cell: Array, new: UInt[Array, " chain"]
) -> tuple[Words, Excess, Float[Array, " chain"]]:
    """Give a dyad these states. Also returns what that adds to the log weight."""
    near, index = look(network, chains.words, cell, chains.decays)
    log_odds, excess_at = weighed(kernel, near, chains, excess)
    gain = of_state(kernel, log_odds, new) - of_state(kernel, log_odds, near.state("ij"))
    return write(near, index, new), excess_at(new), gain
