"""Time `read_panel` on generated data in each text format, and on ten times as many rows.

Run `python -m benchmarks reading`. A ratio near 10 means that CPU time is in proportion to the file.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from b2l_jax.data import Panel, read_panel, write_panel

HOUSE_NODES = 450
HOUSE_WAVES = 4
# The other formats get a ninth of the dyads, as writing them takes NetworkX minutes at the full size.
SMALLER = 3

Writer = Callable[[Panel, Path], list[Path]]


def generate(num_nodes: int) -> Panel:
    """A random panel with the House's shares of negative and positive ties."""
    shape = (HOUSE_WAVES, num_nodes, num_nodes)
    upper = np.triu(np.random.default_rng(0).choice([-1, 0, 1], shape, p=[0.21, 0.7, 0.09]), 1)
    return Panel.from_arrays(upper + upper.swapaxes(1, 2), [f"member {i}" for i in range(num_nodes)])


def matrices(panel: Panel, folder: Path) -> list[Path]:
    paths = [folder / f"{wave}.csv" for wave in panel.waves]
    for path, y in zip(paths, panel.codes, strict=True):
        pd.DataFrame(y, columns=panel.nodes).to_csv(path, index=False)
    return paths


def table(reshape: Callable[[pd.DataFrame], pd.DataFrame]) -> Writer:
    def write(panel: Panel, folder: Path) -> list[Path]:
        reshape(panel.to_frame()).to_csv(folder / "ties.csv", index=False)
        return [folder / "ties.csv"]

    return write


def as_wide(ties: pd.DataFrame) -> pd.DataFrame:
    return ties.pivot(index=["source", "target"], columns="wave", values="sign").fillna(0).reset_index()


def as_spells(ties: pd.DataFrame) -> pd.DataFrame:
    return ties.assign(terminus=ties["wave"] + 1).rename(columns={"wave": "onset"})


def as_nominations(ties: pd.DataFrame) -> pd.DataFrame:
    ties = pd.concat([ties, ties.rename(columns={"source": "target", "target": "source"})], ignore_index=True)
    number = ties.groupby(["wave", "source", "sign"]).cumcount().astype(str)
    ties["column"] = ties["sign"].map({1: "friend", -1: "enemy"}) + number
    return ties.pivot(index=["wave", "source"], columns="column", values="target").reset_index()


def graphs(suffix: str, save: Callable[[nx.Graph, Path], None]) -> Writer:
    def write(panel: Panel, folder: Path) -> list[Path]:
        for wave, graph in panel.to_networkx().items():
            save(graph, folder / f"{wave}{suffix}")
        return [folder / f"{wave}{suffix}" for wave in panel.waves]

    return write


def lines(name: str, make: Callable[[Panel], list[str]]) -> Writer:
    def write(panel: Panel, folder: Path) -> list[Path]:
        (folder / name).write_text("\n".join(make(panel)))
        return [folder / name]

    return write


def numbered_ties(panel: Panel, row: str) -> list[str]:
    return [
        row.format(i + 1, j + 1, panel.codes[t, i, j], t) for t, i, j in np.argwhere(np.triu(panel.codes))
    ]


def as_pajek(panel: Panel) -> list[str]:
    vertices = [f'{i} "{label}"' for i, label in enumerate(panel.nodes, 1)]
    return [f"*Vertices {len(vertices)}", *vertices, "*Edges", *numbered_ties(panel, "{} {} {} [{}]")]


def as_dl(panel: Panel) -> list[str]:
    rows = (" ".join(map(str, row)) for y in panel.codes for row in y.tolist())
    return [f"dl n={len(panel.nodes)} nm={len(panel)}", "data:", *rows]


def as_konect(panel: Panel) -> list[str]:
    return ["% sym signed", *numbered_ties(panel, "{} {} {} {}")]


# Each form's writer, the arguments that read it, and by how much it divides the nodes.
FORMS: dict[str, tuple[Writer, dict[str, Any], int]] = {
    "matrices": (matrices, {}, 1),
    "tie list": (table(pd.DataFrame.copy), {}, 1),
    "wide": (table(as_wide), {"layout": "wide"}, SMALLER),
    "spells": (table(as_spells), {}, SMALLER),
    "nominations": (table(as_nominations), {"layout": "nominations"}, SMALLER),
    "write_panel": (lambda panel, folder: write_panel(panel, folder / "ties.csv")[:1], {}, SMALLER),
    "Pajek": (lines("ties.net", as_pajek), {}, SMALLER),
    "UCINET DL": (lines("ties.dl", as_dl), {}, SMALLER),
    "KONECT": (lines("out.ties", as_konect), {}, SMALLER),
    "GraphML": (graphs(".graphml", nx.write_graphml), {}, SMALLER),
    "GML": (graphs(".gml", nx.write_gml), {}, SMALLER),
    "GEXF": (graphs(".gexf", nx.write_gexf), {}, SMALLER),
}


def seconds_to_read(paths: list[Path], options: dict[str, Any], expected: Panel, runs: int) -> float:
    """The least CPU time of several runs."""
    times = []
    for _ in range(runs):
        start = time.process_time()
        panel = read_panel(paths, **options)
        times.append(time.process_time() - start)
        # Some formats number the nodes, so the labels say only in which order they come.
        ordered = panel.select(nodes=expected.nodes) if set(panel.nodes) == set(expected.nodes) else panel
        if not np.array_equal(ordered.codes, expected.codes):
            raise RuntimeError("The ties that were read are not those that were written.")
    return min(times)


def main(num_nodes: int = HOUSE_NODES, runs: int = 3) -> None:
    print(f"{'form':<12}{'MB':>8}{'MB, 10x':>10}{'s':>8}{'s, 10x':>10}{'ratio':>8}")
    for form, (write, options, divisor) in FORMS.items():
        sizes, times = [], []
        for scale in (1, 10**0.5):
            panel = generate(round(num_nodes * scale / divisor))
            with tempfile.TemporaryDirectory() as folder:
                paths = write(panel, Path(folder))
                sizes.append(sum(path.stat().st_size for path in paths) / 1e6)
                times.append(seconds_to_read(paths, options, panel, runs))
        ratio = times[1] / times[0]
        print(f"{form:<12}{sizes[0]:>8.1f}{sizes[1]:>10.1f}{times[0]:>8.2f}{times[1]:>10.2f}{ratio:>8.1f}")


if __name__ == "__main__":
    main()
