"""Runs of sweeps: pure functions of one network and a batch of chains.

A sweep updates each free dyad in turn or, for a network that has a `Pace`, makes some matrix steps.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from b2l_jax.network import NONE, POS, Decays, Neighbourhood, Network, Words
from b2l_jax.runtime import devices
from b2l_jax.runtime.xla import barrier, inner_routine, nests_routines, take
from b2l_jax.samplers.chains import Chains, Recipe
from b2l_jax.samplers.matrix.step import stepped
from b2l_jax.samplers.moves.rewiring import num_rewirings, rewired
from b2l_jax.samplers.moves.tours import toured, turn_of
from b2l_jax.samplers.sweep.rows import Around, over_rows
from b2l_jax.samplers.sweep.spans import stretches
from b2l_jax.samplers.sweep.update import update, weighed
from b2l_jax.samplers.taper import Excess
from b2l_jax.samplers.uniforms import of_cells, uniforms
from b2l_jax.terms.statistics import Changes, OverCells

# The records of one call. It is a shape, so that runs of every length share a program.
MAX_RECORDS = 128
# A swap costs next to nothing beside a sweep, and each round offers a chain one partner.
SWAP_ROUNDS = 8
# A long sum is cut into up to so many parts, because one float32 total would lose digits.
SUM_STAGES = 32
# In a network of 1,000 nodes, a batch's rows around so many cells take about 1 GB.
CELLS_AT_ONCE = 1024

# A chain's value is applied to all its rows by broadcasting, whatever the user has told JAX about that.
broadcasting = jax.numpy_rank_promotion("allow")


class Visits(NamedTuple):
    """How far a sweep goes: through the free cells, along each route of a tour, and in matrix steps."""

    end: Int[Array, ""]
    tour_ends: Int[Array, " route"]
    num_steps: Int[Array, ""] | int = 0

    @classmethod
    def of(cls, networks: Network) -> "Visits":
        """For one network, or for a stack that is swept together: each skips the cells not its own."""
        tour_ends = jnp.atleast_2d(networks.tour.lengths).max(0) if networks.tour else jnp.int32(0)
        return cls(networks.num_free.max(), tour_ends, networks.pace.num_steps.max() if networks.pace else 0)


class Schedule(NamedTuple):
    """How much to do. These are values and not shapes, so a longer run compiles nothing."""

    first_sweep: Int[Array, ""]
    num_sweeps: Int[Array, ""]
    thin: Int[Array, ""]
    swap_group: Int[Array, ""]  # how many neighbouring chains trade coefficients; 1 for no swaps
    moves: Int[Array, ""]  # 0 where the networks are only measured
    boldness: Float[Array, ""]  # see `update._overrelaxed`
    period: Int[Array, ""]  # see `tours.turn_of`


def _sweep(
    recipe: Recipe,
    visits: Visits,
    network: Network,
    chains: Chains,
    number: Int[Array, ""],
    differences: Float[Array, "statistic chain"] | None,
    boldness: Float[Array, ""] | None = None,
    period: Int[Array, ""] | int = 1,
) -> Chains:
    """Update every free dyad once, in order. A taper needs the `differences` that `measuring` gives now."""
    uniform = of_cells(chains.seed, number, network)

    def visit(own: Network, cell: Array, carry: tuple[Words, Excess]) -> tuple[Words, Excess]:
        words, excess = carry
        return update(recipe, own, chains._replace(words=words), excess, cell, take(uniform, cell), boldness)

    end, tour_ends = map(jnp.uint32, visits[:2])
    # Each sweep takes the excess afresh, so that rounding does not build up in it.
    excess = None if chains.penalty is None or differences is None else chains.penalty.excess(differences)
    carry = chains.words, excess
    if network.tour:
        route, is_whole = turn_of(number, period)
        carry = toured(recipe, network, network.tour, chains, excess, route, ~number, tour_ends)
        end *= is_whole
    if network.rewirings:
        # A tour's random numbers come from `~number`, and so these from the other half of its range.
        spare = uniforms(chains.seed, ~number ^ 2**30, num_rewirings(network))
        now = chains._replace(words=carry[0])
        carry = rewired(recipe, network, network.rewirings, now, carry[1], number, spare, end)
    if network.pace:
        now, num_steps = chains._replace(words=carry[0]), jnp.int32(visits.num_steps * (end > 0))
        return chains._replace(words=stepped(recipe, network, network.pace, now, number, num_steps))
    for own, start, stop in stretches(network, end):
        carry = inner_routine(partial(lax.fori_loop, start, stop, partial(visit, own)))(carry)
    return chains._replace(words=carry[0])


def _parts(shares: Float[Array, "row chain"]) -> Float[Array, "part chain"]:
    stages = barrier(shares).reshape(math.gcd(len(shares), SUM_STAGES), -1)
    return over_rows(stages).reshape(-1, shares.shape[1])


def _parts_by_stage(
    statistics: Sequence[OverCells], network: Network, words: Words, decays: Decays
) -> list[Float[Array, "part chain"]]:
    """The `_parts` of their differences, without the stages that hold only padding."""
    size = network.num_cells // math.gcd(network.num_cells, SUM_STAGES)

    def with_stage(number: Array, parts: list[Array]) -> list[Array]:
        window = partial(
            lax.dynamic_slice_in_dim, start_index=number * size, slice_size=size, allow_negative_indices=False
        )
        now, observed = (
            [statistic.shares_in(window, network, own, decays) for statistic in statistics]
            for own in (words, network.words)
        )
        return [part + (one - other) for part, one, other in zip(parts, now, observed, strict=True)]

    count = (network.real[: network.num_cells].sum(dtype=jnp.int32) + size - 1) // size
    zeros = jnp.zeros((size, words[0].shape[1]), jnp.float32)
    return lax.fori_loop(jnp.int32(0), count, with_stage, [zeros] * len(statistics))


def _summed(parts: Sequence[Float[Array, "part chain"]]) -> Float[Array, "statistic chain"]:
    """All statistics share this sum, which compiles sooner."""
    most = max(map(len, parts))
    return jnp.stack(
        [lax.pad(own, np.float32(0), [(0, most - len(own), 0), (0, 0, 0)]) for own in parts]
    ).sum(1)


@broadcasting
def measuring(
    recipe: Recipe, network: Network, decays: Decays, skips_padding: bool = False
) -> Callable[[Words], Array]:
    """A function that gives the statistics less the observed ones, as `[statistic, chain]`.

    Taken cell by cell, the differences keep their digits. The loop that `skips_padding` gives the same
    numbers, but has no derivative.
    """
    staged = [own for own in recipe.statistics if isinstance(own, OverCells) and skips_padding]
    whole = {
        own: own.shares(network, network.words, decays) for own in recipe.statistics if own not in staged
    }

    @broadcasting
    def measure(words: Words) -> Float[Array, "statistic chain"]:
        parts = {
            own: _parts(own.shares(network, words, decays) - observed) for own, observed in whole.items()
        }
        if staged:
            parts |= zip(staged, _parts_by_stage(staged, network, words, decays), strict=True)
        return _summed([parts[own] for own in recipe.statistics])

    return measure


@broadcasting
def advance(
    recipe: Recipe,
    visits: Visits,
    network: Network,
    chains: Chains,
    first: Any,
    lengths: Any,
    most: Any = None,
) -> Chains:
    """Each chain after its own number of sweeps, which is at `most`. The first has the number `first`."""

    def one(number: Array, words: Words) -> Words:
        now = None if chains.penalty is None else measuring(recipe, network, chains.decays)(words)
        swept = _sweep(recipe, visits, network, chains._replace(words=words), first + number, now)
        return jax.tree.map(partial(jnp.where, number < lengths), swept.words, words)

    last = jnp.int32(jnp.max(lengths) if most is None else most)
    return chains._replace(words=lax.fori_loop(jnp.int32(0), last, one, chains.words))


def _swap(
    coef: Array, statistics: Array, uniform: Float[Array, "2 chain"], group: Int[Array, ""]
) -> Float[Array, "statistic chain"]:
    """Pair each group's chains at random, and let each pair trade coefficients by the Metropolis rule."""
    chain = lax.iota(jnp.int32, coef.shape[1])
    place = lax.rem(chain, group)
    other = chain - place + lax.rem((uniform[0, 0] * group).astype(jnp.int32) + group - place, group)
    theirs, their_statistics = (_picked(each, other) for each in (coef, statistics))
    log_ratio = ((theirs - coef) * (statistics - their_statistics)).sum(0)
    return jnp.where(_picked(jnp.log(uniform[1]) < log_ratio, lax.min(chain, other)), theirs, coef)


