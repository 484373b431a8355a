"""Drawing a panel's gaps at given coefficients."""

from collections.abc import Mapping

import numpy as np

from b2l_jax.component.loglik import Points
from b2l_jax.inference.langevin.step import COARSENESS
from b2l_jax.inference.missing.joint import JointChains
from b2l_jax.model.gaps import Gaps, Weights
from b2l_jax.model.model import Model
from b2l_jax.runtime.threads import single_threaded_blas

# The rounds before the first batch, in which the stand-ins' coefficients settle.
WARMUP_ROUNDS = 4


def gaps_at(
    model: Model, gaps: Gaps, coef: Mapping[str, Points], count: int, rng: np.random.Generator
) -> Weights:
    """So many completions, each at its own row of `coef`. The rows are used again if they are too few."""
    with single_threaded_blas:
        chains, batches = JointChains(model, gaps, [], rng, is_scored=False), list[Weights]()
        for first in range(0, count, chains.gaps.width):
            rows = first + np.arange(chains.gaps.width)
            chains.held = {name: own.take(rows, 0, mode="wrap") for name, own in coef.items()}
            if not batches:
                chains.approach()
                chains.tune()
            # Offering every gap is quick but biased, so the last round offers only a third of them.
            for share in [1.0] * (1 if batches else WARMUP_ROUNDS) + [1 / COARSENESS]:
                chains.advance(share)
            batches.append(chains.gaps.weights)
    return np.hstack(batches)[:, :count]
