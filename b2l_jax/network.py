"""The padded, bit-packed network that terms read.

A network is a table with one row for each dyad that can hold a tie (a *cell*) and one for each node.
Chains lie along the last axis. A row's bits hold the cell's state and its counts of shared partners,
or the node's degrees. Changing a dyad touches only its own neighbourhood's rows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add, and_, or_
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt

from b2l_jax.runtime.arrays import library_of
from b2l_jax.runtime.xla import take

# A state is NONE, POS or NEG; an unsigned tie is POS. A set of ties is a mask over states.
NONE, POS, NEG, ANY = 0, 1, 2, 3
SIGN_OF_STATE = np.array([0, 1, -1], np.int8)
MANTISSA_BITS = 23
WORD_BITS = 32
# A count whose worth has fallen by this power of two adds nothing to a float32 sum.
NEGLIGIBLE_BITS = 60
# At this decay every count of a float32's range is worth as much as the last, so a larger one changes
# nothing.
MAX_DECAY = 20

Words = tuple[UInt[Array, "*row chain"], ...]

# The arcs of each leg of a path from `a` to `b` through the partner `m`.
PATH_TYPES = {
    "OTP": (["am"], ["mb"]),
    "ITP": (["ma"], ["bm"]),
    "OSP": (["am"], ["bm"]),
    "ISP": (["ma"], ["mb"]),
    "RTP": (["am", "ma"], ["bm", "mb"]),
}


def state_of(signs: Any) -> Any:
    """The states of signs -1, 0 and 1, in NumPy or in JAX."""
    return (signs != 0).astype(np.uint8) + (signs < 0)


def is_in(state: Any, ties: int) -> Any:
    """Whether a state, an array or a plain integer, is one of `ties`."""
    return (state & ties) != 0


@dataclass(frozen=True)
class Mark:
    """A bit of a row that never changes: whether a covariate is not 0 for the cell, or for the node.

    A node's value is that of the dyad from the node to itself.
    """

    slot: int
    of_nodes: bool = False


@dataclass(frozen=True, order=True)
class Path:
    """A way of being a shared partner: which ties the two legs are, and where they point."""

    first: int
    second: int
    type: str = "OTP"
    any_order: bool = False
    within: Mark | None = None  # the dyads whose ties count, if not all

    @property
    def orders(self) -> list[tuple[int, int]]:
        # Legs of opposite signs cannot hold in both orders at once, so the orders add up.
        both = self.any_order and self.first != self.second
        return [(self.first, self.second), (self.second, self.first)][: 1 + both]

    def arcs(self, base: str, directed: bool) -> list[list[str]]:
        """Each leg's arcs, where `base` is two of the nodes i, j and k, and the third is their partner."""
        names = str.maketrans("abm", base + next(node for node in "ijk" if node not in base))
        arcs = [[arc.translate(names) for arc in side] for side in PATH_TYPES[self.type]]
        return arcs if directed else [["".join(sorted(arc)) for arc in side] for side in arcs]

    def needs(self, leg: str, state: int, directed: bool) -> dict[str, int]:
        """What ties the other arcs must be, for the dyad in `state` to complete a path of `leg`."""
        for order in self.orders:
            needs = {
                arc: ties for arcs, ties in zip(self.arcs(leg, directed), order, strict=True) for arc in arcs
            }
            if is_in(state, needs.pop("ij")):
                return needs
        return {}

    def count(self, state: Any, directed: bool) -> Any:
        """Each dyad's shared partners, from states `[..., node, node]` in NumPy or in JAX."""

        def leg(arcs: list[str], ties: int, forward: str) -> Any:
            tied = reduce(and_, [is_in(state if arc == forward else state.mT, ties) for arc in arcs])
            return tied.astype(np.float32)  # Only floats get a fast matrix product. The counts stay exact.

        first, second = PATH_TYPES[self.type]
        return reduce(add, [leg(first, a, "am") @ leg(second, b, "mb") for a, b in self.orders])


@dataclass(frozen=True, order=True)
class Star:
    """A node's degree: the ties it sends, receives, or both."""

    ties: int
    sent: bool = True
    received: bool = True
    within: Mark | None = None

    def count(self, state: Any, directed: bool) -> Any:
        """Each node's degree, from states `[..., node, node]` in NumPy or in JAX."""
        tied = is_in(state, self.ties)
        return self.sent * tied.sum(-1) + self.received * tied.sum(-2) if directed else tied.sum(-1)


Counter = Path | Star | Mark


def is_of_nodes(counter: Counter) -> bool:
    return isinstance(counter, Star) or (isinstance(counter, Mark) and counter.of_nodes)