def _picked(values: Array, chains: Int[Array, " chain"]) -> Array:
    return values.at[..., chains].get(mode="promise_in_bounds", wrap_negative_indices=False)


@broadcasting
def run(
    recipe: Recipe,
    schedule: Schedule,
    network: Network,
    chains: Chains,
    probes: Decays | None = None,
    visits: Visits | None = None,
) -> tuple[Chains, Float[Array, "record statistic chain"]]:
    """Sweep, and every `thin` sweeps record the statistics less the observed ones.

    `probes` is a stack of further decays, each for all chains. The statistics at each follow in a record.
    """
    visits = visits or Visits.of(network)
    num_free, (num_statistics, num_chains) = len(network.free), chains.coef.shape
    is_tapered, is_swapping = chains.penalty is not None, schedule.swap_group > 1

    # A further loop pays only where it is part of one routine.
    measure = measuring(recipe, network, chains.decays, skips_padding=nests_routines())

    def recorded(words: Words) -> Float[Array, "set*statistic chain"]:
        if probes is None:
            return measure(words)
        probed = jax.vmap(lambda decays: measuring(recipe, network, decays)(words))(probes)
        return jnp.concatenate([measure(words), probed.reshape(-1, num_chains)])

    def one(number: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        words, coef, tally, record, records = carry
        # A taper needs a record before the first sweep. Turn -1 makes it, with no second copy of the code.
        is_sweep = number >= 0 if is_tapered else True
        own, count = (
            Visits(*(end * schedule.moves * is_sweep for end in visits)),
            schedule.first_sweep + number,
        )
        now = chains._replace(words=words, coef=coef)
        words = _sweep(recipe, own, network, now, count, record, schedule.boldness, schedule.period).words
        if tally is not None:
            state = network.packing.state(words)[:num_free]
            tally += jnp.stack([state != NONE, state == POS]) & is_sweep
        is_last = (lax.rem(number + 1, schedule.thin) == 0) | (number + 1 == schedule.num_sweeps)
        whole = lax.cond(
            is_last | is_swapping | is_tapered,
            recorded,
            lambda _: jnp.zeros(records.shape[1:], records.dtype),
            words,
        )
        place, record = lax.div(lax.max(number, jnp.int32(0)), schedule.thin), whole[:num_statistics]
        records = lax.dynamic_update_index_in_dim(records, whole, place, 0, allow_negative_indices=False)
        spare = uniforms(chains.seed, count, 2 * SWAP_ROUNDS, num_free).reshape(SWAP_ROUNDS, 2, -1)
        coef = lax.fori_loop(
            jnp.int32(0),
            SWAP_ROUNDS * (is_sweep & is_swapping),
            lambda at, coef: _swap(coef, record, take(spare, at), schedule.swap_group),
            coef,
        )
        return words, coef, tally, record, records

    num_sets = 1 if probes is None else 1 + len(probes.scale)
    records = jnp.zeros((MAX_RECORDS, num_sets * num_statistics, num_chains), jnp.float32)
    start = chains.words, chains.coef, chains.tally, jnp.zeros_like(chains.coef), records
    words, coef, tally, _, records = lax.fori_loop(jnp.int32(-is_tapered), schedule.num_sweeps, one, start)
    return chains._replace(words=words, coef=coef, tally=tally), records


@broadcasting
def totals(recipe: Recipe, network: Network, words: Words, decays: Decays) -> Float[Array, "statistic lane"]:
    return jnp.stack([statistic.shares(network, words, decays).sum(0) for statistic in recipe.statistics])


def for_each(recipe: Recipe, function: Callable[[Array], Array], cells: Array) -> Array:
    """An accelerator pays for each step in sequence, and so takes many cells at once.

    Statistics that read whole matrices for each cell would then need too much memory.
    """
    is_together = devices.is_accelerator() and not (recipe.has_custom or recipe.has_triads)
    return lax.map(function, cells, batch_size=CELLS_AT_ONCE if is_together else None)


@broadcasting
def changes(recipe: Recipe, network: Network, decays: Decays) -> Float[Array, "free state statistic"]:
    """What putting each free dyad in each state would add to the observed statistics, in lane 0."""
    words = tuple(word[:, :1] for word in network.words)

    def sums(near: Neighbourhood) -> list[Changes]:
        pairs = product(recipe.states, recipe.statistics)
        return [[] if state == NONE else statistic.change(near, state) for state, statistic in pairs]

    def of_cell(cell: Array) -> Array:
        totals = Around.of(network, words, cell, decays).totals(sums)
        return jnp.stack([own[0] for own in totals]).reshape(len(recipe.states), -1)

    return from_present(
        recipe, network, for_each(recipe, of_cell, jnp.arange(len(network.free), dtype=jnp.uint32))
    )


def from_present(recipe: Recipe, network: Network, from_empty: Float[Any, "cell state statistic"]) -> Any:
    """The first cells' changes from their present states, given those from none. In NumPy or in JAX."""
    now = network.packing.state(network.words)[: len(from_empty), :1]
    is_now = now == np.array([recipe.states], np.int32)
    return from_empty - (from_empty * is_now[..., None]).sum(1, keepdims=True)


@broadcasting
def gains(recipe: Recipe, network: Network, chains: Chains) -> Float[Array, "free 3 chain"]:
    """In each chain, the log weight with a free dyad in each state, less that with it empty."""
    penalty = chains.penalty
    excess = penalty and penalty.excess(measuring(recipe, network, chains.decays)(chains.words))

    def of_cell(cell: Array) -> Array:
        around = Around.of(network, chains.words, cell, chains.decays)
        log_odds, _ = weighed(recipe.with_every_state, around, chains, excess)
        return jnp.stack([jnp.zeros_like(log_odds[0]), *log_odds])

    return for_each(recipe, of_cell, jnp.arange(len(network.free), dtype=jnp.uint32))
