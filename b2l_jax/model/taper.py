"""Tapering (Fellows and Handcock 2017; Blackburn and Handcock 2023).

A tapered model takes `sum((s - m)² / (r² max(1, |m|)))` from a network's log weight, for statistics `s`
and a centre `m`. That keeps it from networks far from the centre, and so from being degenerate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from b2l_jax.errors import ModelError, choices
from b2l_jax.runtime.arguments import number


@dataclass(frozen=True)
class Taper:
    """The taper of one component.

    Attributes:
        r: Its width. The larger it is, the nearer the model is to the untapered one.
        centre: A value for each term, or None for each transition's observed statistics.
    """

    r: float
    centre: tuple[float, ...] | None = None

    def __str__(self) -> str:
        around = "a fixed centre" if self.centre else "the observed statistics"
        return f"tapered with r = {self.r:g}, around {around}"

    def scales(self, centres: Float[np.ndarray, "*shape term"]) -> Float[np.ndarray, "*shape term"]:
        """What each statistic's distance from the centre is multiplied by, before it is squared."""
        return 1 / (self.r * np.sqrt(np.maximum(abs(centres), 1)))


def tapers_of(taper: Any, centres: Any, names: Sequence[str]) -> dict[str, Taper]:
    """Each tapered component's taper, from a user's arguments."""
    widths = taper if isinstance(taper, Mapping) else dict.fromkeys(names, taper)
    widths = {name: width for name, width in widths.items() if width is not None}
    if not isinstance(centres, Mapping | None):
        raise ModelError(
            f"taper_centre must be a dict with a value for each term by component, not {centres!r}."
        )
    for name, width in widths.items():
        if name not in names:
            raise ModelError(f"taper names {name!r}, which is not in the model. {choices(name, names)}")
        if width == "auto":
            raise ModelError("Only a fit can choose a taper. Give taper='auto' to b2l.fit, or a number here.")
        if number("taper", width) <= 0:
            raise ModelError(f"taper must be above 0, such as 2, not {width!r}. Leave it out for none.")
    for name in centres or ():
        if name not in widths:
            raise ModelError(f"taper_centre names {name!r}, which is not tapered. {choices(name, widths)}")
    fixed = {
        name: tuple(number("each value of taper_centre", value) for value in np.ravel(values).tolist())
        for name, values in (centres or {}).items()
    }
    return {name: Taper(float(widths[name]), fixed.get(name)) for name in names if name in widths}
