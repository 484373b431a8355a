"""The Gibbs sweep: pure functions of a key and a state, for one network and a batch of chains.

The barriers keep XLA from fusing gathers and sums into the arithmetic, where it would not vectorise them.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt

from b2l_jax.network import NONE, Decays, Neighbourhood, Network, Path, Words, is_in, leg_names
from b2l_jax.terms.statistics import Changes, Statistic

MAX_RECORDS = 128
SWAP_ROUNDS = 8
# jax 0.10 copies one row element by element, and a longer span with vectors. So a leg is read together
# with the next rows, which always exist: the nodes' rows come after the cells'.
LEG_SPAN = 3 if jax.__version_info__[:2] == (0, 10) else 1


@dataclass(frozen=True)
class Kernel:
    """All that a compiled sweep depends on, besides shapes."""

    statistics: tuple[Statistic, ...]
    states: tuple[int, ...]


class Chains(NamedTuple):
    words: Words
    coef: Float[Array, "statistic chain"]
    decays: Decays
    pull: Float[Array, "state chain"]  # added to the log odds of each state, to reach extreme networks


class Schedule(NamedTuple):
    """How much to do. These are values and not shapes, so a longer run compiles nothing."""

    first_sweep: Int[Array, ""]
    num_sweeps: Int[Array, ""]
    thin: Int[Array, ""]
    swap_rounds: Int[Array, ""]
    # The cells to visit. Networks that run together share these; each skips the cells that are not its own.
    narrow_end: Int[Array, ""]
    wide_start: Int[Array, ""]
    wide_end: Int[Array, ""]

    @classmethod
    def covering(cls, schedules: Sequence["Schedule"]) -> "Schedule":
        """One schedule for several that differ only in their cells."""
        ends = cls(*map(max, zip(*schedules, strict=True)))
        return ends._replace(wide_start=min(schedule.wide_start for schedule in schedules))


def _take(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _gather(word: UInt[Array, "row chain"], rows: UInt[Array, " read"], span: int) -> UInt[Array, "read _"]:
    """From each of `rows` on, `span` rows laid end to end."""
    if span == 1:
        return word.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    width, numbers = word.shape[1], lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(word.ravel(), rows[:, None] * width, numbers, (span * width,), mode="promise_in_bounds")


def _leg_rows(network: Network, cell: Array, ends: Array, narrow: bool) -> list[UInt[Array, " partner"]]:
    if network.legs is not None:
        return list(_take(network.legs, cell, 1)[:, : network.narrow if narrow else None])
    if network.cell_of is None or not any(isinstance(counter, Path) for counter in network.packing.counters):
        return []
    nodes = {"i": ends[1] - network.num_cells, "j": ends[2] - network.num_cells}
    rows = [
        _take(network.cell_of, nodes[leg.replace("k", "")], leg.index("k") ^ 1)
        for leg in leg_names(network.directed)
    ]
    empty = network.num_cells - 1
    joined = (rows[0] != empty) & (rows[-1] != empty)
    return [jnp.where(joined, row, empty) for row in rows]


def _look(
    network: Network, words: Words, cell: Array, decays: Decays, narrow: bool = False
) -> tuple[Neighbourhood, dict[str, Array]]:
    """A dyad's neighbourhood, and the rows that it was read from."""
    ends = _take(network.ends, cell)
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
    for place, name in enumerate(("ij", "i", "j", "ji")[: len(ends)]):
        rows[name] = tuple(word[place] for word in at_ends)
    return Neighbourhood(network, words, cell, rows, decays), index


def _sum(changes: Changes, num_chains: int) -> Float[Array, " chain"]:
    total = reduce(add, [part for part in changes if part.ndim == 1], jnp.zeros(num_chains, jnp.float32))
    if wide := [part for part in changes if part.ndim == 2]:
        by_partner = lax.optimization_barrier(reduce(add, wide))
        total += jnp.matmul(jnp.ones(len(by_partner), jnp.float32), by_partner, precision="highest")
    return total


def _sum_rows(values: Float[Array, "row chain"]) -> Float[Array, " chain"]:
    """A sum in two stages, because one long float32 sum loses digits."""
    stages = lax.optimization_barrier(values).reshape(math.gcd(len(values), 32), -1)
    return _sum([stages], stages.shape[1]).reshape(-1, values.shape[1]).sum(0)


def _draw(kernel: Kernel, near: Neighbourhood, chains: Chains, uniform: Array) -> UInt[Array, " chain"]:
    """The dyad's new state, drawn given the rest of the network."""

    def weighted(state: int, sign: int) -> Changes:
        if state == NONE:
            return []
        return [
            (sign * coef) * part
            for statistic, coef in zip(kernel.statistics, chains.coef, strict=True)
            for part in statistic.change(near, state)
        ]

    first, *others = kernel.states
    log_odds = [
        _sum(weighted(state, 1) + weighted(first, -1), len(uniform)) + chains.pull[place] - chains.pull[0]
        for place, state in enumerate(others, 1)
    ]
    if len(others) == 1:
        return jnp.where(uniform < jax.nn.sigmoid(log_odds[0]), others[0], first)
    top = jnp.maximum(jnp.maximum(*log_odds), 0.0)
    one, two = (jnp.exp(odds - top) for odds in log_odds)
    level = uniform * (one + two + jnp.exp(-top))
    return jnp.where(level < one, others[0], jnp.where(level < one + two, others[1], first))


