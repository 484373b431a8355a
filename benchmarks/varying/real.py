"""Varying coefficients on real panels: `python -m benchmarks.varying.real [CASE ...]`.

Each case is fitted with two seeds, each in a new process. `scaling` fits ten times the groups.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import b2l_jax as b2l
from b2l_jax.demo import SENATE_MODEL
from benchmarks import common, panels
from benchmarks.panels import SCHOOL_SIGNS, SCHOOL_TIES

COLD_TIES = "edges + edgecov('distance') + gwdegree(0.5) + gwesp(0.5)"
STATES = "edges + gwesf_pos(0.5) + gwese_pos(0.5) + drift(edges + gwesf_pos(0.5)) + (1 | node)"
SCHOOL = b2l.Model(
    interaction=f"{SCHOOL_TIES} + (1 + gwesp(0.5) | group)",
    sign=f"{SCHOOL_SIGNS} + (1 + gwesf_pos(0.5) + gwese_pos(0.5) | group) + (1 | sender) + (1 | receiver)",
)
CASES: dict[str, tuple[Callable[[], Any], b2l.Model]] = {
    "kapferer": (
        lambda: panels.statnet("kapferer"),
        panels.static(interaction="edges + gwesp(0.5) + (1 | node)"),
    ),
    "coldwar": (
        panels.coldwar,
        b2l.Model(
            interaction={"formation": f"{COLD_TIES} + (1 | node)", "persistence": COLD_TIES},
            sign="edges + absdiff('polity') + gwesf_pos(0.5) + gwese_pos(0.5)",
        ),
    ),
    "states": (panels.cow, b2l.Model(sign={"formation": STATES})),
    "senate": (
        lambda: panels.senate()[:3],
        b2l.Model(sign={key: f"{own} + (1 | node)" for key, own in SENATE_MODEL.arguments()["sign"].items()}),
    ),
    "classes": (panels.classes, SCHOOL),
}
# The classes take long, and are fitted only if they are named.
USUAL = [name for name in CASES if name != "classes"]
# The groups of `scaling`: their numbers, and the range of their sizes.
NUM_GROUPS, SIZES = (6, 60), (12, 24)
GROUPED = panels.static(interaction="edges + gwesp(0.25) + (1 + gwesp(0.25) | group) + (1 | node)")


def _fitted(model: b2l.Model, data: Any, seed: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    fit, cost = common.timed(lambda: b2l.fit(model, data, seed=seed, progress=False))
    print(fit, flush=True)
    table, codes = fit.summary(), sorted({found.code for found in fit.findings})
    row = {"CPU s": round(cost.cpu), "elapsed s": round(cost.wall), "MB": round(common.peak_megabytes())}
    return table, row | {"least ess": round(table["ess"].min()), "findings": ", ".join(codes)}


def fitted(name: str, seed: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    read, model = CASES[name]
    return _fitted(model, read(), seed)


def simulated(count: int) -> dict[str, Any]:
    sizes = np.linspace(*SIZES, NUM_GROUPS[0]).astype(int)
    empty = {at: b2l.Panel.from_arrays(np.zeros([sizes[at % len(sizes)]] * 2)) for at in range(count)}
    (drawn,) = b2l.simulate(GROUPED, empty, {"interaction": [-2.0, 0.4, 0.4, 0.15, 0.5]})
    return _fitted(GROUPED, {label: panel[-1] for label, panel in drawn.items()}, 0)[1]


if __name__ == "__main__":
    for case in sys.argv[1:] or [*USUAL, "scaling"]:
        if case == "scaling":
            for count in NUM_GROUPS:
                print(f"== {count} groups: {common.fresh(simulated, count)}", flush=True)
            continue
        common.need_shared()
        (first, row), (second, other) = (common.fresh(fitted, case, seed) for seed in (0, 1))
        gap = (abs(first["mean"] - second["mean"]) / first["sd"]).max()
        print(f"== {case}: the seeds differ by {gap:.2f} sd\n{row}\n{other}", flush=True)
