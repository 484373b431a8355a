"""The strength of ties: cuts turn a weight's size into a level from 1 up.

While a panel is read, a dyad has one *grade* for its sign and its level: 1, 3, 5 and so on, or their
negatives. Grades keep the order of the weights, and leave 2 for `UNKNOWN`.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Int8

from b2l_jax.data.codes import UNKNOWN, Codes
from b2l_jax.errors import DataError

MAX_LEVELS = 64  # The highest grade then fits in a byte.

Cuts = tuple[float, ...]
Levels = Int8[np.ndarray, "wave node node"]


def checked_cuts(cuts: Any) -> Cuts | None:
    if cuts is None:
        return None
    values = list(cuts) if isinstance(cuts, Iterable) and not isinstance(cuts, str) else [cuts]
    if not all(
        isinstance(cut, Real) and not isinstance(cut, bool) and 0 < float(cut) < np.inf for cut in values
    ):
        raise DataError(
            f"strength must list cuts above 0, such as [2, 3], not {cuts!r}. They apply to a weight's size, "
            "whatever its sign."
        )
    if any(low >= high for low, high in pairwise(values)):
        raise DataError(
            f"The cuts of strength are out of order: {cuts!r}. List each once, from the lowest up."
        )
    if len(values) >= MAX_LEVELS:
        raise DataError(f"strength has {len(values)} cuts, and there can be {MAX_LEVELS} levels. Give fewer.")
    return tuple(map(float, values))


def grades_of(weights: np.ndarray, cuts: Cuts | None) -> np.ndarray:
    """Without cuts, the grades are the codes."""
    grades = np.sign(weights) * (1 + 2 * np.searchsorted(cuts, abs(weights), "right") if cuts else 1)
    return np.where(np.isnan(weights), UNKNOWN, grades).astype(np.int8)


def split(grades: Codes, cuts: Cuts | None) -> tuple[Codes, Levels | None]:
    if cuts is None:
        return grades, None
    is_unknown = grades == UNKNOWN
    return np.where(is_unknown, grades, np.sign(grades)), (abs(grades) // 2 + abs(grades) % 2) * ~is_unknown


def check_levels(levels: Levels | None, cuts: Cuts | None) -> None:
    """Refuse a level that no tie has, as its layer would have nothing to estimate."""
    for level, name in enumerate(level_names(cuts) if cuts else (), 1):
        if not np.any(levels == level):
            raise DataError(
                f"Level {level} of strength ({name}) never occurs. Drop a cut, or move it among the weights."
            )


def level_names(cuts: Cuts) -> list[str]:
    """Such as `2 <= |w| < 3`."""
    lows, highs = ["", *(f"{cut:g} <= " for cut in cuts)], [*(f" < {cut:g}" for cut in cuts), ""]
    return [f"{low}|w|{high}" for low, high in zip(lows, highs, strict=True)]


def merged_levels(levels: Levels, before: Codes, after: Codes, is_mutual: bool) -> Levels:
    """A pair's level, from those of its directions that have the pair's sign."""
    agreeing = levels * (before == after)
    pick: Callable[..., Levels] = np.minimum if is_mutual else np.maximum
    return pick(agreeing, agreeing.mT)
