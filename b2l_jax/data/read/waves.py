"""Put each listed dyad in a wave, and the waves in order."""

import math
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from jaxtyping import Int

from b2l_jax.data.codes import MAX_WAVES
from b2l_jax.data.labels import natural, positions, some, text
from b2l_jax.data.read.columns import MAX_DISTINCT_TIMES
from b2l_jax.data.read.records import Listing, Reading, each_distinct
from b2l_jax.data.read.values import MISSING, number, spellings
from b2l_jax.errors import DataError

PERIODS = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D"}

_DAY_AND_MONTH = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})\b")
_YEAR_FIRST = re.compile(r"\d{4}([/.-]\d{1,2}[/.-]\d{1,2}|[/-](0?[1-9]|1[0-2])$)")
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"((?:1[89]|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")  # As 20240131.
_MONTHS = 12
_PARTS_OF_A_DATE = 3  # Day, month and year. With fewer, as in "March 2020", a label stays as written.
_DEFAULT_DATE = datetime(2000, 1, 1)  # Supplies the parts that a date lacks. A leap year allows "29 Feb".
_EPOCH = datetime(1970, 1, 1)
# Unix times from 1973 to the year 5138, in which seconds and milliseconds cannot be confused.
_UNIX_SECONDS_FROM = 1e8
_UNIX_MILLISECONDS_FROM = 1e11
_UNIX_MILLISECONDS_TO = 1e14
_PERIOD_DIGITS = 9  # Multiples of a period are rounded, so that 0.3 / 0.1 is 3.

Where = Callable[[str], str]


def as_dates(times: Sequence[str], reading: Reading, where: Where) -> list[datetime] | None:
    """The times as dates in UTC, if all are dates."""
    from dateutil import parser

    if not all(_DAY_AND_MONTH.match(t) or _YEAR_FIRST.match(t) or _MONTH_NAME.search(t) for t in times):
        return None
    dayfirst = _is_day_first(times, reading, where)
    dates = []
    for time in times:
        try:
            date = parser.parse(
                time, default=_DEFAULT_DATE, dayfirst=dayfirst and not _YEAR_FIRST.match(time)
            )
        except (ValueError, OverflowError):
            if _MONTH_NAME.search(time):
                return None  # A word such as "marker".
            raise DataError(f"{where(time)}: {time!r} is not a valid date. Correct it.") from None
        dates.append(date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date)
    return dates


def _is_day_first(times: Sequence[str], reading: Reading, where: Where) -> bool:
    """The order in dates such as 01/02/2024: as given, else as a number too large for a month shows."""
    numeric = [match for match in map(_DAY_AND_MONTH.match, times) if match]
    dayfirst = reading.dayfirst
    if dayfirst is None:
        dayfirst = any(int(match[1]) > _MONTHS for match in numeric)
        is_shown = dayfirst or any(int(match[2]) > _MONTHS for match in numeric)
        ambiguous = [match.string for match in numeric if int(match[1]) != int(match[2])]
        if ambiguous and not is_shown:
            raise DataError(
                f"{where(ambiguous[0])}: {ambiguous[0]!r} may have the day or the month first. "
                "Pass dayfirst=True or dayfirst=False."
            )
    for match in numeric:
        if int(match[2 if dayfirst else 1]) > _MONTHS:
            order = "day" if dayfirst else "month"
            raise DataError(
                f"{where(match.string)}: {match.string!r} is no date with the {order} first. Check dayfirst=."
            )
    return dayfirst


def wave_names(times: Sequence[str], reading: Reading, where: Where) -> dict[str, str]:
    """The label of the wave that each time names: 99 for "99,0", and whole dates as ISO."""
    dates = as_dates(times, reading, where)
    if dates and all(len(re.findall(r"\d+|[^\W\d]+", time)) >= _PARTS_OF_A_DATE for time in times):
        return dict(zip(times, map(text, dates), strict=True))
    return {time: re.sub(r"^'?\+?(\d+)(,00?)?$", r"\1", time) for time in times}


