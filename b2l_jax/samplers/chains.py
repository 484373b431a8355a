"""What every dense sampler takes: a recipe, which it compiles, and a batch of chains."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Array, Float, UInt

from b2l_jax.network import NEG, NONE, POS, Decays, Words
from b2l_jax.samplers.taper import Penalty
from b2l_jax.terms.custom import Custom
from b2l_jax.terms.statistics import Statistic
from b2l_jax.terms.triads import Triads

# Log odds that no term can outweigh.
IRRESISTIBLE = 1e30


@dataclass(frozen=True)
class Recipe:
    """All that a compiled sweep depends on, besides shapes."""

    statistics: tuple[Statistic, ...]
    states: tuple[int, ...]

    @property
    def has_custom(self) -> bool:
        return any(isinstance(statistic, Custom) for statistic in self.statistics)

    @property
    def has_triads(self) -> bool:
        return any(isinstance(statistic, Triads) for statistic in self.statistics)

    @property
    def with_every_state(self) -> "Recipe":
        return Recipe(self.statistics, (NONE, POS, NEG))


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
    # What each free dyad adds to the log weight when it is empty, positive and negative.
    field: Float[Array, "free 3 chain"] | None = None
    # The same for each node: as the tail of a dyad, and as its head. It is far smaller than their sums.
    node_fields: Float[Array, "2 node 3 chain"] | None = None
