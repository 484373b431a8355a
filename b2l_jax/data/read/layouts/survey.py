"""Survey codes among the weights, such as 9 for no answer, which must not pass for ties."""

from dataclasses import replace

import numpy as np

from b2l_jax.data.labels import some, text
from b2l_jax.data.read.records import Listing, Reading
from b2l_jax.errors import DataError

_NO_ANSWER, _NO_RESPONDENT = 6, 9  # In RSiena's data. The first may follow the scale with no gap.
SIENA_SIGNS: dict[str, float | None] = dict.fromkeys(map(str, (_NO_ANSWER, _NO_RESPONDENT)))
_STRUCTURAL = {10: 0, 11: 1}  # RSiena's codes, and the value at which each fixes its dyad.
_CODES = {6, 7, 8, 9, 10, 11, 66, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9998, 9999, 99999}
_MINOR_CODES = {7, 8}  # "Refused" and "does not know". With no other code, they are more likely counts.
_LONGEST_SCALE = 10  # Answers run no further. Above it, weights are counts, which may take any value.
_CLEAR_GAP = 3  # Between the last answer of a scale and a code, as from 3 to 6.
_SHORTEST_TELLING_ROW = 4  # A shorter row may hold one value throughout by chance.


def without_codes(listing: Listing, reading: Reading) -> Listing:
    """Apply RSiena's structural values if asked to. Stop at other codes in a matrix, and warn in a list."""
    if reading.format == "siena":
        weight, is_fixed = listing.weight.copy(), np.zeros(len(listing.weight), bool)
        for code, value in _STRUCTURAL.items():
            is_fixed |= listing.weight == code
            weight[listing.weight == code] = value
        listing = replace(listing, weight=weight, is_fixed=is_fixed)
    if codes := _codes_in(listing, reading):
        at = int(np.argmax(np.isin(listing.weight, codes)))
        missing = ", ".join(f"{code}: {_STRUCTURAL.get(code)}" for code in codes)
        message = (
            f"{listing.table.where(listing.rows[at])}: {some(codes)} stand(s) out from the other values, as "
            f"survey codes do. Pass signs={{{missing}}}, where None is missing; or format='siena' for "
            f"RSiena's codes; or signs={{{codes[0]}: {codes[0]}}} if it is a weight."
        )
        if listing.is_matrix or listing.sides:
            raise DataError(message)
        reading.warn(f"{message} Until then it counts as a tie.")
    return listing


def _codes_in(listing: Listing, reading: Reading) -> list[int]:
    """The usual codes that lie well beyond a short scale of whole numbers, or that only fill whole rows."""
    is_dyad = (listing.source != listing.target) | bool(listing.sides)
    values = np.unique(listing.weight[is_dyad & np.isfinite(listing.weight)])
    values = values[values != 0]
    if (values != np.round(values)).any():
        return []
    sizes = np.unique(abs(values)).tolist()
    beyond: set[float] = set()
    for at in range(len(sizes) - 1, 0, -1):
        if sizes[at] not in _CODES:
            break
        if sizes[at] - sizes[at - 1] >= _CLEAR_GAP and sizes[at - 1] <= _LONGEST_SCALE:
            beyond = set(sizes[at:])
    # A scale may run to both sides, as from -10 to 10. A code has no opposite.
    suspects = [int(value) for value in values if abs(value) in _CODES and -value not in values]
    has_scale = any(0 < value not in beyond for value in values)
    if not (listing.is_matrix or listing.sides) and set(sizes) - beyond != {1}:
        beyond = {size for size in beyond if size > max(_STRUCTURAL)}  # A short list of ratings has gaps too.
    codes = [
        code
        for code in suspects
        if (abs(code) in beyond and has_scale) or _fills_rows(listing, is_dyad & (listing.weight == code))
    ]
    if set(map(abs, codes)) <= _MINOR_CODES:
        return []
    if _NO_RESPONDENT in codes and values[values < _NO_RESPONDENT].max(initial=0) == _NO_ANSWER:
        codes = sorted({*codes, _NO_ANSWER})
    return [code for code in codes if text(code) not in reading.signs and code not in reading.signs.values()]


def _fills_rows(listing: Listing, is_code: np.ndarray) -> bool:
    length = len(listing.sides[1]) if listing.sides else len(listing.nodes or ()) - len(listing.absent) - 1
    counts = np.unique(listing.rows[is_code], return_counts=True)[1]
    return length >= _SHORTEST_TELLING_ROW and bool((counts == length).all())
