"""Counts that show what a panel holds."""

from __future__ import annotations

import html
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int, Int8

from b2l_jax.data.codes import UNKNOWN, Codes, Present

if TYPE_CHECKING:
    import pandas as pd

_STATES = {"+": 1, "0": 0, "-": -1}
_TRIANGLES = ("+++", "++-", "+--", "---")
_ORDERS_OF_A_TRIANGLE = 6  # An undirected triangle is counted once for each order of its three nodes.


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """What a panel holds.

    Attributes:
        summary: The panel's size and attributes, and how its files were understood.
        waves: For each wave, the nodes present, the ties by sign, the missing dyads and the
            triangles by their signs. In a directed panel a triangle is i->j, j->k and i->k.
        transitions: For each wave after the first, the dyads observed in it and in the wave
            before, by their earlier state (rows) and their later state (columns).
    """

    summary: str
    waves: pd.DataFrame
    transitions: pd.DataFrame

    def __repr__(self) -> str:
        return "\n\n".join(
            [self.summary, *(f"{title}\n{table.to_string()}" for title, table in self._tables())]
        )

    def _repr_html_(self) -> str:
        tables = (f"<p>{title}</p>{table.to_html()}" for title, table in self._tables())
        return f"<pre>{html.escape(self.summary)}</pre>{''.join(tables)}"

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        titled = {"Ties and triangles": self.waves, "Transitions from the wave before": self.transitions}
        return [(title, table) for title, table in titled.items() if len(table)]


def describe(
    summary: str, codes: Codes, present: Present, waves: Sequence[Hashable], directed: bool
) -> Description:
    """Count a panel's nodes, ties, triangles and transitions."""
    import pandas as pd

    dyad_copies, triangle_copies = (1, 1) if directed else (2, _ORDERS_OF_A_TRIANGLE)
    rows = []
    for whole, here in zip(codes, present, strict=True):
        wave = whole[np.ix_(here, here)]
        dyads = [np.count_nonzero(wave == code) // dyad_copies for code in (1, -1, UNKNOWN)]
        rows.append([len(wave), *dyads, *triangles(wave) // triangle_copies])
    labels = pd.Index(waves, name="wave", tupleize_cols=False)
    counts = pd.DataFrame(rows, labels, ["nodes", "positive", "negative", "missing", *_TRIANGLES])

    moves = [_transitions(codes, present, t) // dyad_copies for t in range(1, len(waves))]
    transitions = pd.DataFrame(
        np.reshape(moves, (-1, len(_STATES))),
        pd.MultiIndex.from_product([labels[1:], list(_STATES)], names=["wave", "from"]),
        pd.Index(list(_STATES), name="to"),
    )
    return Description(summary, counts, transitions)


def triangles(wave: Int8[np.ndarray, "node node"]) -> Int[np.ndarray, "4"]:
    """Ordered triples i->j, j->k, i->k by their number of negative ties."""
    from scipy.sparse import csr_array

    ties = [csr_array(wave == sign).astype(np.int64) for sign in (1, -1)]
    counts = np.zeros(len(_TRIANGLES), np.int64)
    for first, second in np.ndindex(2, 2):
        paths = ties[first] @ ties[second]
        for third in range(2):
            counts[first + second + third] += paths.multiply(ties[third]).sum()
    return counts


def _transitions(codes: Codes, present: Present, t: int) -> Int[np.ndarray, "3 3"]:
    """Ordered pairs by their state in wave `t - 1` and in wave `t`."""
    both = present[t - 1] & present[t]
    before, after = (codes[s][np.ix_(both, both)] for s in (t - 1, t))
    np.fill_diagonal(before, UNKNOWN)
    states = _STATES.values()
    return np.array([[np.count_nonzero((before == a) & (after == b)) for b in states] for a in states])
