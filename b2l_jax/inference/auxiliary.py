"""What the length of exchange's auxiliary runs does to its posterior.

A short run leaves the simulated statistics too close to the observed ones, which weakens the pull of the
likelihood. The missing pull, averaged over posterior draws, moves the mean by the posterior covariance
times that average. Its slope across the draws is the precision that the posterior lacks.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from b2l_jax.inference.loglik import Normal, Points
from b2l_jax.sampling.sampler import Sampler

NUM_RUNS = 768
MAX_LENGTH = 1024
# Where the bias sinks into the noise of its estimate it can still be 10% of an sd, so go well past that.
MARGIN = 3


@dataclass(frozen=True)
class LengthEffect:
    """The bias of each length, against the second half of the longest run."""

    lengths: Int[np.ndarray, " length"]
    shift: Float[np.ndarray, "length term"]  # of the mean, in posterior sds
    shift_error: Float[np.ndarray, "length term"]
    sd_ratio: Float[np.ndarray, "length term"]
    sd_error: Float[np.ndarray, "length term"]

    def exceeds(self, shift: float, widening: float, errors: float) -> Bool[np.ndarray, "length term"]:
        """Where the bias passes these limits by more than so many of its own errors."""
        moved = abs(self.shift) - errors * self.shift_error > shift
        return moved | (abs(self.sd_ratio - 1) - errors * self.sd_error > widening)


def length_effect(
    sampler: Sampler, draws: Points, rng: np.random.Generator, longest: int = 128, num_runs: int = NUM_RUNS
) -> LengthEffect:
    """Run from the data at many posterior draws, and compare each length up to `longest / 2` with the end."""
    points = draws[np.resize(rng.permutation(len(draws)), num_runs)]
    return effect_of(sampler.run(points, rng, longest).differences.sum(0), points, Normal.of(draws))


def effect_of(runs: Float[np.ndarray, "length run term"], points: Points, posterior: Normal) -> LengthEffect:
    """`runs` holds simulated less observed statistics, from one run at each point."""
    longest, num_runs, _ = runs.shape
    # In posterior sds, the step that a difference in the statistics would ask for.
    steps = runs @ posterior.cov / np.maximum(posterior.sd, 1e-300)
    # A run that leaves for another kind of network refuses its proposal, however far it goes.
    steps = np.clip(steps, -6, 6)
    missing = steps[longest // 2 :].mean(0) - steps[: longest // 2]
    slope = missing * (points - posterior.mean) / np.maximum(posterior.sd, 1e-300)
    error = np.sqrt(num_runs)
    ratio = np.sqrt(np.maximum(1 + slope.mean(1), 0.01))
    return LengthEffect(
        np.arange(1, longest // 2 + 1),
        missing.mean(1),
        missing.std(1) / error,
        ratio,
        slope.std(1) / error / 2 / ratio,
    )


def long_enough(sampler: Sampler, draws: Points, rng: np.random.Generator, at_least: int) -> int:
    """The shortest length from which on the bias is small, judged against runs four times as long."""
    longest = max(4 * at_least, 32)
    while True:
        biased = length_effect(sampler, draws, rng, longest, NUM_RUNS // 2).exceeds(0.04, 0.03, 2).any(1)
        # Chance alone flags a length now and then, so take the end of the first stretch that is flagged.
        clear = np.convolve(biased, np.ones(3))[2:] == 0
        length = int(np.argmax(clear)) + 1 if clear.any() else longest
        if 4 * length <= longest or longest >= 2 * MAX_LENGTH:
            return int(np.clip(MARGIN * length, at_least, MAX_LENGTH))
        longest *= 2
