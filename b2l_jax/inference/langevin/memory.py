"""How many sweeps it takes a lasting network to forget the score that it gave last."""

import math

import numpy as np

from b2l_jax.component.loglik import Points
from b2l_jax.runtime.numerics import relative_eigh
from b2l_jax.samplers.moves.routes import SHORT, TURNS
from b2l_jax.simulation.simulator import Run
from b2l_jax.simulation.sweeper import Sweeper
from b2l_jax.simulation.twins import swept_alike

# The memory of the terms is measured on so many records, at lags up to the last.
NUM_RECORDS, MOST_LAG = 48, 4
# Memory widens every value of an effect in proportion to the step. Their sd adds that up, while its own
# posterior narrows. So the memory that is allowed is this, over the step and the root of their number.
HEAT_OF_ONE_VALUE = 0.08
# That memory is looked at whenever the sweeps have grown by this factor, up to so many times the least.
GROWTH, MOST_GROWTH = 1.2, 8
# Most scores follow no long route of a tour. So the measurement does not begin with one, which would flatter.
FIRST_TURN = TURNS.index(SHORT)
# An odd number of brisk sweeps can leave less memory than more plain ones. But after one, the next two scores
# would correlate far more than the first two, unseen.
FEWEST_BRISK = 3


def _memories(sampler: Sweeper, coef: Points, thin: int, rng: np.random.Generator) -> list[float]:
    """At each lag, the correlation of the scores in their slowest direction."""
    records = sampler.run(coef, rng, NUM_RECORDS + MOST_LAG, thin).differences.sum(0)[MOST_LAG:]
    away = records - records.mean(0)

    def products(lag: int) -> np.ndarray:
        own = np.einsum("sca,scb->ab", away[lag:], away[: len(away) - lag]) / away[lag:, :, 0].size
        return (own + own.T) / 2

    # A statistic that hardly varies leaves its coefficient to the prior, and hardly matters.
    scale = products(0) + np.diag(1 / (coef[:, : records.shape[2]].var(0) + 1))
    return [relative_eigh(products(lag), scale)[0][-1] for lag in range(1, MOST_LAG + 1)]


def sweeps_for(
    sampler: Sweeper, coef: Points, least: int, most: int, allowed: float, rng: np.random.Generator
) -> tuple[int, float]:
    """The fewest sweeps after which the memory passes, or else the most; and that memory."""
    memories = _memories(sampler, coef, least, rng)[: most // least]
    lag = next((at for at, own in enumerate(memories, 1) if own < allowed), len(memories))
    if memories[lag - 1] < allowed or least * MOST_LAG >= most:
        return lag * least, memories[lag - 1]
    return sweeps_for(sampler, coef, least * MOST_LAG, most, allowed, rng)


def sweeps_for_effects(
    sampler: Sweeper, coef: Points, lasting: Run | None, least: int, step: float, rng: np.random.Generator
) -> tuple[int, bool]:
    """The fewest sweeps, from the `least` on, after which each effect's memory passes; and if they are brisk.

    Two networks are drawn apart, and then swept with the same random numbers. What is left of their
    difference is the memory, which this shows with far less noise than a series of scores would. One starts
    at the data and one at the `lasting` run, so that they differ even in the dyads that seldom change.
    """
    effects = sampler.effects
    assert effects

    def difference(runs: list[Run]) -> np.ndarray:
        return effects.expansion.T @ np.subtract(*map(sampler.natural_differences, runs))

    apart = runs = [sampler.run(coef, rng, 1, MOST_LAG * least, previous=own) for own in (None, lasting)]
    first, count, target = difference(runs), 0, least
    variances = (first**2).mean(1) / 2
    # A value that the data say little of is left to the prior, and hardly matters.
    weights = np.zeros((len(effects.varying.effects), len(first)))
    for row, own in zip(weights, effects.varying.effects, strict=True):
        row[own.at] = 1 / (variances[own.at] + coef[:, own.sd].mean() ** -2)
    whole, sizes = weights @ variances, np.count_nonzero(weights * variances, axis=1)

    def passes(runs: list[Run]) -> bool:
        kept = weights @ (first * difference(runs)).mean(1) / 2
        return bool((abs(kept) * np.sqrt(sizes) <= whole * HEAT_OF_ONE_VALUE / step).all())

    while count < MOST_GROWTH * least:
        runs = swept_alike(sampler, coef, runs, target - count, rng, first=FIRST_TURN + count)
        count, target = target, math.ceil(GROWTH * target)
        if passes(runs):
            break
    odd = count - 1 - count % 2
    if odd >= max(least, FEWEST_BRISK) and passes(
        swept_alike(sampler, coef, apart, odd, rng, FIRST_TURN, brisk=True)
    ):
        return odd, True
    return count, False
