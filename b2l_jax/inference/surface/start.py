"""A first guess at the posterior, by contrastive divergence (Hinton 2002; Krivitsky 2017).

It takes Newton steps on the statistics of short runs that start at the data.
"""

import numpy as np

from b2l_jax.inference.block import Block
from b2l_jax.inference.posterior import Normal, Posterior
from b2l_jax.runtime.sizes import round_up
from b2l_jax.sampling.barriers import tour_if_large
from b2l_jax.sampling.simulator import NUM_PROBES

# The runs' lengths. The guess is final once it holds still at one of the longer ones.
LENGTHS, LONG_ENOUGH, STEPS_AT_A_LENGTH = (1, 2, 4, 8, 16), 4, 6
# A few runs understate the variance in some direction. This share of the dyads' own variance steadies it.
LOCAL_SHARE = 0.1
# A noisy step is taken in part.
DAMPING = 0.8
# The longest step, in the pseudo-posterior's sds: a few, plus what changes the dyads' log odds by about a
# quarter on average.
STRIDE, STRIDE_PER_DYAD = 3, 0.1
# A guess holds still if its step is under this many sds, beyond twice the runs' own noise.
STILL = 0.5
# With fewer runs than these for each term, some direction's variance is far off.
RUNS_PER_TERM = 4


def newton_step(
    block: Block, guess: Normal, length: int, count: int, rng: np.random.Generator
) -> tuple[Normal, float]:
    """A better guess from `count` runs of `length` sweeps, and how far off the old one was, in sds."""
    exact = {name: part for name, part in block.pseudo.parts.items() if name not in block.simulated}
    _, gradient, information = Posterior(block.prior, exact).derivatives(guess.mean)
    for name, sampler in block.simulated.items():
        at = block.prior.slices[name]
        ends = sampler.run(np.tile(guess.mean[at], (count, 1)), rng, 1, length).differences[:, 0]
        gradient[at] -= ends.mean(1).sum(0)
        simulated = sum(np.atleast_2d(np.cov(own.T)) for own in ends)
        local = sampler.pseudo.derivatives(guess.mean[at])[2]
        information[at, at] += (1 - LOCAL_SHARE) * simulated + LOCAL_SHARE * local
    # The runs say nothing on an estimated decay, so it stays where it is, and as uncertain as it was.
    decays = np.flatnonzero(block.prior.is_decay)
    gradient[decays], information[decays], information[:, decays] = 0, 0, 0
    information[decays, decays] = guess.sd[decays] ** -2
    # Averaging with the last step's curvature damps the swings of a model that is close to degenerate.
    cov = np.linalg.inv((information + np.linalg.inv(guess.cov)) / 2)
    step = DAMPING * cov @ gradient
    reach = np.sqrt(step @ block.pseudo.derivatives(guess.mean)[2] @ step)
    stride = STRIDE + STRIDE_PER_DYAD * np.sqrt(sum(sampler.num_free for sampler in block.samplers.values()))
    return Normal(guess.mean + step * stride / max(reach, stride), cov), float(np.sqrt(step @ gradient))


def _converged(block: Block, rng: np.random.Generator) -> Normal:
    """Converge at each length, and lengthen the runs for as long as that moves the answer."""
    count = round_up(RUNS_PER_TERM * block.prior.size, NUM_PROBES)
    guess, close = block.pseudo_fit, STILL + 2 * np.sqrt(block.prior.size / count)
    for length in LENGTHS:
        for attempt in range(STEPS_AT_A_LENGTH):
            guess, distance = newton_step(block, guess, length, count, rng)
            if distance < close and attempt == 0 and length >= LONG_ENOUGH:
                return guess
            if distance < close:
                break
    return guess


def starting_guess(block: Block, rng: np.random.Generator) -> Normal:
    """A guess that was made without a move that its chains need is made again."""
    for sampler in block.simulated.values():
        tour_if_large(sampler)
    guess = _converged(block, rng)
    return _converged(block, rng) if block.choose_moves(guess.mean[None], rng) else guess
