"""How a panel stores its dyads: one byte each, up to a limit."""

import numpy as np
from jaxtyping import Bool, Int8

from b2l_jax.errors import DataError

UNKNOWN = 2
"""The code of a dyad that is missing, or that has an absent end."""

# Past these limits the cause is usually a misread column, and an error is better than running out of memory.
MAX_NODES = 20_000  # One wave then takes 400 MB.
MAX_WAVES = 2_000  # Over five years of daily waves.
MAX_BYTES = 2 * 10**9  # A laptop can hold this, with the copies that reading makes.
MAX_FILE_BYTES = 10**9  # Unpacked. Reading takes many times a file's size.
MAX_CELLS = MAX_BYTES // 8  # Of a table, in which each cell takes a pointer.
MIN_NODES = 2  # The fewest that have a dyad.
_GIGABYTE = 1e9

Codes = Int8[np.ndarray, "wave node node"]
Present = Bool[np.ndarray, "wave node"]


def check_size(num_waves: int, num_nodes: int, bytes_per_dyad: int = 1) -> None:
    """Refuse a panel past the limits. Call this before allocating it."""
    needed = num_waves * num_nodes**2 * bytes_per_dyad
    if num_nodes > MAX_NODES or num_waves > MAX_WAVES or needed > MAX_BYTES:
        raise DataError(
            f"{num_nodes:,} nodes in {num_waves:,} wave(s) would need {needed / _GIGABYTE:.3g} GB of memory. "
            f"The limits are {MAX_NODES:,} nodes, {MAX_WAVES:,} waves and {MAX_BYTES / _GIGABYTE:g} GB. "
            "Keep fewer nodes, or cut time into fewer waves."
        )


def check_cells(name: str, count: int) -> None:
    """Refuse a table past the limit. Call this before allocating it."""
    if count > MAX_CELLS:
        raise DataError(
            f"{name} would make a table of {count:,} cells; the limit is {MAX_CELLS:,}. "
            "Keep fewer rows, columns or waves, and look for a stray cell far from the rest."
        )


def mark_absent(codes: Codes, present: Present) -> None:
    """Give the dyads of absent nodes, and the diagonal, their codes. Works in place."""
    for wave, here in zip(codes, present, strict=True):
        wave[~here] = UNKNOWN
        wave[:, ~here] = UNKNOWN
        np.fill_diagonal(wave, 0)
