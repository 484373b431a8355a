"""Networks of two camps. A signed model can have such a phase, which chains from the data take ages to find."""

from typing import TypeGuard

import numpy as np
from jaxtyping import Bool

from b2l_jax.network import NEG
from b2l_jax.sampling.dense.sampler import Sampler
from b2l_jax.sampling.simulator import Run, Simulator


def has_camps(sampler: Simulator) -> TypeGuard[Sampler]:
    return isinstance(sampler, Sampler) and NEG in sampler.kernel.states


def polarised(sampler: Sampler, run: Run, chosen: Bool[np.ndarray, " chain"]) -> Run:
    """The run, with the chosen chains' free ties made positive within two camps and negative between them.

    The camps are those nearest to the data: the signs of its leading eigenvector (Bonacich and Lloyd 2004).
    """
    networks = []
    for place, transition in enumerate(sampler.cut.transitions):
        observed, own = transition.observed[0].astype(float), sampler.networks_of(run, place)
        camps = np.where(np.linalg.eigh(observed + observed.T)[1][:, -1] > 0, 1, -1).astype(np.int8)
        networks.append(
            np.where(chosen[:, None, None] & transition.free, abs(own) * np.outer(camps, camps), own)
        )
    return sampler.measured(run.coef, networks)
