"""Reading and writing the rows around one dyad, for a batch of chains.

Dyads differ widely in how many partners they can have. So a dyad's legs are taken a span of partners at a
time, and only as many spans as it needs. The barriers keep XLA from fusing gathers and sums into the
arithmetic, where it would not vectorise them.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt

from b2l_jax.network import Decays, Neighbourhood, Network, Path, Star, Words, is_in, leg_names
from b2l_jax.runtime.xla import barrier, gathers_slowly, is_in_old_routine, nests_routines, on_table, take
from b2l_jax.terms.statistics import Changes

T = TypeVar("T")

# Where XLA `gathers_slowly`, a leg is read together with the next rows. They always exist, as the nodes' rows
# come after the cells'.
ROWS_READ_TOGETHER = 3
# Those are addressed in the flattened table. Past this size a 32-bit address would wrap.
MAX_FLAT_SIZE = 2**31 - 1
# The columns of `Network.ends`, as a `Neighbourhood` calls them.
END_NAMES = ("ij", "i", "j", "ji")

Rows = UInt[Array, "row chain"]
Places = dict[str, UInt[Array, " row"]]  # rows of the table, by a leg's name
Steps = dict[tuple[int, str], list[Rows]]  # what to add, by word and by name


def _gather(word: Rows, rows: UInt[Array, " read"], is_leg: bool) -> UInt[Array, "read _"]:
    """Those rows, each of which may be followed by more."""
    if not (is_leg and gathers_slowly()) or word.size > MAX_FLAT_SIZE:
        return word.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    width, numbers = word.shape[1], lax.GatherDimensionNumbers((1,), (), (0,))
    size = ROWS_READ_TOGETHER * width
    return lax.gather(word.ravel(), rows[:, None] * width, numbers, (size,), mode="promise_in_bounds")


def _read(words: Words, places: Places, is_leg: bool) -> dict[str, Words]:
    read = {
        name: tuple(on_table(partial(_gather, is_leg=is_leg))(word, rows) for word in words)
        for name, rows in places.items()
    }
    return jax.tree.map(lambda rows: rows[:, : words[0].shape[1]], barrier(read))


@on_table
def _add_rows(word: Rows, rows: UInt[Array, " read"], steps: Rows) -> Rows:
    if not is_in_old_routine():
        return word.at[rows].add(steps, mode="promise_in_bounds", wrap_negative_indices=False)

    def one(at: Array, word: Rows) -> Rows:
        row = take(rows, at)
        changed = take(word, row) + take(steps, at)
        return lax.dynamic_update_index_in_dim(word, changed, row, 0, allow_negative_indices=False)

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(rows)), one, word)


def _added(words: Words, places: Places, steps: Steps) -> Words:
    """Unsigned sums wrap, so a count can also go down."""
    result = list(words)
    for (word, name), parts in steps.items():
        result[word] = _add_rows(result[word], places[name], reduce(add, parts))
    return tuple(result)


def over_rows(values: Float[Array, "row chain"]) -> Float[Array, " chain"]:
    """Their sum, in the form that XLA vectorises. A new one does not do so for a product in a routine."""
    values = barrier(values)
    if nests_routines():
        return lax.fori_loop(
            0, len(values), lambda at, total: total + take(values, at), jnp.zeros_like(values[0])
        )
    return jnp.matmul(jnp.ones(len(values), jnp.float32), values, precision="highest")


def _split(sums: Sequence[Changes], ndim: int) -> list[Array | None]:
    """Of each sum, the parts that are the dyad's own (1) or its partners' (2), if it has any."""
    chosen = [[part for part in parts if part.ndim == ndim] for parts in sums]
    return [reduce(add, parts) if parts else None for parts in chosen]


@dataclass(frozen=True)
class Around:
    """One dyad, with the rows of its ends and of its first span of legs."""

    near: Neighbourhood
    places: Places

    @classmethod
    def of(cls, network: Network, words: Words, cell: Array, decays: Decays) -> "Around":
        ends = take(network.ends, cell)
        at_ends = _read(words, {"ends": ends}, is_leg=False)["ends"]
        rows = {name: tuple(word[at] for word in at_ends) for at, name in enumerate(END_NAMES[: len(ends)])}
        bare = cls(Neighbourhood(network, words, cell, rows, decays), {"ends": ends})
        return bare._at(words, jnp.uint32(0))

    @property
    def state(self) -> UInt[Array, " chain"]:
        return self.near.state("ij")

    def _legs(self, number: Array) -> list[UInt[Array, " partner"]]:
        network, ends = self.near.network, self.places["ends"]
        if network.legs is not None:
            size = (len(network.legs), 1, network.span)
            start = jnp.uint32(0), network.legs_of(self.near.cell), number * network.span
            read = partial(lax.dynamic_slice, slice_sizes=size, allow_negative_indices=False)
            return list(on_table(read)(network.legs, start)[:, 0].astype(jnp.uint32))
        if network.cell_of is None or not any(isinstance(each, Path) for each in network.packing.counters):
            return []
        nodes = {"i": ends[1] - network.num_cells, "j": ends[2] - network.num_cells}
        rows = [
            take(network.cell_of, nodes[leg.replace("k", "")], leg.index("k") ^ 1)
            for leg in leg_names(network.directed)
        ]
        empty = network.num_cells - 1
        joined = (rows[0] != empty) & (rows[-1] != empty)
        return [jnp.where(joined, row, empty) for row in rows]

    def _at(self, words: Words, number: Array) -> "Around":
        """With the legs of this span."""
        legs = dict(zip(leg_names(self.near.network.directed), self._legs(number), strict=False))
        rows = self.near.rows | _read(words, legs, is_leg=True)
        return Around(replace(self.near, rows=rows), self.places | legs)

    def _over_spans(self, step: Callable[[Array, T], T], start: T) -> T:
        network = self.near.network
        count = network.most_spans if network.num_spans is None else take(network.num_spans, self.near.cell)
        return lax.fori_loop(jnp.uint32(0), jnp.uint32(count), step, start)

    def totals(self, sums: Callable[[Neighbourhood], Sequence[Changes]]) -> list[Float[Array, " chain"]]:
        """Each of the sums, over its parts and over all partners."""
        first, words = sums(self.near), self.near.words
        by_partner = _split(first, 2)

        def with_span(number: Array, so_far: list[Array | None]) -> list[Array | None]:
            return jax.tree.map(add, so_far, _split(sums(self._at(words, number).near), 2))

        if self.near.network.most_spans > 1:
            by_partner = self._over_spans(with_span, jax.tree.map(jnp.zeros_like, by_partner))
        zero = jnp.zeros(words[0].shape[1], jnp.float32)
        return [
            (zero if own is None else zero + own) + (zero if wide is None else over_rows(wide))
            for own, wide in zip(_split(first, 1), by_partner, strict=True)
        ]

    def _leg_steps(self, new: UInt[Array, " chain"]) -> Steps:
        near, old, steps = self.near, self.state, defaultdict(list)
        for counter, (word, shift) in near.network.packing.places.items():
            if isinstance(counter, Path):
                for leg in near.legs(counter):
                    now, was = (near.completes(counter, leg, own).astype(new.dtype) for own in (new, old))
                    steps[word, leg].append((now - was) << shift)
        return steps

    def _end_steps(self, new: UInt[Array, " chain"]) -> Steps:
        near, old, row = self.near, self.state, jnp.arange(len(self.places["ends"]))[:, None]
        at = {name: row == place for place, name in enumerate(END_NAMES[:3])}
        steps = defaultdict(list, {(0, "ends"): [jnp.where(at["ij"], new - old, 0)]})
        for counter, (word, shift) in near.network.packing.places.items():
            if isinstance(counter, Star):
                now, was = (is_in(state, counter.ties).astype(new.dtype) for state in (new, old))
                if counter.within:
                    now, was = (tied * near.count("ij", counter.within) for tied in (now, was))
                step = (now - was) << shift
                steps[word, "ends"] += [jnp.where(at[end], step, 0) for end in near.ends(counter)]
        return steps

    def written(self, new: UInt[Array, " chain"]) -> Words:
        """The words with the dyad in its new state."""

        def with_span(number: Array, words: Words) -> Words:
            own = self._at(words, number)
            return _added(words, own.places, own._leg_steps(new))

        words = _added(self.near.words, self.places, self._end_steps(new))
        if self.near.network.most_spans > 1:
            return self._over_spans(with_span, words)
        return _added(words, self.places, self._leg_steps(new))
