"""How often one state follows or returns another in a panel. These stand in where the model says nothing."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from b2l_jax.data import Panel
from b2l_jax.data.codes import UNKNOWN
from b2l_jax.model.components import movable
from b2l_jax.network import state_of

Table = Float[np.ndarray, "state state"]


class Rates(NamedTuple):
    shares: Float[np.ndarray, " state"]
    following: Table  # from a dyad's state to its next
    returning: Table  # from a dyad's state to that of its reverse

    @classmethod
    def of(cls, panel: Panel) -> "Rates":
        nodes = np.arange(len(panel.nodes))
        known = (panel.codes != UNKNOWN) & [movable(panel, wave, nodes) for wave in range(len(panel))]
        states = state_of(panel.codes)
        shares = np.bincount(states[known], minlength=3) + np.array([1.0, 1, 0])  # Unsigned data stay so.
        shares /= shares.sum()

        def table(first: np.ndarray, second: np.ndarray, both: np.ndarray) -> Table:
            # A row gets one dyad more, at the shares, so that none is empty.
            counts = np.bincount(3 * first[both] + second[both], minlength=9).reshape(3, 3) + shares
            return counts / counts.sum(1, keepdims=True)

        following = table(states[:-1], states[1:], known[:-1] & known[1:])
        return cls(shares, following, table(states, states.mT, known & known.mT))
