"""Contrastive divergence: Newton steps on statistics from short runs that start at the data."""

import numpy as np

from b2l_jax.inference.block import Block
from b2l_jax.inference.loglik import Normal, Posterior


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
        # A few runs understate the variance in some direction; the dyads' own variance steadies it.
        local = block.pseudo.parts[name].derivatives(guess.mean[at])[2]
        information[at, at] += 0.9 * sum(np.atleast_2d(np.cov(own.T)) for own in ends) + 0.1 * local
    # Averaging with the last step's curvature damps the swings of a model that is close to degenerate.
    cov = np.linalg.inv((information + np.linalg.inv(guess.cov)) / 2)
    step = 0.8 * cov @ gradient
    # No step changes the dyads' log odds by much more than a quarter, on average.
    reach = np.sqrt(step @ block.pseudo.derivatives(guess.mean)[2] @ step)
    stride = 3 + 0.1 * np.sqrt(sum(sampler.num_free for sampler in block.samplers.values()))
    return Normal(guess.mean + step * min(1.0, stride / max(reach, 1e-12)), cov), float(
        np.sqrt(step @ gradient)
    )


def starting_guess(block: Block, rng: np.random.Generator, count: int = 32) -> Normal:
    """Converge at each length, and lengthen the runs for as long as that moves the answer."""
    guess, close = block.pseudo_fit, 0.5 + 2 * np.sqrt(block.prior.size / count)
    for length in (1, 2, 4, 8, 16):
        for attempt in range(6):
            guess, distance = newton_step(block, guess, length, count, rng)
            if distance < close and attempt == 0 and length >= 4:
                return guess
            if distance < close:
                break
    return guess
