"""Simulate the example panel that ships with the package: `python scripts/make_example.py`."""

from pathlib import Path

import numpy as np
import pandas as pd

import b2l_jax as b2l
from b2l_jax.demo import EXAMPLE_MODEL, EXAMPLE_TRUTH

FOLDER = Path(__file__).parents[1] / "b2l_jax" / "data" / "example"


def main() -> None:
    rng = np.random.default_rng(0)
    faction = np.repeat(["east", "west"], 20)
    nodes = [f"{side[0].upper()}{place % 20 + 1:02}" for place, side in enumerate(faction)]
    allied = faction[:, None] == faction
    tied = rng.random(allied.shape) < np.where(allied, 0.3, 0.22)
    first = np.triu(tied * np.where(rng.random(allied.shape) < np.where(allied, 0.8, 0.25), 1, -1), 1)
    start = b2l.Panel.from_arrays([first + first.T], nodes=nodes, waves=[1], node_attrs={"faction": faction})
    (panel,) = b2l.simulate(EXAMPLE_MODEL, start, EXAMPLE_TRUTH, steps=2)
    panel.to_frame()[["wave", "source", "target", "sign"]].to_csv(FOLDER / "ties.csv", index=False)
    pd.DataFrame({"node": nodes, "faction": faction}).to_csv(FOLDER / "nodes.csv", index=False)


if __name__ == "__main__":
    main()
