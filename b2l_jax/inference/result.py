"""The record of a fit."""

import html
import json
import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from b2l_jax.data import Panel
from b2l_jax.inference.findings import Finding
from b2l_jax.model.model import Model

APPROXIMATE = ("pseudo", "variational")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A posterior, with what it was fitted to and what is wrong with it.

    Attributes:
        model: The model.
        panel: The data.
        prior: The prior as it was given; `None` for the default.
        findings: The reasons not to trust this fit. A good fit has none.
    """

    model: Model
    panel: Panel
    prior: Any
    findings: list[Finding]
    # ArviZ's groups, each with a variable for each component: posterior, sample_stats, observed_data,
    # and diagnostics. The posterior's attributes hold the seed, the versions and the settings.
    _groups: dict[str, xr.Dataset]

    @cached_property
    def idata(self) -> Any:
        """The fit as ArviZ data: an `InferenceData` under ArviZ 0.x, and a `DataTree` from 1.0 on."""
        import arviz

        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**self._groups)
        return xr.DataTree.from_dict(self._groups)

    @property
    def settings(self) -> dict[str, Any]:
        """The seed, the arguments of the fit, and how many nodes and dyads it left out."""
        return json.loads(self._groups["posterior"].attrs["settings"])

    @property
    def methods(self) -> pd.DataFrame:
        """For each component: the method, the reason for it, the free dyads, and the sweeps it ran."""
        rows = json.loads(self._groups["posterior"].attrs["methods"])
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("component")

    def _draws(self) -> dict[str, Float[np.ndarray, "draw term"]]:
        """Each component's draws, chain after chain."""
        posterior = self._groups["posterior"]
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        return {
            name: posterior[name].values.reshape(count, posterior[name].shape[2])
            for name in self.model.formulas
        }

    def summary(self) -> pd.DataFrame:
        """A row for each component and term: mean, sd, 2.5%, 50%, 97.5%, mcse, ess and r_hat.

        `mcse` is the Monte Carlo error of the mean. It includes the error of a likelihood surface, and so
        does `ess`. It does not include the bias of an approximate method.
        """
        tables = {}
        for name, draws in self._draws().items():
            diagnostics = self._groups["diagnostics"][name].to_pandas()
            quantiles = dict(
                zip(["2.5%", "50%", "97.5%"], np.quantile(draws, [0.025, 0.5, 0.975], axis=0), strict=True)
            )
            columns = {"mean": draws.mean(0), "sd": draws.std(0, ddof=1), **quantiles}
            tables[name] = pd.DataFrame(columns, diagnostics.index).join(diagnostics)
        return pd.concat(tables, names=["component", "term"]).rename_axis(columns=None)

    def _notes(self) -> list[str]:
        notes = [f"{name}: {row.method} ({row.reason})" for name, row in self.methods.iterrows()]
        if self.settings["method"] in APPROXIMATE:
            notes.append("This posterior is an approximation.")
        left_out = self.settings["left_out"]
        if any(left_out.values()):
            notes.append(
                f"Left out, summed over transitions: {left_out['nodes']} nodes that were absent from a wave, "
                f"and {left_out['dyads']} missing dyads."
            )
        return notes

    def _title(self) -> str:
        count = len(self.findings)
        found = f"{count or 'no'} finding{'s' * (count != 1)}"
        return f"Fit of a {self.model.dynamics} model to {len(self.panel)} waves of {len(self.panel.nodes)} nodes: {found}"

    def _rounded(self) -> pd.DataFrame:
        return self.summary().round({"ess": 0, "r_hat": 2}).round(3)

    def __repr__(self) -> str:
        findings = [textwrap.fill(str(found), 110, subsequent_indent="  ") for found in self.findings]
        parts = [self._title(), *findings, "", self._rounded().to_string(), "", *self._notes()]
        return "\n".join(parts)

    def _repr_html_(self) -> str:
        def items(lines: Any) -> str:
            return "<ul>" + "".join(f"<li>{html.escape(str(line))}</li>" for line in lines) + "</ul>"

        title = f"<p><b>{html.escape(self._title())}</b></p>"
        return title + items(self.findings) + self._rounded().to_html() + items(self._notes())
