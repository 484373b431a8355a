"""Maximum likelihood, and its two cheap relatives."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

from b2l_jax.data import Panel
from b2l_jax.errors import ModelError, choices
from b2l_jax.findings import Finding, warn
from b2l_jax.inference import checks
from b2l_jax.inference.block import Block, blocks_of, refuse_curved, with_terms
from b2l_jax.inference.divergence import newton_step
from b2l_jax.inference.loglik import Normal
from b2l_jax.inference.methods import checked_surfaces
from b2l_jax.model.model import Model
from b2l_jax.model.priors import FLAT
from b2l_jax.runtime.seeds import generator
from b2l_jax.runtime.threads import concurrently, single_threaded_blas

METHODS = ("surface", "pseudo", "contrastive")
CONTRASTIVE_SWEEPS = 8


def _contrastive(block: Block, rng: np.random.Generator) -> tuple[Normal, np.ndarray]:
    """Where runs of a few sweeps from the data leave the statistics unchanged, on average."""
    guess, path = block.pseudo_fit, []
    for _ in range(32):
        guess, _ = newton_step(block, guess, CONTRASTIVE_SWEEPS, 64, rng)
        path.append(guess.mean)
    # Successive steps are correlated, so their spread is taken over means of four.
    means = np.reshape(path[12:], (5, 4, -1)).mean(1)
    return Normal(means.mean(0), guess.cov), means.std(0, ddof=1) / np.sqrt(len(means))


def estimate(block: Block, method: str, seed: int) -> tuple[pd.DataFrame, list[Finding]]:
    """The table of one component under a flat prior, and its findings."""
    block, found = checks.screen(block, generator(seed, block.name, "screen"), "They have no estimate.")
    rng = generator(seed, block.name, "surface")
    if method == "pseudo" or not block.simulated:
        best, error = block.pseudo_fit, np.zeros(block.prior.size)
    elif method == "contrastive":
        best, error = _contrastive(block, rng)
    else:
        surfaces, degenerate = checked_surfaces(block, rng)
        found += degenerate or checks.surface_error(block, surfaces)
        best = surfaces.weighted.moments
        best = surfaces.posterior.laplace(best.mean) if surfaces.settled else best
        error = best.sd * (surfaces.measured(rng).mean_error if surfaces.settled else np.nan)
    margin = norm.ppf(0.975) * best.sd
    columns = {"estimate": best.mean, "se": best.sd, "2.5%": best.mean - margin, "97.5%": best.mean + margin}
    table = pd.DataFrame(columns | {"mcse": error}, block.samplers[block.name].design.names)
    table.loc[~block.prior.is_flat] = np.nan
    return table, found


def mle(model: Model, panel: Panel, method: str = "surface", seed: int = 0) -> pd.DataFrame:
    """Estimate the coefficients without a prior.

    Args:
        model: The model.
        panel: The data.
        method: `"surface"` maximises the likelihood. `"pseudo"` maximises the pseudo-likelihood, and
            `"contrastive"` is contrastive divergence with 8 sweeps. Where dyads are dependent, the standard
            errors of those two are rough.
        seed: Fixes the simulations.

    Returns:
        A row for each component and term: estimate, se, 2.5%, 97.5% and mcse. A term that has no finite or
        unique estimate gets NaN. The findings are raised as warnings, and kept in `attrs["findings"]`.
    """
    if method not in METHODS:
        raise ModelError(f"Unknown method {method!r}. {choices(method, METHODS)}")
    blocks = with_terms(blocks_of(model, panel, FLAT))
    refuse_curved(blocks, "mle")
    with single_threaded_blas:
        results = concurrently([partial(estimate, block, method, seed) for block in blocks])
    tables = {block.name: table for block, (table, _) in zip(blocks, results, strict=True)}
    table = pd.concat(tables, names=["component", "term"])
    table.attrs["findings"] = [one for _, found in results for one in found]
    warn(table.attrs["findings"])
    return table
