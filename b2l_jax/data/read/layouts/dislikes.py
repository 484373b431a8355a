"""Waves whose positive and negative ties come in separate tables."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from b2l_jax.data.labels import some
from b2l_jax.data.read.records import Listing, Reading
from b2l_jax.data.read.values import weight
from b2l_jax.errors import DataError


def named_by(negative: object, listings: list[Listing]) -> list[str]:
    """The titles that `negative=` lists, if it names tables of the data rather than files."""
    names = [negative] if isinstance(negative, str) else negative
    titles = {listing.table.title for listing in listings}
    if isinstance(names, Sequence) and all(isinstance(name, str) and name in titles for name in names):
        return list(names)
    return []


def warn_of_unpaired(listings: list[Listing], reading: Reading) -> None:
    """Tables called likes and dislikes are more likely two halves of a wave than two waves."""
    titles = [listing.table.title for listing in listings if listing.time is None]
    negative = [
        title
        for title in titles
        if any(weight(word, reading) == -1 for word in re.findall("[a-zA-Z]+", title))
    ]
    if 0 < len(negative) < len(titles):
        reading.warn(
            f"Read {some(negative)} as wave(s) of their own. If they hold dislikes, pass them as negative=."
        )


def paired(listings: list[Listing], reading: Reading) -> list[Listing]:
    """Make the dislikes negative, and give each table of them the wave of its likes."""
    likes, dislikes = ([n for n in listings if n.is_of_dislikes is flag] for flag in (False, True))
    if not dislikes:
        return listings
    if not likes or len({listing.time is None for listing in listings}) > 1:
        raise DataError(
            "Give the likes and the dislikes alike: both with a column of waves, or both by wave."
        )
    if likes[0].time is None:
        dislikes = _matched(likes, dislikes, reading)
    dislikes = [replace(listing, weight=-abs(listing.weight)) for listing in dislikes]
    zeros = _structural_zeros(likes) & _structural_zeros(dislikes)
    return [_without_zeros(listing, zeros) for listing in likes + dislikes]


def _matched(likes: list[Listing], dislikes: list[Listing], reading: Reading) -> list[Listing]:
    """Pair the tables by their titles, else by the numbers in those, else by position."""
    if len(likes) != len(dislikes):
        raise DataError(
            f"There are {len(likes)} wave(s) of likes and {len(dislikes)} of dislikes. Give one of each for "
            "every wave, and cut spells with breaks=."
        )
    for spell in (str, lambda title: " ".join(re.findall(r"\d+", title))):
        by_title = {spell(listing.table.title): listing for listing in dislikes}
        if len(by_title) == len(likes) and set(by_title) == {spell(listing.table.title) for listing in likes}:
            dislikes = [by_title[spell(listing.table.title)] for listing in likes]
            break
    pairs = list(zip(likes, dislikes, strict=True))
    shown = some([f"{like.table.title} with {dislike.table.title}" for like, dislike in pairs])
    reading.guess(f"Paired likes and dislikes: {shown}", "give both as dicts by wave")
    for like, dislike in pairs:
        here = [set(n.nodes) - set(n.absent) for n in (like, dislike) if n.nodes is not None]
        if lone := sorted(here[0] ^ here[1]) if len(here) == 2 else []:
            reading.warn(
                f"Only one of {like.table.name} and {dislike.table.name} has {some(lone)}. In the other they "
                "count as having no ties."
            )
    return [replace(dislike, table=replace(dislike.table, title=like.table.title)) for like, dislike in pairs]


def _dyads(listing: Listing, rows: np.ndarray) -> list[tuple[str, str, str]]:
    times = [listing.table.title] * len(rows) if listing.time is None else listing.time[rows]
    return list(zip(times, listing.source[rows], listing.target[rows], strict=True))


def _structural_zeros(listings: list[Listing]) -> set[tuple[str, str, str]]:
    return {
        dyad
        for listing in listings
        if listing.is_fixed is not None
        for dyad in _dyads(listing, np.flatnonzero(listing.is_fixed & (listing.weight == 0)))
    }


def _without_zeros(listing: Listing, structural: set[tuple[str, str, str]]) -> Listing:
    """A zero in one table says nothing of the other sign. Only one that both fix stays, and once."""
    kept = listing.weight != 0
    if structural and not listing.is_of_dislikes:
        zeros = np.flatnonzero(~kept)
        kept[zeros] = [dyad in structural for dyad in _dyads(listing, zeros)]
    return replace(listing.take(kept), named=[*listing.source[~kept], *listing.target[~kept]])
