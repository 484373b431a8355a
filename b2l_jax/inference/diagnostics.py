"""How good a set of chains is."""

import numpy as np
from jaxtyping import Float

from b2l_jax.findings import Finding, finding
from b2l_jax.inference.block import Block, Outcome

COLUMNS = ("mcse", "ess", "r_hat")
Draws = Float[np.ndarray, "chain draw term"]


def effective_size(draws: Draws) -> Float[np.ndarray, " term"]:
    from numpyro.diagnostics import effective_sample_size

    if draws.shape[1] < 4 or not draws.size:
        return np.ones(draws.shape[2])
    with np.errstate(all="ignore"):
        sizes = effective_sample_size(draws)
    # Antithetic chains can beat independent draws, but not by the factors that a noisy estimate suggests.
    most = 2.0 * draws.shape[0] * draws.shape[1]
    return np.where(sizes < 0, most, np.clip(np.nan_to_num(sizes, nan=1.0), 1, most))


def _r_hat(draws: Draws) -> Float[np.ndarray, " term"]:
    from numpyro.diagnostics import split_gelman_rubin

    with np.errstate(all="ignore"):
        return split_gelman_rubin(draws) if draws.shape[1] >= 4 else np.full(draws.shape[2], np.nan)


def diagnose(outcome: Outcome) -> Float[np.ndarray, "term column"]:
    error = np.sqrt(1 / effective_size(outcome.draws) + np.square(outcome.surface_error))
    return np.c_[error * outcome.draws.std((0, 1)), error**-2, _r_hat(outcome.draws)]


def convergence(block: Block, outcome: Outcome) -> list[Finding]:
    sizes, r_hat = effective_size(outcome.draws), _r_hat(outcome.draws)
    # Many short chains have a higher R-hat even when they agree: about 1 + chains / ESS for split ones.
    poor = (sizes < 100) | ~(r_hat < (1.15 if outcome.method == "exchange" else 1.05))
    diverging = float(np.mean(outcome.stats.get("diverging", 0)))
    found = []
    for name, at in block.prior.slices.items():
        if terms := block.samplers[name].design.named(poor[at] | (diverging > 0.02)):
            seen = f"the least effective sample is {sizes[at].min():.0f}"
            seen += f", the highest R-hat {r_hat[at].max():.2f}"
            seen += f", and {diverging:.0%} of the steps diverged." if diverging else "."
            advice = (
                "Raise num_samples and num_warmup. If that does not help, drop terms that say the same thing."
            )
            found.append(finding("not_converged", name, terms, seen, advice))
    return found
