"""Pictures of a study."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from b2l_jax.analysis.plot.style import BLUE, GREY, VERMILION, grid, label_rows, legend, literal
from b2l_jax.errors import ModelError
from b2l_jax.studies.plan import UNNAMED
from b2l_jax.studies.records import RANK_DRAWS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# It divides the number of possible ranks, so that every bin is equally likely.
RANK_BINS = 11


def _title(*lines: tuple[str, ...]) -> str:
    texts = [", ".join(literal(name) for name in line if name != UNNAMED) for line in lines]
    return "\n".join(filter(None, texts))


def estimates(table: pd.DataFrame, from_prior: Collection[str]) -> Figure:
    panels = list(table.dropna(subset="estimate").groupby(["setting", "fit"], sort=False))
    if not panels:
        raise ModelError("No replicate has an estimate to draw. See .failures and .findings.")
    most = max(len(own.drop_duplicates(["component", "term"])) for _, own in panels)
    figure, axes = grid(len(panels), 2, 6, 1.1 + 0.3 * most)
    for ax, ((setting, fit), own) in zip(axes, panels, strict=True):
        as_errors = setting in from_prior and own["truth"].notna().any()
        if as_errors:
            own = own.assign(estimate=own["estimate"] - own["truth"], truth=0 * own["truth"])
        terms = own.groupby(["component", "term"], sort=False)
        middle = terms[["estimate", "truth"]].median()
        rows = np.arange(len(middle))
        for tail, width in [(0.025, 1.2), (0.25, 4)]:
            ends = terms["estimate"].quantile(tail), terms["estimate"].quantile(1 - tail)
            ax.hlines(rows, *ends, color=BLUE, linewidth=width)
        ax.plot(middle["estimate"], rows, "o", color="white", markeredgecolor="black", markersize=5)
        ax.plot(middle["truth"], rows, "|", color=VERMILION, markersize=14, markeredgewidth=2)
        label_rows(ax, [f"{component}: {term}" for component, term in middle.index])
        ax.set_title(_title((setting, fit)), fontsize=10)
        ax.set_xlabel("estimate less truth" if as_errors else "estimate")
    spread = {"color": BLUE, "marker": "o", "markerfacecolor": "white", "markeredgecolor": "black"}
    truth = {"color": VERMILION, "marker": "|", "markersize": 12, "markeredgewidth": 2, "linestyle": ""}
    legend(figure, [("median, 50% and 95% of the replicates", spread), ("truth", truth)])
    return figure


def ranks(table: pd.DataFrame) -> Figure:
    from scipy.stats import binom

    panels = list(table.dropna(subset="rank").groupby(["setting", "fit", "component", "term"], sort=False))
    if not panels:
        raise ModelError(
            f"This study has no ranks that should be uniform. Use coef='prior', and a fit with {RANK_DRAWS} "
            "draws or more."
        )
    figure, axes = grid(len(panels), 4, 2.6, 2)
    edges = np.linspace(-0.5, RANK_DRAWS + 0.5, RANK_BINS + 1)
    for ax, ((setting, fit, component, term), own) in zip(axes, panels, strict=True):
        ax.axhspan(*binom.interval(0.99, len(own), 1 / RANK_BINS), color=GREY, alpha=0.5, linewidth=0)
        ax.stairs(np.histogram(own["rank"], edges)[0], edges, color=BLUE, linewidth=1.8)
        ax.set_title(_title((setting, fit), (component,), (term,)), fontsize=9)
    figure.supxlabel(
        "rank of the truth; a bin of uniform ranks lies in the band 99% of the time", fontsize=10
    )
    return figure
