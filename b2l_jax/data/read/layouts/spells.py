"""Tie lists whose rows last from an onset to a terminus."""

from dataclasses import replace

from b2l_jax.data.read import columns
from b2l_jax.data.read.layouts.tielist import read_tie_list
from b2l_jax.data.read.records import Listing, Reading, Table
from b2l_jax.data.read.time.spells import Spell, cut_spells
from b2l_jax.errors import DataError

_ROLES = ("onset", "terminus", "last")
# What networkDynamic adds to its tables of spells.
_BOOKKEEPING = ("onsetcensored", "terminuscensored", "duration", "edgeid")


def are_in(table: Table, reading: Reading) -> bool:
    if any(reading.columns.get(role) is not None for role in _ROLES):
        return True
    if table.is_slice or table.header is False or columns.find("wave", table, reading) is not None:
        return False
    source, target, onset, *ends = (
        columns.find(role, table, reading) for role in ("source", "target", *_ROLES)
    )
    times = {onset, *ends} - {None}
    return None not in (source, target, onset) and len(times) > 1 and not times & {source, target}


def read(table: Table, reading: Reading, size_matters: bool) -> list[Listing]:
    """A listing for each wave."""
    start = int(columns.has_header(table, reading))
    header = table.cells[0]
    onset, terminus, last = (columns.find(role, table, reading) for role in _ROLES)
    is_closed = reading.columns.get("last") is not None or terminus is None
    if reading.columns.get("terminus") is not None:
        is_closed = False
    end = last if is_closed else terminus
    if onset is None or end is None:
        raise DataError(
            "Spells need a start and an end. Name both, as columns={'onset': ..., 'terminus': ...}."
        )
    if not {"terminus", "last"} & set(reading.columns):
        _tell_of_end(header[end], is_closed, table, reading)

    spells = [Spell(first, final, is_closed) for first, final in table.cells[start:, [onset, end]]]

    def where(time: str) -> str:
        return table.where(start + next(row for row, spell in enumerate(spells) if time in spell))

    slices = cut_spells(spells, table.name, reading, where=where)
    rows: list[list[int]] = [[] for _ in slices.labels]
    # In order of onset, so that repeats="last" takes the latest.
    for row in sorted(range(len(spells)), key=lambda row: slices.rank.get(spells[row].onset, -1)):
        for t in slices.waves[spells[row]]:
            rows[t].append(row)

    unused = [onset, end, *(i for i, name in enumerate(header) if columns.simple(name) in _BOOKKEEPING)]
    roles = {**table.roles, "wave": None} | {f"unused {i}": i for i in unused}
    whole = replace(table, roles=roles, header=bool(start), is_slice=True)
    listing = read_tie_list(whole, reading, size_matters)
    return [
        replace(listing.take(own), table=replace(whole, title=label))
        for label, own in zip(slices.labels, rows, strict=True)
    ]


def _tell_of_end(name: str, is_closed: bool, table: Table, reading: Reading) -> None:
    message = (
        f"{table.name}: a spell lasts {'through' if is_closed else 'up to, but not through,'} its {name!r}"
    )
    other = f"columns={{{'terminus' if is_closed else 'last'!r}: {name!r}}}"
    if columns.simple(name) in ("terminus", "last", "lastyear"):
        reading.guess(message, other)
    else:
        same = f"columns={{{'last' if is_closed else 'terminus'!r}: {name!r}}}"
        reading.warn(f"{message}. Pass {same} to confirm this, or else {other}.")
