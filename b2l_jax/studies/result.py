"""The record of a study, and its summaries."""

from __future__ import annotations

import html
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtrc

from b2l_jax.studies import figures
from b2l_jax.studies.records import ESTIMATE_COLUMNS, FINDING_COLUMNS, NUMBERS, RANK_DRAWS, Key, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INTERVALS = {"coverage_50": ("25%", "75%"), "coverage_95": ("2.5%", "97.5%")}
MEASURES = ("truth", "estimate", "sd", "bias", "bias_se", "rmse", *INTERVALS, "rank_p")
COUNTS = ("estimated", "no_estimate", "failed", "flagged")
RANK_DEGREE = 4
MAX_ERRORS_SHOWN = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """What `study` found. Each table starts with the columns `setting`, `fit` and `replicate`.

    Attributes:
        estimates: A row for each coefficient of each fit: component, term, truth, estimate, sd, 2.5%, 25%,
            75%, 97.5%, mcse and rank. The rank counts how many of 32 evenly spaced draws are below the truth.
        findings: A row for each finding: stage ("simulation" or "fit"), component, code and message.
        failures: A row for each fit that gave no result, with its error.
    """

    estimates: pd.DataFrame
    findings: pd.DataFrame
    failures: pd.DataFrame
    _cells: tuple[tuple[str, str], ...]  # every setting and fit, in the order given
    _from_prior: Collection[str]  # the settings whose ranks should be uniform

    def summary(self) -> pd.DataFrame:
        """A row for each setting, fit, component and term, over the replicates.

        Returns:
            The means of `truth`, `estimate` and `sd`; `bias` with its standard error `bias_se`; `rmse`;
            `coverage_50` and `coverage_95`; and, where the truth came from the prior, `rank_p`, the p-value
            of uniform ranks. These use the `estimated` replicates. The others had `no_estimate` or `failed`.
            `flagged` counts those with a finding on the component. A fit that always failed has one row,
            with an empty component and term.
        """
        failed = self.failures.value_counts(["setting", "fit"])
        flagged = self.findings.groupby(["setting", "fit", "component"])["replicate"].nunique()
        rows = {}
        for setting, fit in self._cells:
            own = self.estimates[(self.estimates["setting"] == setting) & (self.estimates["fit"] == fit)]
            terms = list(own.groupby(["component", "term"], sort=False)) or [(("", ""), own)]
            for (component, term), table in terms:
                known = table.dropna(subset="estimate")
                counts = len(known), len(table) - len(known), failed.get((setting, fit), 0)
                rows[setting, fit, component, term] = [
                    *_measures(known, setting in self._from_prior),
                    *counts,
                    flagged.get((setting, fit, component), 0),
                ]
        index = pd.MultiIndex.from_tuples(rows, names=["setting", "fit", "component", "term"])
        return pd.DataFrame(list(rows.values()), index, [*MEASURES, *COUNTS])

    def plot_estimates(self) -> Figure:
        """Draw the spread of each coefficient's estimates beside its true value, for each setting and fit.

        Where the truth came from the prior, the errors are drawn instead.
        """
        return figures.estimates(self.estimates, self._from_prior)

    def plot_ranks(self) -> Figure:
        """Draw a histogram of each coefficient's ranks, where the truth came from the prior."""
        return figures.ranks(self.estimates[self.estimates["setting"].isin(list(self._from_prior))])

    def _problems(self) -> list[str]:
        """What makes the summary less than it seems."""
        problems = []
        if len(self.failures):
            errors = self.failures["error"].value_counts().head(MAX_ERRORS_SHOWN)
            shown = "; ".join(f"{count} with {error}" for error, count in errors.items())
            problems.append(f"{len(self.failures)} of the fits failed, and .failures lists them: {shown}")
        unmixed = self.findings[self.findings["stage"] == "simulation"]
        if count := len(unmixed.drop_duplicates(["setting", "replicate"])):
            problems.append(
                f"{count} of the simulations did not mix, so their panels may not follow the true "
                "coefficients. See .findings, and choose a setting further from degeneracy."
            )
        return problems

    def _notes(self) -> list[str]:
        codes = self.findings["code"].value_counts()
        found = ", ".join(f"{count} {code}" for code, count in codes.items())
        return [f"Findings: {found or 'none'}.", *self._problems()]

    def __repr__(self) -> str:
        return "\n".join([self.summary().round(3).to_string(), "", *self._notes()])

    def _repr_html_(self) -> str:
        return self.summary().round(3).to_html() + "".join(f"<p>{html.escape(x)}</p>" for x in self._notes())


def tabulate(records: Sequence[Record], from_prior: Collection[str]) -> Study:
    def table(rows: list[tuple[object, ...]], columns: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame(rows, columns=[*Key._fields, *columns])

    estimates = table([(*one.key, *row) for one in records for row in one.estimates], ESTIMATE_COLUMNS)
    estimates[list(NUMBERS)] = estimates[list(NUMBERS)].astype(float).replace([np.inf, -np.inf], np.nan)
    return Study(
        estimates=estimates,
        findings=table([(*one.key, *row) for one in records for row in one.findings], FINDING_COLUMNS),
        failures=table([(*one.key, one.error) for one in records if one.error is not None], ["error"]),
        _cells=tuple(dict.fromkeys((one.key.setting, one.key.fit) for one in records)),
        _from_prior=from_prior,
    )


def _measures(table: pd.DataFrame, from_prior: bool) -> list[float]:
    judged = table.dropna(subset="truth")
    error = judged["estimate"] - judged["truth"]
    return [
        *table[["truth", "estimate", "sd"]].mean(),
        error.mean(),
        error.sem(),
        (error**2).mean() ** 0.5,
        *(judged["truth"].between(judged[low], judged[high]).mean() for low, high in INTERVALS.values()),
        uniformity(table["rank"].dropna().to_numpy()) if from_prior else np.nan,
    ]


def uniformity(ranks: Float[np.ndarray, " replicate"]) -> float:
    """The p-value of Neyman's smooth test, which looks for a shift, a wrong width, skew and wrong tails."""
    if not len(ranks):
        return np.nan
    # Polynomials that have mean 0 and variance 1, and are uncorrelated, when the ranks are uniform.
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, RANK_DRAWS + 1), RANK_DEGREE + 1, increasing=True)).Q
    scores = basis[ranks.astype(int), 1:].sum(0) * np.sqrt((RANK_DRAWS + 1) / len(ranks))
    return float(chdtrc(RANK_DEGREE, scores @ scores))
