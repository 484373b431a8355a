"""What is kept of one fit to one replicate."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

QUANTILES = {"2.5%": 0.025, "25%": 0.25, "75%": 0.75, "97.5%": 0.975}
NUMBERS = ("truth", "estimate", "sd", *QUANTILES, "mcse", "rank")
ESTIMATE_COLUMNS = ("component", "term", *NUMBERS)
FINDING_COLUMNS = ("stage", "component", "code", "message")
# As many as exchange has chains, so that its ranks come from the chains' independent last states.
RANK_DRAWS = 32


class Key(NamedTuple):
    setting: str
    fit: str
    replicate: int


@dataclass(frozen=True)
class Record:
    """Rows of `ESTIMATE_COLUMNS` and of `FINDING_COLUMNS`, or else the error that left none."""

    key: Key
    estimates: tuple[tuple[str | float, ...], ...] = ()
    findings: tuple[tuple[str, ...], ...] = ()
    error: str | None = None


def described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def posterior_numbers(draws: Float[np.ndarray, " draw"], mcse: float, truth: float) -> list[float]:
    """The `NUMBERS` of one coefficient, from its draws chain after chain."""
    rank = np.nan
    if len(draws) >= RANK_DRAWS and not np.isnan(truth):
        thinned = draws[np.arange(1, RANK_DRAWS + 1) * len(draws) // RANK_DRAWS - 1]
        rank = float((thinned < truth).sum())
    return [truth, draws.mean(), draws.std(ddof=1), *np.quantile(draws, list(QUANTILES.values())), mcse, rank]


def mle_numbers(row: pd.Series, truth: float) -> list[float]:
    """The `NUMBERS` of one coefficient, from its row of `mle`'s table."""
    limits = [row["estimate"] + row["se"] * NormalDist().inv_cdf(share) for share in QUANTILES.values()]
    return [truth, row["estimate"], row["se"], *limits, row["mcse"], np.nan]
