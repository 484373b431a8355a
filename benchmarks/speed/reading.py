"""Time `read_panel` on generated data of the House's size, and on ten times as many dyads.

Run `python benchmarks/reading.py`. A ratio near 10 means that time is in proportion to the file.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from b2l_jax.data import Panel, read_panel

HOUSE_NODES = 450
HOUSE_WAVES = 4


def generate(num_nodes: int) -> Panel:
    """A random panel with the House's shares of negative and positive ties."""
    shape = (HOUSE_WAVES, num_nodes, num_nodes)
    upper = np.triu(np.random.default_rng(0).choice([-1, 0, 1], shape, p=[0.21, 0.7, 0.09]), 1)
    return Panel.from_arrays(upper + upper.swapaxes(1, 2), [f"member {i}" for i in range(num_nodes)])


def write_matrices(panel: Panel, folder: Path) -> list[Path]:
    paths = [folder / f"{wave}.csv" for wave in panel.waves]
    for path, y in zip(paths, panel.to_array(), strict=True):
        pd.DataFrame(y.astype(int), columns=panel.nodes).to_csv(path, index=False)
    return paths


def write_tie_list(panel: Panel, folder: Path) -> list[Path]:
    panel.to_frame().to_csv(folder / "ties.csv", index=False)
    return [folder / "ties.csv"]


def seconds_to_read(paths: list[Path], expected: Panel, runs: int) -> float:
    """The least CPU time of several runs."""
    times = []
    for _ in range(runs):
        start = time.process_time()
        panel = read_panel(paths)
        times.append(time.process_time() - start)
        if panel != expected:
            raise RuntimeError("The panel that was read is not the one that was written.")
    return min(times)


def main(num_nodes: int = HOUSE_NODES, runs: int = 3) -> None:
    panels = [generate(num_nodes), generate(round(num_nodes * 10**0.5))]
    print(f"{'form':<10}{'MB':>8}{'MB, 10x':>10}{'s':>8}{'s, 10x':>10}{'ratio':>8}")
    for form, write in {"matrices": write_matrices, "tie list": write_tie_list}.items():
        sizes, times = [], []
        for panel in panels:
            with tempfile.TemporaryDirectory() as folder:
                paths = write(panel, Path(folder))
                sizes.append(sum(path.stat().st_size for path in paths) / 1e6)
                times.append(seconds_to_read(paths, panel, runs))
        ratio = times[1] / times[0]
        print(f"{form:<10}{sizes[0]:>8.1f}{sizes[1]:>10.1f}{times[0]:>8.2f}{times[1]:>10.2f}{ratio:>8.1f}")


if __name__ == "__main__":
    main()
