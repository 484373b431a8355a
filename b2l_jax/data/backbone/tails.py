"""The tails of a pair's count of shared items, which under the null model is Poisson-binomial.

A small wave gets the exact distribution. A large one gets the saddlepoint approximation for counts (Daniels
1987), whose error is a small share of the tail however far out, as a correction for many tests needs.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logit, ndtr

from b2l_jax.data.backbone.null import Chances, Null

# The exact recursion does pairs * items * counts steps. So many take under a second.
EXACT_WORK = 10**8
# Items whose log odds differ by less are pooled. That changes a variance by under a twelfth of its square.
POOLED_WIDTH = 0.25
# A chance this near 0 or 1 is one that the margins force, and that the fit only nears to its tolerance.
FORCED = 1e-7
# Pairs are taken so many at a time, so that their arrays stay in the cache.
PAIRS_AT_A_TIME = 1024
# Newton's method stops within this many sds of the count. A step is at most the longest, in log odds.
TOLERANCE, LONGEST_STEP, MAX_STEPS = 1e-4, 2.0, 100
# The formula is 0 / 0 at the mean, so a count is kept this many sds from it.
LEAST_DISTANCE = 1e-3
# With less variance, the whole number nearest the mean has nearly all the probability, and both tails are 1.
LEAST_VARIANCE = 0.01

Pairs = Float[np.ndarray, " pair"]
Ends = Int[np.ndarray, " pair"]


def tail_chances(null: Null, first: Ends, second: Ends, counts: Ends) -> Float[np.ndarray, "2 pair"]:
    """For pairs of nodes, the chance of sharing at least so many items, and that of at most so many."""
    ends = np.sort(null.node_kind[np.stack([first, second])], axis=0)
    shape = (len(null.chances), len(null.chances), counts.max(initial=0) + 1)
    cases, case_of = np.unique(np.ravel_multi_index((*ends, counts), shape), return_inverse=True)
    first, second, counts = np.unravel_index(cases, shape)
    sizes = np.bincount(null.item_kind, minlength=null.chances.shape[1])
    is_exact = len(cases) * len(null.item_kind) * int(shape[-1]) <= EXACT_WORK
    means = (null.chances * sizes) @ null.chances.T
    chances, sizes = (null.chances, sizes) if is_exact else _pooled(null.chances, sizes)
    found = np.ones((2, len(cases)))
    for start in range(0, len(cases), PAIRS_AT_A_TIME):
        part = slice(start, start + PAIRS_AT_A_TIME)
        both = chances[first[part]] * chances[second[part]]
        if is_exact:
            found[:, part] = _exact(both, sizes, counts[part])
        else:
            found[:, part] = _saddlepoint(both, sizes, counts[part], means[first[part], second[part]])
    return found.clip(0, 1)[:, case_of]


def _exact(both: Float[np.ndarray, "pair kind"], sizes: np.ndarray, counts: Ends) -> tuple[Pairs, Pairs]:
    """Add one item at a time. The last row gathers every count above those asked for."""
    mass = np.zeros((counts.max() + 2, len(counts)))
    mass[0] = 1
    for chance, size in zip(np.ascontiguousarray(both.T), sizes, strict=True):
        for _ in range(size):
            moved = mass[:-1] * chance
            mass[:-1] -= moved
            mass[1:] += moved
    values = np.arange(len(mass))[:, None]
    return (mass * (values >= counts)).sum(0), (mass * (values <= counts)).sum(0)


def _pooled(chances: Chances, sizes: np.ndarray) -> tuple[Chances, np.ndarray]:
    """Fewer kinds of item, each with the mean chances of some neighbouring kinds."""
    log_odds, starts = logit(chances.T.clip(FORCED, 1 - FORCED)), [0]
    for kind, own in enumerate(log_odds):
        if abs(own - log_odds[starts[-1]]).max() > POOLED_WIDTH:
            starts.append(kind)
    totals = np.add.reduceat(sizes, starts)
    pooled = np.add.reduceat(chances * sizes, starts, axis=1) / totals
    return np.where(np.minimum(pooled, 1 - pooled) < FORCED, pooled.round(), pooled), totals.astype(float)


def _saddlepoint(
    both: Float[np.ndarray, "pair kind"], sizes: np.ndarray, counts: Ends, means: Pairs
) -> Float[np.ndarray, "2 pair"]:
    found = np.ones((2, len(counts)))
    # Pooling loses a little of the mean. Give it back, in a way that keeps 0 and 1 as they are.
    spread = both * (1 - both)
    variances = spread @ sizes
    both = both + spread * ((means - both @ sizes) / np.maximum(variances, LEAST_VARIANCE))[:, None]

    # The least and the greatest count have no saddlepoint, and one way each to come about.
    is_least, is_most = counts <= (both == 1) @ sizes, counts >= (both > 0) @ sizes
    found[1, is_least] = np.exp(np.log1p(-np.where(both[is_least] < 1, both[is_least], 0)) @ sizes)
    found[0, is_most] = np.exp(np.log(np.where(both[is_most] > 0, both[is_most], 1)) @ sizes)
    is_certain = (variances < LEAST_VARIANCE) & (counts == means.round())
    inner = ~(is_least | is_most | is_certain)
    both, means, sds = both[inner], means[inner], np.sqrt(variances[inner])
    wanted = np.where(
        abs(counts[inner] - means) < LEAST_DISTANCE * sds, means + LEAST_DISTANCE * sds, counts[inner]
    )

    tilt = (np.log(wanted / means) * means / sds**2).clip(-LONGEST_STEP, LONGEST_STEP)
    for _ in range(MAX_STEPS):
        scales = 1 + both * np.expm1(tilt)[:, None]
        tilted = both / scales
        mean = np.exp(tilt) * (tilted @ sizes)
        variance = mean - np.exp(2 * tilt) * (tilted**2 @ sizes)
        if (abs(wanted - mean) <= TOLERANCE * np.sqrt(variance)).all():
            break
        # On the log of the mean, which for rare items is linear in the tilt.
        tilt += (np.log(wanted / mean) * mean / variance).clip(-LONGEST_STEP, LONGEST_STEP)
    else:
        found[:, inner] = _exact(both, sizes.astype(int), counts[inner])
        return found
    root = np.sign(tilt) * np.sqrt(2 * (tilt * mean - np.log(scales) @ sizes))
    density, sd = np.exp(-(root**2) / 2) / np.sqrt(2 * np.pi), np.sqrt(variance)
    found[0, inner] = ndtr(-root) - density * (1 / root + 1 / (np.expm1(-tilt) * sd))
    found[1, inner] = ndtr(root) + density * (1 / root - 1 / (np.expm1(tilt) * sd))
    return found
