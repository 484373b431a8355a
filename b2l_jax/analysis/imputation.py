"""What the missing dyads of a fitted panel are likely to hold."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from b2l_jax.analysis.posterior import shuffled_draws
from b2l_jax.data import Panel
from b2l_jax.errors import ModelError
from b2l_jax.findings import warn
from b2l_jax.inference.missing.completion import Completer
from b2l_jax.model.gaps import gaps_of
from b2l_jax.results.fit import Fit, check_fit
from b2l_jax.runtime.arguments import whole
from b2l_jax.runtime.devices import batch_width
from b2l_jax.runtime.seeds import Seed, generator
from b2l_jax.runtime.threads import single_threaded_blas

COLUMNS = {"negative": -1, "none": 0, "positive": 1}


def _completions(fit: Fit, count: int, seed: Seed) -> Iterator[Int[np.ndarray, "draw wave node node"]]:
    """So many completed panels, in batches, each at its own posterior draw."""
    completer, rng, width = Completer(fit.model, fit.panel), generator(seed, "impute"), batch_width()
    coef = shuffled_draws(fit, count + width, seed)
    for done in range(0, count, width):
        with single_threaded_blas:
            waves = completer.batch({name: own[done : done + width] for name, own in coef.items()}, rng)
        yield waves[: count - done]
    warn(completer.findings.values())


def completed(fit: Fit, seed: Seed) -> Panel:
    """The fitted panel, with one posterior draw of its missing dyads."""
    (waves,) = _completions(fit, 1, seed)
    panel, gaps = fit.panel, gaps_of(fit.panel)
    levels = None if panel.strength is None else np.where(gaps, abs(waves[0]), panel.strength)
    return replace(
        panel, codes=np.where(gaps, np.sign(waves[0]), panel.codes), unsigned=None, strength=levels
    )


def impute(fit: Fit, num_draws: int = 1024, seed: Seed = 0) -> pd.DataFrame:
    """The posterior probability of each state of each missing dyad.

    It is exact, up to Monte Carlo error, where the fit sums over the dyad exactly. What the model leaves
    out, such as the first wave or the signs, is drawn at the panel's own rates.

    Args:
        fit: The fit.
        num_draws: How many completed panels to count. The error is at most 0.5 over its square root.
        seed: Fixes the result.

    Returns:
        A row for each missing dyad: `wave`, `source`, `target`, `negative`, `none` and `positive`. An
        undirected dyad has one row.
    """
    check_fit(fit)
    if fit.model.convention == "bstergm":
        raise ModelError("convention='bstergm' gives a missing dyad no one distribution. Use the default.")
    panel, gaps = fit.panel, gaps_of(fit.panel)
    wave, source, target = np.nonzero(gaps if panel.directed else np.triu(gaps))
    counts = np.zeros((len(wave), len(COLUMNS)))
    for waves in _completions(fit, whole("num_draws", num_draws, 1) * bool(len(wave)), seed):
        counts += (np.sign(waves[:, wave, source, target, None]) == list(COLUMNS.values())).sum(0)
    nodes, labels = (pd.Index(own, tupleize_cols=False) for own in (panel.nodes, panel.waves))
    places = {"wave": labels[wave], "source": nodes[source], "target": nodes[target]}
    return pd.DataFrame(places | dict(zip(COLUMNS, counts.T / num_draws, strict=True)))
