"""Panels to start from."""

import os
from dataclasses import replace
from pathlib import Path

from b2l_jax.data.panel import Panel
from b2l_jax.data.read import read_panel
from b2l_jax.errors import DataError

__all__ = ["example", "senate"]

_SENATE_FILE = "senators70_am.rda"
_SENATE_URL = (
    "https://raw.githubusercontent.com/acaimo/B2Lstergm/"
    f"de059b708f4ca01c25da5c056db2b5e6944c61db/data/{_SENATE_FILE}"
)
_SENATE_SHA256 = "3d7fb5818ecad9e3df9c7417f8efbf3f42f1f71ef48edf3c349bb9f60d1c5c30"


def example() -> Panel:
    """A small simulated panel of three waves, with the node attribute `faction`. It needs no download."""
    folder = Path(__file__).parent / "example"
    panel = read_panel(folder / "ties.csv", nodes=folder / "nodes.csv")
    return replace(panel, notes=("Simulated data: these are not real ties.",))


def senate() -> Panel:
    """The 70 US senators who served in Congresses 99 to 102, with `Senator`, `State` and `Party`.

    The file `senators70_am.rda` is read from the folder that `B2L_DATA_DIR` names, if that is set.
    Otherwise it is downloaded once, checked and cached.

    The ties are from Neal (2014, 2020); the subset is Caimo and Gollini's.
    """
    panel = read_panel(_senate_file())
    congresses = tuple(int(str(wave).removeprefix("S")) for wave in panel.waves)
    return replace(panel, waves=congresses, notes=("Neal (2014, 2020); subset by Caimo and Gollini.",))


def _senate_file() -> Path:
    advice = f"Download {_SENATE_URL}, and set B2L_DATA_DIR to the folder that holds it."
    if folder := os.environ.get("B2L_DATA_DIR"):
        for path in (Path(folder, _SENATE_FILE), Path(folder, "senate", _SENATE_FILE)):
            if path.expanduser().is_file():
                return path
        raise DataError(f"B2L_DATA_DIR is {folder}, which has no {_SENATE_FILE}. {advice}")
    import pooch

    try:
        cache = pooch.os_cache("b2l_jax")
        return Path(pooch.retrieve(_SENATE_URL, f"sha256:{_SENATE_SHA256}", _SENATE_FILE, cache))
    except (OSError, ValueError) as error:
        raise DataError(f"Could not fetch the Senate data ({error}). {advice}") from error
