"""Counts that show what a panel holds."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int, Int8

from b2l_jax.data.codes import UNKNOWN

if TYPE_CHECKING:
    import pandas as pd

    from b2l_jax.data.panel import Panel

_STATES = {"+": 1, "0": 0, "-": -1}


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


def describe(panel: Panel) -> Description:
    """Count a panel's nodes, ties, triangles and transitions."""
    import pandas as pd

    copies = 1 if panel.directed else 2
    rows = []
    for codes, here in zip(panel.codes, panel.present, strict=True):
        wave = codes[np.ix_(here, here)]
        dyads = [np.count_nonzero(wave == code) // copies for code in (1, -1, UNKNOWN)]
        rows.append([len(wave), *dyads, *triangles(wave) // (1 if panel.directed else 6)])
    labels = pd.Index(panel.waves, name="wave", tupleize_cols=False)
    waves = pd.DataFrame(
        rows, labels, ["nodes", "positive", "negative", "missing", "+++", "++-", "+--", "---"]
    )
    transitions = pd.DataFrame(
        np.reshape([_transitions(panel, t) // copies for t in range(1, len(panel))], (-1, 3)),
        pd.MultiIndex.from_product([labels[1:], list(_STATES)], names=["wave", "from"]),
        pd.Index(list(_STATES), name="to"),
    )
    return Description("\n".join([repr(panel), *panel.notes]), waves, transitions)


def triangles(wave: Int8[np.ndarray, "node node"]) -> Int[np.ndarray, "4"]:
    """Ordered triples i->j, j->k, i->k by their number of negative ties."""
    from scipy.sparse import csr_array

    ties = [csr_array(wave == sign).astype(np.int64) for sign in (1, -1)]
    counts = np.zeros(4, np.int64)
    for first, second in np.ndindex(2, 2):
        paths = ties[first] @ ties[second]
        for third in range(2):
            counts[first + second + third] += paths.multiply(ties[third]).sum()
    return counts


def _transitions(panel: Panel, t: int) -> Int[np.ndarray, "3 3"]:
    """Ordered pairs by their state in wave `t - 1` and in wave `t`."""
    both = panel.present[t - 1] & panel.present[t]
    before, after = (panel.codes[s][np.ix_(both, both)] for s in (t - 1, t))
    np.fill_diagonal(before, UNKNOWN)
    states = _STATES.values()
    return np.array([[np.count_nonzero((before == a) & (after == b)) for b in states] for a in states])
