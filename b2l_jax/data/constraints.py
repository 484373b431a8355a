"""Dyads that are not free to vary: structural zeros and ones, and those within a mode."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from b2l_jax.data.codes import UNKNOWN, Codes, Present
from b2l_jax.data.labels import natural, positions, text
from b2l_jax.errors import DataError

Fixed = Bool[np.ndarray, "wave node node"]
Mode = tuple[int, ...]  # For each node, 1 or 2.


def checked_mode(mode: Any, nodes: Sequence[Hashable]) -> Mode:
    """A user's two values as 1 and 2, in their sorted order. A dict or a Series is matched by label."""
    import pandas as pd

    if hasattr(mode, "items") and not isinstance(getattr(mode, "index", None), pd.RangeIndex):
        listed = [value for _, value in mode.items()]
        mode = [listed[i] for i in positions(nodes, mode.keys(), "the labels of mode")]
    values = np.array(mode, dtype=object)
    kinds = sorted(set(map(text, values.flat)), key=natural)
    if values.shape != (len(nodes),) or len(kinds) != 2 or pd.isna(values).any():
        raise DataError(
            f"mode has {values.size} value(s), {len(kinds)} of them distinct. Give each of the "
            f"{len(nodes)} nodes one of two values, such as [1, 1, 2, 2, 2]."
        )
    return tuple(kinds.index(text(value)) + 1 for value in values)


def within_mode(mode: Mode) -> Bool[np.ndarray, "node node"]:
    return np.equal.outer(mode, mode) & ~np.eye(len(mode), dtype=bool)


def clear_within_mode(
    codes: Codes, present: Present, mode: Mode, nodes: Sequence[Hashable], waves: Sequence[Hashable]
) -> None:
    """Refuse a tie within a mode. A gap there is known to be no tie. Works in place."""
    within = within_mode(mode)
    for label, wave, here in zip(waves, codes, present, strict=True):
        for i, j in np.argwhere(within & (abs(wave) == 1))[:1]:
            raise DataError(
                f"Wave {label} has a tie from {nodes[i]!r} to {nodes[j]!r}, which are of the same mode. "
                "Drop the tie, or correct the modes."
            )
        wave[within & np.outer(here, here)] = 0


def settled(fixed: Fixed | None, codes: Codes) -> Fixed | None:
    """Only a known dyad can be fixed, and a panel with none holds None."""
    if fixed is None:
        return None
    fixed = fixed & (codes != UNKNOWN)
    return fixed if fixed.any() else None


def fixed_pairs(fixed: Fixed, codes: Codes, merge: Callable[[Any, Any], np.ndarray]) -> Fixed:
    """The pairs whose merged sign no free direction can change."""
    outcomes = [merge(codes, np.int8(other)) for other in (-1, 0, 1)]
    decides = fixed & (outcomes[0] == outcomes[1]) & (outcomes[1] == outcomes[2])
    return (fixed & fixed.swapaxes(1, 2)) | decides | decides.swapaxes(1, 2)
