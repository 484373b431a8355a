"""Tuning the matrix step: how boldly it offers changes, and how many steps count as a sweep."""

import math

import jax
import numpy as np

from b2l_jax.runtime.compiler import compiled
from b2l_jax.samplers.matrix import step as matrix
from b2l_jax.simulation.simulator import Coef, Simulator
from b2l_jax.simulation.sweeper import Sweeper

# The rates that are tried. At the first, an even dyad changes one time in two.
RATES = (2.0 ** -(np.arange(24) / 2)).astype(np.float32)
# The data are no draw from the model, so chains are tried after so many sweeps. A second look is made with
# the pace of the first, as an ill-chosen one may have left them at the data.
SETTLING_SWEEPS, NUM_LOOKS = 2, 2
# With the least steps, a sweep tries each of the slower rates about twice. Past the most, Gibbs updates are
# as quick.
LEAST_STEPS, MOST_STEPS = 2 * len(matrix.SLOWER), 1024
# The share of the steps that go at the full rate. The others change few dyads, and are not counted on.
FULL_SHARE = matrix.SLOWER.count(1) / len(matrix.SLOWER)


def paced(sampler: Simulator, draws: Coef, rng: np.random.Generator) -> Simulator:
    """At the rate that changes most dyads in a step, with enough steps to change as many as a Gibbs sweep."""
    if not isinstance(sampler, Sweeper) or not sampler.paces or sampler.is_exact_in_one_sweep:
        return sampler
    coef, run = draws[np.linspace(0, len(draws) - 1, sampler.width).astype(int)], None
    for _ in range(NUM_LOOKS):
        run, paces = sampler.run(coef, rng, thin=SETTLING_SWEEPS, previous=run), []
        for network, (chains,) in zip(sampler.networks, run.chains, strict=True):
            # The run's own random numbers led to these networks, so the trial needs others.
            tried = chains._replace(seed=~np.asarray(chains.seed))
            by_step, by_sweep = jax.device_get(compiled(matrix.trial, sampler.recipe)(network, tried, RATES))
            # Each rate is judged with its neighbours, as one proposal of each chain is a noisy measure.
            changed = np.convolve(np.pad(by_step.mean(1), 1, mode="edge"), [0.25, 0.5, 0.25], "valid")
            needed = by_sweep.mean() / max(FULL_SHARE * changed.max(), np.finfo(np.float32).eps)
            paces.append((RATES[changed.argmax()], min(max(math.ceil(needed), LEAST_STEPS), MOST_STEPS)))
        sampler = sampler.with_paces(paces)
    return sampler
