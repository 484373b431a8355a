"""statnet's textbook models, typed as in R, against R's estimates.

Run `python -m benchmarks.textbook [NAME ...]`. A gap is a posterior median less R's estimate, in R's
standard errors.
"""

import json
import sys
import warnings
from typing import Any

import numpy as np

import b2l_jax as b2l
from benchmarks.common import need_shared
from benchmarks.panels import STATNET, statnet


def cases() -> dict[str, dict[str, Any]]:
    return json.loads((STATNET / "cases.json").read_text())


def model_and_panel(case: dict[str, Any]) -> tuple[b2l.Model, b2l.Panel]:
    panel = statnet(case["data"], case["directed"])
    return b2l.Model.from_r(case["formula"], constraints=case.get("constraints")), panel


def outcome(case: dict[str, Any], missing: str) -> str:
    fit = b2l.fit(*model_and_panel(case), progress=False, missing=missing)
    found = ", ".join(sorted({each.code for each in fit.findings})) or "no findings"
    if "mle" not in case:
        return f"R fails; {found}"
    medians = fit.summary()["50%"]
    gaps = (medians - case["mle"]) / case["se"]
    return f"largest gap {np.abs(gaps).max():.2f}, in {gaps.abs().idxmax()[1]}; {found}"


def main(names: list[str]) -> None:
    need_shared()
    warnings.simplefilter("ignore", b2l.FitWarning)  # They are printed.
    for name in names or cases():
        case = cases()[name]
        print(f"{name}: {case['formula']}  {case.get('constraints', '')}")
        for missing in ("integrate", "fill")[: 1 + case["data"].endswith("_missing")]:
            print(f"    {missing}: {outcome(case, missing)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