@dataclass(frozen=True)
class Packing:
    """Where in a row's words the state and each count are kept."""

    counters: tuple[Counter, ...]
    state_bits: int
    count_bits: int

    def bits(self, counter: Counter) -> int:
        return 1 if isinstance(counter, Mark) else self.count_bits

    @cached_property
    def places(self) -> dict[Counter, tuple[int, int]]:
        """Each counter's word and shift. Cells and nodes are different rows, so they reuse the bits."""
        places = {}
        for of_nodes in (False, True):
            word, shift = 0, self.state_bits
            for counter in self.counters:
                if is_of_nodes(counter) == of_nodes:
                    if shift + self.bits(counter) > WORD_BITS:
                        word, shift = word + 1, 0
                    places[counter] = word, shift
                    shift += self.bits(counter)
        return places

    @property
    def num_words(self) -> int:
        return 1 + max((word for word, _ in self.places.values()), default=0)

    @property
    def dtype(self) -> np.dtype:
        used = max((shift + self.bits(counter) for counter, (_, shift) in self.places.items()), default=2)
        return np.min_scalar_type((1 << used) - 1)

    def state(self, words: Words, within: Mark | None = None) -> UInt[Array, "*row chain"]:
        """The cells' states. One that lacks the mark `within` reads as empty."""
        state = words[0] & ((1 << self.state_bits) - 1)
        return state if within is None else state * self.count(words, within)

    def count(self, words: Words, counter: Counter) -> UInt[Array, "*row chain"]:
        word, shift = self.places[counter]
        return (words[word] >> shift) & ((1 << self.bits(counter)) - 1)


class Tour(NamedTuple):
    """The steps of moves that change several cells at once, as `samplers/moves/routes.py` lays them out."""

    cells: UInt[Array, " step"]
    actions: UInt[Array, " step"]
    draws: UInt[Array, " step"]  # which of the sweep's random numbers a step takes
    # The steps hold several routes, of which a sweep takes one.
    starts: Int[Array, " route"]
    lengths: Int[Array, " route"]
    bonus: Float[Array, ""]  # nats in favour of every move; 0 but in a trial of what is within reach


class Pace(NamedTuple):
    """What the matrix step needs. A network that has it is sampled by that step, and not dyad by dyad."""

    cell_of: UInt[Array, "node node"]
    rate: Float[Array, ""]  # how boldly changes are offered
    num_steps: Int[Array, ""]  # that count as one sweep


class Rewirings(eqx.Module):
    """What the moves that keep degrees need: each dyad's cell, and the rings of dyads that trade states."""

    cell_of: UInt[Array, "node node"]
    rings: tuple[tuple[tuple[int, int], ...], ...] = eqx.field(static=True)


class Network(eqx.Module):
    """One observed network and the tables that a sweep needs.

    Rows are the free cells, the other cells, padding, one cell that is always empty, then the nodes.
    The `lane` axis has length one, unless each chain has a network of its own.
    """

    words: tuple[UInt[Array, "row lane"], ...]
    real: Bool[Array, " row"]
    covariates: Float[Array, "covariate cell lane"]
    free: Bool[Array, "free lane"]
    ends: UInt[Array, "cell end"]  # the rows of the cell, its tail, its head and, if directed, its reverse
    # One of the next two, or neither where no term looks past the dyad's ends.
    legs: UInt[Array, "leg free partner"] | None
    cell_of: UInt[Array, "node node"] | None
    pace: Pace | None
    tour: Tour | None
    rewirings: Rewirings | None
    num_free: Int[Array, ""]
    # The legs are read `span` partners at a time: for each free cell so many spans, or if None all.
    num_spans: UInt[Array, " free"] | None
    span: int = eqx.field(static=True)
    # If it is not 0, the dyads with no more partners than this have a loop of their own.
    narrow: int = eqx.field(static=True)
    # The numbers of nodes that a user's term is compiled for, in rising order. It is empty without one.
    sizes: tuple[int, ...] = eqx.field(static=True)
    packing: Packing = eqx.field(static=True)
    directed: bool = eqx.field(static=True)
    # If given, each free cell draws from this stream and not from that of its place. Two networks then share
    # the random numbers of a dyad, however they are laid out.
    streams: UInt[Array, " free"] | None = None
    # If several networks share one table of `legs`, the place there of this one's first free cell.
    first_leg: UInt[Array, ""] | None = None

    @property
    def num_cells(self) -> int:
        return self.ends.shape[0]

    @property
    def most_spans(self) -> int:
        return 1 if self.legs is None else self.legs.shape[2] // self.span

    def legs_of(self, cell: Any) -> Any:
        """The place of a free cell in the table of `legs`."""
        return cell if self.first_leg is None else cell + self.first_leg

    def in_step(self) -> "Network":
        """For `vmap` over networks, where a loop whose length differs between them would copy its state."""
        return replace(self, num_spans=None, narrow=0)

    def matrix(self, values: Shaped[Array, "row chain"]) -> Shaped[Array, "chain node node"]:
        """The cells' values by their ends, and 0 for a dyad that has no cell."""
        size = len(self.real) - self.num_cells
        tails, heads = (self.ends[:, end] - self.num_cells for end in (1, 2))
        values = (values[: self.num_cells] * self.real[: self.num_cells, None]).T
        matrix = jnp.zeros((len(values), size, size), values.dtype).at[:, tails, heads].add(values)
        return matrix if self.directed else matrix + matrix.mT


