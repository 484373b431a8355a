"""Where `period=` or `breaks=` cuts time."""

import math
from datetime import datetime
from typing import NamedTuple

import numpy as np

from b2l_jax.data.codes import MAX_WAVES
from b2l_jax.data.labels import text
from b2l_jax.data.read.records import Reading
from b2l_jax.data.read.time.dates import Where, instants_of
from b2l_jax.errors import DataError

PERIODS = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D"}

_PERIOD_DIGITS = 9  # Multiples of a period are rounded, so that 3 times 0.1 is 0.3.


class Cuts(NamedTuple):
    """Waves laid over some times. Wave `t` runs from `edges[t]` up to `edges[t + 1]`."""

    labels: list[str]
    edges: np.ndarray
    instants: np.ndarray  # The times, on the scale of the edges.


def cuts_of(times: list[str], reading: Reading, where: Where) -> Cuts:
    period, breaks = reading.period, []
    if reading.breaks is not None:
        breaks = instants_of(list(map(text, reading.breaks)), False, reading, lambda _: "breaks")
    calendar = isinstance(period, str) or any(isinstance(point, datetime) for point in breaks)
    instants = np.array(instants_of(times, calendar, reading, where))
    if isinstance(instants[0], datetime) and not calendar:
        raise DataError(
            f"The times are dates. Give breaks= as dates, or period= as one of {', '.join(PERIODS)}."
        )
    if isinstance(period, str):
        return _by_calendar(instants, period)
    if period is not None:
        return by_length(instants, period)
    if len(breaks) < 2 or sorted(set(breaks)) != breaks:
        raise DataError(
            "breaks must be two or more increasing times: each wave's start, then the last one's end."
        )
    return Cuts(list(map(text, breaks[:-1])), np.array(breaks), instants)


def by_length(instants: np.ndarray, period: float) -> Cuts:
    """A wave for each period from the first instant. An empty one is a wave too, for even spacing."""
    first = instants.min()
    count = math.floor(round((instants.max() - first) / period, _PERIOD_DIGITS)) + 1
    _check_count(count, period)
    edges = np.array([round(float(first + t * period), _PERIOD_DIGITS) for t in range(count + 1)])
    rounded = np.array([round(float(instant), _PERIOD_DIGITS) for instant in instants])
    return Cuts(list(map(text, edges[:-1])), edges, rounded.clip(max=np.nextafter(edges[-1], -np.inf)))


def _by_calendar(instants: np.ndarray, period: str) -> Cuts:
    import pandas as pd

    first, last = (pd.Period(date, PERIODS[period]) for date in (instants.min(), instants.max()))
    count = last.ordinal - first.ordinal + 1
    _check_count(count, period)
    periods = pd.period_range(first, periods=count + 1)
    edges = [datetime(day.year, day.month, day.day) for day in periods.asfreq("D", "start")]
    return Cuts([str(each).split("/")[0] for each in periods[:-1]], np.array(edges), instants)


def _check_count(count: int, period: str | float) -> None:
    if count > MAX_WAVES:
        raise DataError(
            f"period={period!r} gives {count:,} waves; the limit is {MAX_WAVES:,}. Choose a longer one."
        )