def assign_waves(
    listings: list[Listing], more_times: Sequence[str], reading: Reading
) -> tuple[list[str], list[Int[np.ndarray, " row"]], list[np.ndarray]]:
    """The waves' labels, and for each listing its dyads' waves (-1 if left out) and order in time.

    `more_times` are those of the presence table, which may know of a wave that has no ties.
    """
    columns = [np.array([n.table.title], object) if n.time is None else n.time for n in listings]
    times = list(dict.fromkeys(time for column in columns for time in column))

    def where(time: str) -> str:
        for listing, column in zip(listings, columns, strict=True):
            for i in np.flatnonzero(column == time)[:1]:
                return listing.table.name if listing.time is None else listing.table.where(listing.rows[i])
        return "presence"

    timed = [listing for listing in listings if listing.time is not None]
    if not times and not more_times:
        raise DataError(f"{listings[0].table.name} has a header and no ties.")
    for time in (time for time in times if timed and time.casefold() in MISSING):
        raise DataError(f"{where(time)}: the wave is missing. Fill it in, or drop the row.")
    if reading.period is not None or reading.breaks is not None:
        if len(timed) < len(listings) or not times:
            raise DataError("period= and breaks= need a column of times. Name it, as columns={'wave': ...}.")
        labels, index, order = _cut(times, reading, where)
    else:
        untimed = [listing.table.title for listing in listings if listing.time is None]
        if len(set(untimed)) < len(untimed):
            raise DataError(f"Two tables have the same wave label, among {some(untimed)}. Rename one.")
        if len(timed) == len(listings):
            times = list(dict.fromkeys([*times, *more_times]))
        labels, index = _one_each(times, bool(timed), reading, where)
        order = np.zeros(len(times), int)
        if timed and len(labels) > MAX_DISTINCT_TIMES and reading.waves is None:
            raise DataError(
                f"{timed[0].table.name} has {len(labels):,} distinct times, over {MAX_DISTINCT_TIMES}. "
                "Cut them with period= (such as 'year') or breaks=, or list the waves in waves=."
            )
    if reading.waves is not None:
        labels, index = _chosen(reading.waves, labels, index)
    place = {time: i for i, time in enumerate(times)}
    places = [each_distinct(place.__getitem__, column, int) for column in columns]
    return labels, [index[p] for p in places], [order[p] for p in places]


