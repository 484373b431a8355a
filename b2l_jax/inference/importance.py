"""Importance sampling of a posterior on the host: quick, and good enough to steer the simulations."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import stats
from scipy.special import softmax

from b2l_jax.inference.loglik import Normal, Points, Posterior
from b2l_jax.inference.pooling import BLOCKS, HALVES, Pool, standard_error


@dataclass(frozen=True, eq=False)
class Weighted:
    """Points, and the log of the posterior's density over that of the points."""

    points: Points
    log_ratios: Float[np.ndarray, " point"]

    @cached_property
    def weights(self) -> Float[np.ndarray, " point"]:
        return softmax(self.log_ratios)

    @property
    def ess(self) -> float:
        return 1 / (self.weights**2).sum()

    @cached_property
    def moments(self) -> Normal:
        return Normal.of(self.points, self.weights)

    def resample(self, count: int, rng: np.random.Generator) -> Points:
        """Systematic resampling, which repeats no point more than it must."""
        ranks = np.searchsorted(self.weights.cumsum(), (rng.random() + np.arange(count)) / count)
        return rng.permutation(self.points[np.minimum(ranks, len(self.points) - 1)])


def weigh(posterior: Posterior, guess: Normal, count: int, rng: np.random.Generator) -> Weighted:
    """Draw from a heavy-tailed version of `guess`, and weight the points."""
    freedom = 4 + len(guess.mean)
    standard = stats.multivariate_t(np.zeros(len(guess.mean)), df=freedom)
    steps = standard.rvs(count // 2, random_state=rng).reshape(count // 2, -1)
    steps = np.r_[steps, -steps]
    points = guess.mean + steps @ guess.root.T
    log_proposal = standard.logpdf(steps) - np.linalg.slogdet(guess.root)[1]
    return Weighted(points, posterior.log_prob(points) - log_proposal)


def approximate(posterior: Posterior, guess: Normal, rng: np.random.Generator, count: int = 600) -> Weighted:
    """Adapt the proposal until it fits. Tempered weights move it safely from a poor start."""
    count = max(count, 40 * len(guess.mean))
    guess = guess._replace(mean=posterior.prior.inside(guess.mean[None])[0])
    for _ in range(12):
        weighted = weigh(posterior, guess, count, rng)
        if np.isinf(weighted.log_ratios).all():
            guess = guess._replace(cov=guess.cov / 4)
            continue
        if weighted.ess > 0.45 * count:
            break
        tempered = weighted
        for _ in range(30):
            if tempered.ess > 0.1 * np.isfinite(weighted.log_ratios).sum():
                break
            tempered = Weighted(weighted.points, tempered.log_ratios * 0.7)
        moved = np.linalg.norm(guess.standardise(tempered.moments.mean[None]))
        guess = Normal(tempered.moments.mean, 0.9 * tempered.moments.cov + 0.1 * guess.cov)
        if tempered is weighted and moved < 0.3:
            break
    return weighted


@dataclass(frozen=True)
class Accuracy:
    """How far the error of the surfaces could move a posterior, in units of its sds."""

    mean_error: Float[np.ndarray, " term"]
    sd_error: Float[np.ndarray, " term"]
    unsupported: float  # the share of the posterior where a surface rests on very few records

    def within(self, tolerance: float) -> bool:
        return bool(max(self.mean_error.max(), self.sd_error.max()) <= tolerance and self.unsupported <= 0.05)

    def described(self) -> str:
        if self.unsupported > 0.05:
            return f"the surface has too few simulated networks near {self.unsupported:.0%} of the draws."
        worst = max(self.mean_error.max(), self.sd_error.max())
        return f"the surface's error is up to {worst:.2f} posterior sds."


MIN_SUPPORT = 8


def variant_shifts(pools: Mapping[str, Pool], slices: Mapping[str, slice], points: Points) -> np.ndarray:
    """What each variant of the surfaces adds to the log density at each point, `[point, variant]`."""
    shifts = np.zeros((len(points), 1 + BLOCKS + HALVES))
    for name, pool in pools.items():
        values = pool.variants(points[:, slices[name]])
        shifts += values - values[:, :1]
    return shifts


def unsupported(pools: Mapping[str, Pool], slices: Mapping[str, slice], points: Points) -> float:
    support = [pool.support(points[:, slices[name]]) for name, pool in pools.items()]
    return float((np.min(support, axis=0) < MIN_SUPPORT).mean()) if support else 0.0


def accuracy(
    pools: Mapping[str, Pool], slices: Mapping[str, slice], weighted: Weighted, rng: np.random.Generator
) -> Accuracy:
    weights = softmax(weighted.log_ratios[:, None] + variant_shifts(pools, slices, weighted.points), axis=0).T
    standard = (weighted.points - weighted.moments.mean) / np.maximum(weighted.moments.sd, 1e-300)
    means = weights @ standard
    sds = np.sqrt(np.maximum(weights @ standard**2 - means**2, 0))
    return Accuracy(
        standard_error(means), standard_error(sds), unsupported(pools, slices, weighted.resample(128, rng))
    )
