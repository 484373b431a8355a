"""How good a set of chains is."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from b2l_jax.findings import REPAIR, Finding, finding
from b2l_jax.inference.block import Block, Outcome
from b2l_jax.runtime import progress

COLUMNS = ("mcse", "ess", "r_hat")
# A split chain needs two draws in each half.
LEAST_DRAWS = 4
# With fewer effective draws, a mean is not known to 0.1 sd.
LEAST_ESS = 100
# Many short chains have a higher R-hat even when they agree: about 1 + chains / ESS for split ones.
MAX_R_HAT, MAX_R_HAT_OF_EXCHANGE = 1.05, 1.15
# A divergence now and then only marks a steep edge of the posterior. More may leave a region unvisited.
MAX_DIVERGING = 0.02
# Blom's offset, which makes the normal scores of ranks nearly unbiased.
RANK_OFFSET = 3 / 8

Draws = Float[np.ndarray, "chain draw term"]


def effective_size(draws: Draws) -> Float[np.ndarray, " term"]:
    from numpyro.diagnostics import effective_sample_size

    if draws.shape[1] < LEAST_DRAWS or not draws.size:
        return np.ones(draws.shape[2])
    with np.errstate(all="ignore"):
        sizes = effective_sample_size(draws)
    # Antithetic chains can beat independent draws, but not by the factors that a noisy estimate suggests.
    most = 2.0 * draws.shape[0] * draws.shape[1]
    return np.where(sizes < 0, most, np.clip(np.nan_to_num(sizes, nan=1.0), 1, most))


def _normal_scores(draws: Draws) -> Draws:
    flat = draws.reshape(-1, draws.shape[2])
    # The mean of the first and the last rank, for a draw that a chain has repeated.
    ranks = [
        (np.searchsorted(np.sort(own), own) + np.searchsorted(np.sort(own), own, "right") + 1) / 2
        for own in flat.T
    ]
    return ndtri((np.transpose(ranks) - RANK_OFFSET) / (len(flat) + 1 - 2 * RANK_OFFSET)).reshape(draws.shape)


def r_hat(draws: Draws) -> Float[np.ndarray, " term"]:
    """Rank-normalised split R-hat, of the draws and of their folded form (Vehtari et al. 2021)."""
    from numpyro.diagnostics import gelman_rubin

    if draws.shape[1] < LEAST_DRAWS or not draws.size:
        return np.full(draws.shape[2], np.nan)
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    folded = abs(split - np.median(split, axis=(0, 1)))
    with np.errstate(all="ignore"):
        return np.maximum(*(gelman_rubin(_normal_scores(each)) for each in (split, folded)))


def diagnose(outcome: Outcome) -> Float[np.ndarray, "term column"]:
    error = np.sqrt(1 / effective_size(outcome.draws) + np.square(outcome.surface_error))
    return np.c_[error * outcome.draws.std((0, 1)), error**-2, r_hat(outcome.draws)]


def convergence(block: Block, outcome: Outcome) -> list[Finding]:
    sizes, r_hats = effective_size(outcome.draws), r_hat(outcome.draws)
    poor = (sizes < LEAST_ESS) | ~(
        r_hats < (MAX_R_HAT_OF_EXCHANGE if outcome.method == "exchange" else MAX_R_HAT)
    )
    diverging = float(np.mean(outcome.stats.get("diverging", 0)))
    found = []
    for name, at in block.prior.slices.items():
        if terms := block.samplers[name].design.named(poor[at] | (diverging > MAX_DIVERGING)):
            seen = f"the least effective sample is {sizes[at].min():.0f}"
            seen += f", the highest R-hat {r_hats[at].max():.2f}"
            seen += f", and {diverging:.0%} of the steps diverged." if diverging else "."
            advice = f"Raise num_samples and num_warmup. If that does not help, {REPAIR}"
            found.append(finding("not_converged", name, terms, seen, advice))
    return found


def halted(block: Block, when: str, advice: str) -> list[Finding]:
    seen = f"{progress.halted_by()} stopped the run {when}"
    return [
        finding("not_converged", name, each.design.names, seen, advice)
        for name, each in block.samplers.items()
    ]
