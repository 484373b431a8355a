"""Calibration with a fifth of the nodes' answers removed at random, against the same with filled gaps.

Run `python -m benchmarks.gaps`. Coefficients are drawn from the prior and panels from the model, so a right
posterior covers at its rate. In the static design the sum over the gaps is exact. In the separable one every
wave has gaps, so they are imputed too. Bonferroni's rule holds each design's tests to a level of 1%.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpyro.distributions import Normal
from scipy.stats import binomtest

import b2l_jax as b2l

LEVEL = 0.01
NUM_NODES, NUM_SILENT = 20, 4
FORMULA = "edges + mutual"
# Each design's model, its prior's means by component, and its number of simulated waves.
DESIGNS = {
    "static": (b2l.Model(interaction=FORMULA, dynamics="static"), {"interaction": (-1.5, 2.0)}, 2),
    "separable": (
        b2l.Model(interaction=FORMULA),
        {"interaction_formation": (-2.5, 2.0), "interaction_persistence": (0.0, 1.5)},
        3,
    ),
}
PRIOR_SD = 0.5


def replicate(design: str, number: int) -> Iterator[dict[str, Any]]:
    model, means, steps = DESIGNS[design]
    rng = np.random.default_rng(number)
    prior = {name: Normal(np.array(mean), PRIOR_SD) for name, mean in means.items()}
    truth = {name: rng.normal(mean, PRIOR_SD) for name, mean in means.items()}
    start = b2l.Panel.from_arrays(
        (rng.random((NUM_NODES, NUM_NODES)) < 0.2) & ~np.eye(NUM_NODES, dtype=bool), directed=True
    )
    y = b2l.simulate(model, start, truth, steps, seed=number)[0][1:].to_array()
    for wave in y:
        wave[rng.choice(NUM_NODES, NUM_SILENT, replace=False)] = np.nan
    panel = b2l.Panel.from_arrays(y, directed=True)
    for missing in ("integrate", "fill"):
        fit = b2l.fit(model, panel, prior, seed=number, progress=False, missing=missing, num_samples=250)
        for (component, term), row in fit.summary(truth).iterrows():
            yield {
                "missing": missing,
                "component": component,
                "term": term,
                "covered": row["2.5%"] <= row["truth"] <= row["97.5%"],
                "error": (row["mean"] - row["truth"]) / row["sd"],
                "flagged": bool(fit.findings),
            }


def summarised(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = (
        pd.DataFrame(rows)
        .groupby(["missing", "component", "term"], sort=False)
        .agg(
            replicates=("covered", "size"),
            flagged=("flagged", "sum"),
            covered=("covered", "sum"),
            bias_in_sds=("error", "mean"),
            spread=("error", "std"),
        )
    )
    tests = [binomtest(row.covered, row.replicates, 0.95).pvalue for row in table.itertuples()]
    return table.assign(coverage=table.covered / table.replicates, p=tests).drop(columns="covered")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    args, holds = parser.parse_args(argv), True
    warnings.simplefilter("ignore", b2l.FitWarning)  # They are counted.
    for design in args.designs:
        table = summarised([row for number in range(args.replicates) for row in replicate(design, number)])
        covers = (table.p > LEVEL / len(table.loc["integrate"])).groupby("missing").all()
        print(f"\n{design}\n{table.to_string(float_format='{:.3g}'.format)}")
        print(f"Covers at its rate: {covers.to_dict()}", flush=True)
        holds &= covers["integrate"] and not covers["fill"]
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