def with_fields(network: Network, **fields: Any) -> Network:
    """As `dataclasses.replace`, without the checks of a new module. They take longer than a small sweep."""
    other = object.__new__(Network)
    vars(other).update(vars(network), **fields)
    return other


def stacked(networks: Sequence[Network]) -> Network:
    """Networks of one shape on a leading axis, as NumPy arrays."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *networks)


class Decays(NamedTuple):
    """What geometric weights need, worked out once and not in the sweep."""

    log_ratio: Float[Array, "decay chain"]
    scale: Float[Array, "decay chain"]
    # In units of a float32's last bit, and the count past which a further one is worth next to nothing.
    fixed_log2_ratio: Int[Array, "decay chain"] | None
    last_count: UInt[Array, "decay chain"] | None

    @classmethod
    def of(cls, decays: Float[np.ndarray | Array, "decay chain"]) -> "Decays":
        xp = library_of(decays)
        # Each form of log(1 - exp(-decay)) keeps its digits on one side of log 2 (Mächler 2012). At decay
        # 0 the ratio is 0, and a finite floor keeps 0 ** 0 at 1.
        middle = math.log(2)
        low = xp.log(xp.maximum(-xp.expm1(-decays), 2.0**-NEGLIGIBLE_BITS))
        high = xp.log1p(-xp.exp(-xp.where(decays < middle, middle, decays)))
        log_ratio = xp.where(decays < middle, low, high)
        fixed = xp.minimum(xp.round(log_ratio / middle * 2**MANTISSA_BITS), -1)
        return cls(
            log_ratio.astype(np.float32),
            xp.exp(decays).astype(np.float32),
            fixed.astype(np.int32),
            (-NEGLIGIBLE_BITS * 2**MANTISSA_BITS / fixed).astype(np.uint32),
        )

    def smooth(self) -> "Decays":
        """Without the fixed-point shortcut, which has no derivative."""
        return self._replace(fixed_log2_ratio=None, last_count=None)


def leg_names(directed: bool) -> tuple[str, ...]:
    """The cells that join the ends `i` and `j` of a dyad to a third node `k`."""
    return ("ik", "ki", "jk", "kj") if directed else ("ik", "jk")


@dataclass(frozen=True)
class Neighbourhood:
    """The rows around one dyad from `i` to `j`, for every chain."""

    network: Network
    words: Words
    cell: UInt[Array, ""]
    rows: dict[str, Words]  # by "ij", "i", "j", "ji" and the leg names
    decays: Decays

    def state(self, name: str, within: Mark | None = None) -> UInt[Array, "*partner chain"]:
        return self.network.packing.state(self.rows[name], within)

    def count(self, name: str, counter: Counter) -> UInt[Array, "*partner chain"]:
        return self.network.packing.count(self.rows[name], counter)

    def covariate(self, slot: int) -> Float[Array, " lane"]:
        covariates = self.network.covariates
        if library_of(covariates, self.cell) is np:
            return covariates[slot, self.cell]
        return take(covariates, self.cell, 1)[slot]

    def ends(self, star: Star) -> list[str]:
        """The ends whose degree counts this dyad."""
        return ["i"] * star.sent + ["j"] * star.received

    def legs(self, path: Path) -> Iterator[str]:
        """The legs whose count of partners depends on this dyad."""
        for leg in leg_names(self.network.directed):
            if any("ij" in arcs for arcs in path.arcs(leg, self.network.directed)):
                yield leg

    def completes(self, path: Path, leg: str, state: Any) -> Any:
        """Whether the dyad, in `state`, makes its other end a shared partner of `leg`.

        The answer is a plain `False` where a plain state rules that out, so that no work is compiled.
        """
        found = []
        for order in path.orders:
            needs = [
                is_in(state if arc == "ij" else self.state(arc, path.within), ties)
                for arcs, ties in zip(path.arcs(leg, self.network.directed), order, strict=True)
                for arc in arcs
            ]
            needs += [self.count("ij", path.within) != 0] if path.within else []
            if not any(need is False for need in needs):
                found.append(reduce(and_, [need for need in needs if need is not True]))
        return reduce(or_, found) if found else False
