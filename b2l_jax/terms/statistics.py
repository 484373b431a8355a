"""The few statistics that the sweep knows. Every term is a weighted sum of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from operator import or_

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from b2l_jax.network import NONE, Counter, Decays, Neighbourhood, Network, Path, Star, Words, is_in
from b2l_jax.terms.weights import SKIPPED, Count, Weight

Shares = Float[Array, "row chain"]
Changes = list[Float[Array, "*partner chain"]]


class Statistic(ABC):
    """A function of a network. It holds structure only, so it can key a compilation."""

    @property
    def counters(self) -> tuple[Counter, ...]:
        """The counts that the network must keep for this statistic."""
        return ()

    @property
    def reads_every_dyad(self) -> bool:
        """Whether dyads that never hold a tie need a cell too."""
        return False

    @abstractmethod
    def shares(self, network: Network, words: Words, decays: Decays) -> Shares:
        """Small values that add up to the statistic, so that differences keep their digits."""

    @abstractmethod
    def change(self, near: Neighbourhood, state: int) -> Changes:
        """Values that add up to the statistic with the dyad in `state`, less that with the dyad empty."""


def _cells(network: Network, words: Words) -> Words:
    return tuple(word[: network.num_cells] for word in words)


@dataclass(frozen=True)
class Dyadic(Statistic):
    """The sum of a covariate over ties."""

    ties: int
    slot: int

    def shares(self, network: Network, words: Words, decays: Decays) -> Shares:
        tied = is_in(network.packing.state(_cells(network, words)), self.ties)
        return jnp.where(tied, network.covariates[self.slot], 0.0)

    def change(self, near: Neighbourhood, state: int) -> Changes:
        if not is_in(state, self.ties):
            return []
        covariates = near.network.covariates
        return [
            lax.dynamic_index_in_dim(covariates, near.cell, 1, False, allow_negative_indices=False)[self.slot]
        ]


@dataclass(frozen=True)
class Degrees(Statistic):
    """The sum over nodes of a weight of the degree."""

    star: Star
    weight: Weight

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (self.star,)

    def shares(self, network: Network, words: Words, decays: Decays) -> Shares:
        degree = network.packing.count(words, self.star)[network.num_cells :]
        return jnp.where(network.real[network.num_cells :, None], self.weight.total(degree, decays), 0.0)

    def change(self, near: Neighbourhood, state: int) -> Changes:
        if not is_in(state, self.star.ties):
            return []
        counted = is_in(near.state("ij"), self.star.ties)
        return [
            self.weight.step(near.count(end, self.star) - counted, near.decays)
            for end in near.ends(self.star)
        ]


@dataclass(frozen=True)
class Partners(Statistic):
    """The sum, over dyads whose state is in `base`, of a weight of their number of shared partners."""

    base: tuple[int, ...]
    path: Path
    weight: Weight

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (self.path,)

    @property
    def reads_every_dyad(self) -> bool:
        return NONE in self.base

    def _is_base(self, state: Array) -> Array:
        return reduce(or_, [state == base for base in self.base])

    def shares(self, network: Network, words: Words, decays: Decays) -> Shares:
        cells = _cells(network, words)
        counted = self._is_base(network.packing.state(cells)) & network.real[: network.num_cells, None]
        return jnp.where(counted, self.weight.total(network.packing.count(cells, self.path), decays), 0.0)

    def change(self, near: Neighbourhood, state: int) -> Changes:
        changes = []
        if own := (state in self.base) - (NONE in self.base):
            changes.append(own * self.weight.total(near.count("ij", self.path), near.decays))
        for leg in near.legs(self.path):
            gains = near.completes(self.path, leg, state)
            if gains is not False:
                others = near.count(leg, self.path) - near.completes(self.path, leg, near.state("ij"))
                others = _skipping(others, gains & self._is_base(near.state(leg)))
                changes.append(self.weight.step(others, near.decays))
        return changes


def _skipping(count: Count, kept: Bool[Array, "partner chain"]) -> Count:
    size = count.dtype.itemsize
    count = jnp.where(kept, count.astype(f"i{size}"), SKIPPED)
    # In a loop of their own, narrow integers fill a vector. Beside floats they would fill part of one.
    return lax.optimization_barrier(count) if size < 4 else count


@dataclass(frozen=True)
class Reciprocity(Statistic):
    """The number of ties in `sent` that a tie in `returned` answers."""

    sent: int
    returned: int

    def shares(self, network: Network, words: Words, decays: Decays) -> Shares:
        state = network.packing.state(_cells(network, words))
        return (is_in(state, self.sent) & is_in(state[network.ends[:, 3]], self.returned)).astype(jnp.float32)

    def change(self, near: Neighbourhood, state: int) -> Changes:
        pairs = [(self.sent, self.returned), (self.returned, self.sent)]
        return [
            is_in(near.state("ji"), other).astype(jnp.float32) for own, other in pairs if is_in(state, own)
        ]