def _write(near: Neighbourhood, index: dict[str, Array], new: UInt[Array, " chain"]) -> Words:
    """The words with the dyad in its new state. Unsigned sums wrap, so a count can also go down."""
    packing, old = near.network.packing, near.state("ij")
    at = {
        name: (jnp.arange(len(index["ends"])) == place)[:, None]
        for place, name in enumerate(("ij", "i", "j"))
    }
    steps = defaultdict(list, {(0, "ends"): [jnp.where(at["ij"], new - old, 0)]})
    for counter, (word, shift) in packing.places.items():
        if isinstance(counter, Path):
            for leg in near.legs(counter):
                now, was = (near.completes(counter, leg, state).astype(new.dtype) for state in (new, old))
                steps[word, leg].append((now - was) << shift)
        else:
            now, was = (is_in(state, counter.ties).astype(new.dtype) for state in (new, old))
            steps[word, "ends"] += [jnp.where(at[end], (now - was) << shift, 0) for end in near.ends(counter)]
    words = list(near.words)
    for (word, name), parts in steps.items():
        rows = words[word].at[index[name]]
        words[word] = rows.add(reduce(add, parts), mode="promise_in_bounds", wrap_negative_indices=False)
    return tuple(words)


def _swap(
    coef: Array, statistics: Array, uniform: Float[Array, "2 chain"]
) -> Float[Array, "statistic chain"]:
    """Pair the chains at random, and let each pair trade coefficients by the Metropolis rule."""
    chain = jnp.arange(coef.shape[1], dtype=jnp.int32)
    other = ((uniform[0, 0] * len(chain)).astype(jnp.int32) - chain) % len(chain)
    log_ratio = ((coef[:, other] - coef) * (statistics - statistics[:, other])).sum(0)
    accept = (jnp.log(uniform[1]) < log_ratio)[jnp.minimum(chain, other)]
    return jnp.where(accept, coef[:, other], coef)


def run(
    kernel: Kernel, schedule: Schedule, network: Network, chains: Chains, seed: UInt[Array, "2"]
) -> tuple[Chains, Float[Array, "record statistic chain"]]:
    """Sweep the free dyads in order. Every `thin` sweeps, record the statistics less the observed ones."""
    num_chains = chains.coef.shape[1]
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    decays = chains.decays
    observed = [statistic.shares(network, network.words, decays) for statistic in kernel.statistics]

    def sweep(number: Array, carry: tuple[Chains, Array]) -> tuple[Chains, Array]:
        chains, records = carry
        shape = (network.free.shape[0] + 2 * SWAP_ROUNDS, num_chains)
        # Off zero, so that a state of negligible probability is never drawn.
        uniform = jax.random.uniform(
            jax.random.fold_in(key, schedule.first_sweep + number), shape, jnp.float32
        )
        uniform += 2.0**-24

        def update(narrow: bool, cell: Array, words: Words) -> Words:
            near, index = _look(network, words, cell, decays, narrow)
            drawn = _draw(kernel, near, chains, _take(uniform, cell)).astype(words[0].dtype)
            own = _take(network.free, cell) & ((cell < jnp.uint32(network.num_narrow)) == narrow)
            return _write(near, index, lax.optimization_barrier(jnp.where(own, drawn, near.state("ij"))))

        words = chains.words
        if network.narrow:
            words = lax.fori_loop(
                jnp.uint32(0), jnp.uint32(schedule.narrow_end), partial(update, True), words
            )
        words = lax.fori_loop(
            jnp.uint32(schedule.wide_start), jnp.uint32(schedule.wide_end), partial(update, False), words
        )
        record = jnp.stack(
            [
                _sum_rows(statistic.shares(network, words, decays) - before)
                for statistic, before in zip(kernel.statistics, observed, strict=True)
            ]
        )
        spare = uniform[-2 * SWAP_ROUNDS :].reshape(SWAP_ROUNDS, 2, num_chains)
        coef = lax.fori_loop(
            jnp.int32(0), schedule.swap_rounds, lambda at, coef: _swap(coef, record, spare[at]), chains.coef
        )
        return chains._replace(words=words, coef=coef), records.at[number // schedule.thin].set(record)

    records = jnp.zeros((MAX_RECORDS, *chains.coef.shape), jnp.float32)
    return lax.fori_loop(jnp.int32(0), schedule.num_sweeps, sweep, (chains, records))


def observe(
    kernel: Kernel, network: Network, decays: Decays
) -> tuple[Float[Array, " statistic"], Float[Array, "cell state statistic"]]:
    """The observed statistics, and each free dyad's change statistics from empty to each state."""

    def changes(cell: Array) -> Array:
        near, _ = _look(network, network.words, cell, decays)

        def change(statistic: Statistic, state: int) -> Array:
            parts = [] if state == NONE else statistic.change(near, state)
            return sum((part.sum() for part in parts), jnp.float32(0))

        return jnp.array(
            [[change(statistic, state) for statistic in kernel.statistics] for state in kernel.states]
        )

    totals = jnp.stack(
        [statistic.shares(network, network.words, decays).sum() for statistic in kernel.statistics]
    )
    return totals, lax.map(changes, jnp.arange(network.free.shape[0], dtype=jnp.uint32))