def _chosen(wanted: Sequence[Any], labels: list[str], index: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The wanted waves' labels, and each time's position among them."""
    kept = positions(wanted, labels, "the waves")
    moved = np.full(len(labels) + 1, -1)  # The last entry keeps -1 as -1.
    moved[kept] = np.arange(len(kept))
    return [labels[t] for t in kept], moved[index]


def _one_each(
    times: list[str], from_column: bool, reading: Reading, where: Where
) -> tuple[list[str], np.ndarray]:
    """A wave for each distinct time: the labels in order, and each time's position among them."""
    names = wave_names(times, reading, where)
    spelled = spellings(names.values(), (), "the waves", reading)
    labels = list(dict.fromkeys(spelled.values()))
    # Labels have an order of their own if they differ only in their numbers, or are single letters.
    patterns = {re.sub(r"-?\d[\d.]*(st|nd|rd|th)?|[\W_]|^[a-z]$", "", label.casefold()) for label in labels}
    if dates := as_dates(labels, reading, where):
        labels = [label for _, label in sorted(zip(dates, labels, strict=True))]
    elif len(patterns) == 1:
        labels.sort(key=natural)
    elif from_column and reading.waves is None:
        reading.warn(
            f"The waves {some(labels)} were kept in the order of the rows. Pass waves= to set the order."
        )
    index = {label: t for t, label in enumerate(labels)}
    return labels, np.array([index[spelled[names[time]]] for time in times])


def _instants(times: Sequence[str], calendar: bool, reading: Reading, where: Where) -> list[Any]:
    """The times as dates if they are such, or if `calendar` asks for dates; else as numbers."""
    if dates := as_dates(times, reading, where):
        return dates
    found: list[Any] = []
    for time in times:
        value = number(time, reading.decimal or ".")
        if value is None:
            if not as_dates([time], reading, where):
                raise DataError(f"{where(time)}: {time!r} is not a date or a number. Correct it.")
        elif not calendar:
            found.append(value)
        elif compact := _COMPACT_DATE.fullmatch(time):
            found += as_dates(["-".join(compact.groups())], reading, where) or []
        elif _UNIX_SECONDS_FROM <= value < _UNIX_MILLISECONDS_FROM:
            found.append(_EPOCH + timedelta(seconds=value))
        elif _UNIX_MILLISECONDS_FROM <= value < _UNIX_MILLISECONDS_TO:
            found.append(_EPOCH + timedelta(seconds=value / 1000))
        else:
            raise DataError(
                f"{where(time)}: {time!r} is not a date or a Unix time. Give period= or breaks= as numbers."
            )
    if len(found) < len(times):
        raise DataError(f"{where(times[0])}: the times mix dates and numbers. Write them all one way.")
    return found


def _cut(times: list[str], reading: Reading, where: Where) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Cut events by `period` or `breaks`: the waves' labels, and each time's wave and rank."""
    period, breaks = reading.period, []
    if reading.breaks is not None:
        breaks = _instants(list(map(text, reading.breaks)), False, reading, lambda _: "breaks")
    calendar = isinstance(period, str) or any(isinstance(point, datetime) for point in breaks)
    instants = np.array(_instants(times, calendar, reading, where))
    if isinstance(instants[0], datetime) and not calendar:
        raise DataError(
            f"The times are dates. Give breaks= as dates, or period= as one of {', '.join(PERIODS)}."
        )
    labels, index = _at_breaks(instants, breaks) if period is None else _by_period(instants, period)
    if outside := [time for time, t in zip(times, index, strict=True) if t < 0]:
        reading.warn(
            f"Dropped events at {len(outside):,} time(s) outside breaks=, as at {where(outside[0])}."
        )
    reading.notes.append(f"Cut {len(times):,} distinct times into {len(labels)} wave(s).")
    return labels, index, np.argsort(np.argsort(instants))


def _at_breaks(instants: np.ndarray, breaks: list[Any]) -> tuple[list[str], np.ndarray]:
    """A wave from each break to the next. An instant outside them all gets -1."""
    if len(breaks) < 2 or sorted(set(breaks)) != breaks:
        raise DataError(
            "breaks must be two or more increasing times: each wave's start, then the last one's end."
        )
    index = np.searchsorted(np.array(breaks), instants, side="right") - 1
    index[index == len(breaks) - 1] = -1
    return list(map(text, breaks[:-1])), index


def _by_period(instants: np.ndarray, period: str | float) -> tuple[list[str], np.ndarray]:
    """A wave for each period. An empty one is a wave too, so waves are evenly spaced."""
    import pandas as pd

    first = instants.min()
    if isinstance(period, str):
        periods = pd.DatetimeIndex(instants).to_period(PERIODS[period])
        steps = periods.asi8 - periods.asi8.min()
    else:
        steps = np.floor(np.round((instants - first) / period, _PERIOD_DIGITS))
    if (count := math.floor(steps.max()) + 1) > MAX_WAVES:
        raise DataError(
            f"period={period!r} gives {count:,} waves; the limit is {MAX_WAVES:,}. Choose a longer one."
        )
    if isinstance(period, str):
        labels = [str(start).split("/")[0] for start in pd.period_range(periods.min(), periods=count)]
    else:
        labels = [text(round(first + t * period, _PERIOD_DIGITS)) for t in range(count)]
    return labels, steps.astype(int)
