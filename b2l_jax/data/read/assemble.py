"""Join listings, node tables and covariates into a panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from b2l_jax.data.codes import MIN_NODES, Present, check_size, mark_absent
from b2l_jax.data.labels import some, typed
from b2l_jax.data.panel import Panel
from b2l_jax.data.read import nodes as node_tables
from b2l_jax.data.read import ties as tie_lists
from b2l_jax.data.read.columns import simple
from b2l_jax.data.read.listings import read_listings
from b2l_jax.data.read.nodes import NodeTable, locate, locate_waves
from b2l_jax.data.read.records import Listing, Reading, Table, each_distinct
from b2l_jax.data.read.ties import Ties
from b2l_jax.data.read.waves import assign_waves
from b2l_jax.errors import DataError

_LABELS_QUOTED = 3  # Enough to show, in a message, how the nodes are spelled.


class _Overlap(NamedTuple):
    """The least that neighbouring waves should share, or else their labels seem to change."""

    share: float  # Of the smaller wave's nodes.
    fewest: int  # A smaller wave says nothing.


_DECLARED_OVERLAP = _Overlap(share=0.5, fewest=MIN_NODES)  # Most members stay from one wave to the next.
# A tie list shows only the nodes that have ties, and those vary more than the members do.
_TIE_LIST_OVERLAP = _Overlap(share=0.1, fewest=10)


def assemble(data: Any, nodes: Any, presence: Any, dyad_attrs: Mapping[str, Any], reading: Reading) -> Panel:
    """Read everything that `read_panel` was given."""
    size_matters = reading.threshold > 0 or reading.repeats == "sum"
    listings, extras = read_listings(data, reading, size_matters)
    if len({len(n.nodes or ()) for n in listings if not n.is_labelled}) > 1:
        raise DataError(
            "The matrices differ in size and have no labels, so nodes cannot be matched. Label them."
        )
    used = {label for listing in listings for label in node_tables.labels_in(listing)}
    known = {node_tables.keyed(label, reading).casefold() for label in used}
    roster = _given_table(nodes, "nodes", known, reading)
    members = _given_table(presence, "presence", known, reading)

    # The panel's axes.
    more_times = [] if members is None or members.times is None else list(members.times)
    waves, wave_of, order_of = assign_waves(listings, more_times, reading)
    labels, position = node_tables.index_nodes(listings, [t for t in (roster, members) if t], reading)
    if len(labels) < MIN_NODES:
        raise DataError(
            f"{listings[0].table.name} has {len(labels)} node(s); a network needs at least {MIN_NODES}."
        )
    check_size(len(waves), len(labels))

    # The ties, and who is present.
    ties = tie_lists.without_loops(_ties(listings, wave_of, order_of, position, len(labels)), reading)
    directed = tie_lists.is_directed(ties, reading)
    spans = _spans(listings, wave_of, len(waves))
    if members:
        present = _listed_presence(members, ties, labels, waves, reading)
    else:
        present = _declared_presence(ties, spans, position, waves, reading)
        if reading.key is None and reading.period is None and reading.breaks is None:
            _check_overlap(ties, present, waves, reading)
    codes = tie_lists.encode(ties, len(waves), directed, reading)
    mark_absent(codes, present)

    # The attributes. A later table overwrites an earlier one.
    attrs = _Attributes(labels, waves, present, reading)
    if roster is None:
        for listing, span in zip(listings, spans, strict=True):
            attrs.add_found(listing.table.node_tables, span, known)
        attrs.add_found(extras, np.arange(len(waves)), known)
    if members and members.attrs:
        attrs.add_given(members, listings[0].is_labelled)
    if roster:
        attrs.add_given(roster, listings[0].is_labelled)
    covariates = {
        str(name): _covariate(source, labels, waves, reading) for name, source in dyad_attrs.items()
    }
    return Panel(
        codes=codes,
        present=present,
        nodes=typed(labels),
        waves=typed(waves),
        directed=directed,
        node_attrs=attrs.values,
        dyad_attrs=covariates,
        notes=tuple(dict.fromkeys(reading.notes)),
    )


def _given_table(source: Any, what: str, known: set[str], reading: Reading) -> NodeTable | None:
    if source is None:
        return None
    table = node_tables.read_table(source, what, known, reading)
    found = node_tables.node_table(table, known, what == "presence", reading)
    if found is None:
        examples = some(sorted(known), _LABELS_QUOTED)
        raise DataError(
            f"No column of {table.name} holds the nodes' labels, such as {examples}. "
            "Use the same labels in both, or pass key= to make them match."
        )
    return found


def _ties(
    listings: list[Listing],
    waves: list[np.ndarray],
    orders: list[np.ndarray],
    position: dict[str, int],
    num_nodes: int,
) -> Ties:
    """The dyads of all listings in order of time, without those of waves that were left out."""
    parts = []
    for k, (listing, wave, order) in enumerate(zip(listings, waves, orders, strict=True)):
        count = len(listing.weight)
        ends = (each_distinct(position.__getitem__, end, int) for end in (listing.source, listing.target))
        origin = np.column_stack([np.full(count, k), np.arange(count)])
        parts.append(
            (np.broadcast_to(order, count), origin, np.broadcast_to(wave, count), *ends, listing.weight)
        )
    order, *arrays = map(np.concatenate, zip(*parts, strict=True))
    ties = Ties(listings, num_nodes, *arrays)
    kept = np.flatnonzero(ties.wave >= 0)
    return ties.take(kept[np.argsort(order[kept], kind="stable")])


def _spans(listings: list[Listing], wave_of: list[np.ndarray], num_waves: int) -> list[np.ndarray]:
    """The waves that each listing covers. A lone list with times covers even those without ties."""
    if len(listings) == 1 and listings[0].time is not None:
        return [np.arange(num_waves)]
    return [np.unique(wave[wave >= 0]) for wave in wave_of]


def _listed_presence(
    members: NodeTable, ties: Ties, labels: list[str], waves: list[str], reading: Reading
) -> Present:
    """Who is present, as the presence table says."""
    assert members.times is not None
    node = locate(members.labels, labels, reading)
    wave = locate_waves(members.times, waves, members.table, reading)
    kept = (node >= 0) & (wave >= 0)
    for name in [name for name in members.attrs if simple(name) in ("present", "presence", "active")]:
        kept &= [str(value).casefold() in ("1", "true", "yes") for value in members.attrs.pop(name)]
    present = np.zeros((len(waves), len(labels)), bool)
    present[wave[kept], node[kept]] = True
    is_stray = ~(present[ties.wave, ties.source] & present[ties.wave, ties.target])
    if (stray := np.flatnonzero(is_stray & (np.nan_to_num(ties.weight) != 0))).size:
        reading.warn(
            f"Dropped {len(stray):,} tie(s) with an end that {members.table.name} omits from that wave; "
            f"the first is at {ties.where(stray[0])}."
        )
    return present


def _declared_presence(
    ties: Ties, spans: list[np.ndarray], position: dict[str, int], waves: list[str], reading: Reading
) -> Present:
    """A matrix or a graph says who is present. A tie list cannot, so there everyone is."""
    present = np.zeros((len(waves), ties.num_nodes), bool)
    for listing, span in zip(ties.listings, spans, strict=True):
        if listing.nodes is None:
            present[span] = True
        else:
            here = [position[label] for label in set(listing.nodes) - set(listing.absent)]
            present[np.ix_(span, np.array(here, int))] = True
    present[ties.wave, ties.source] = present[ties.wave, ties.target] = True
    if all(listing.nodes is None for listing in ties.listings):
        present[:] = True
        if len(waves) > 1:
            reading.notes.append("Every node counts as present in every wave; presence= can say otherwise.")
    return present


def _check_overlap(ties: Ties, present: Present, waves: list[str], reading: Reading) -> None:
    """Warn where the labels seem to change between waves."""
    is_declared = all(listing.nodes is not None for listing in ties.listings)
    seen = present.copy() if is_declared else np.zeros_like(present)
    seen[ties.wave, ties.source] = seen[ties.wave, ties.target] = True
    share, fewest = _DECLARED_OVERLAP if is_declared else _TIE_LIST_OVERLAP
    for t in range(1, len(waves)):
        shared, smaller = (seen[t - 1] & seen[t]).sum(), seen[t - 1 : t + 1].sum(axis=1).min()
        if smaller >= fewest and shared < share * smaller:
            reading.warn(
                f"Waves {waves[t - 1]} and {waves[t]} share few labels: {shared} of {smaller}. If labels "
                "change between waves, pass key=, a function that returns the part that stays the same."
            )


@dataclass(frozen=True)
class _Attributes:
    """The nodes' attributes, gathered table by table."""

    labels: list[str]
    waves: list[str]
    present: Present
    reading: Reading
    values: dict[str, np.ndarray] = field(default_factory=dict)

    def add_found(self, tables: Sequence[Table], span: np.ndarray, known: set[str]) -> None:
        """Add tables that came with the ties. They need not be about the nodes."""
        for table in tables:
            if found := node_tables.node_table(table, known, False, self.reading):
                self._add(found, span)
            else:
                self.reading.warn(
                    f"Left out {table.name}: no column holds the nodes' labels. key= can make them match."
                )

    def add_given(self, source: NodeTable, are_ties_labelled: bool) -> None:
        """Add the table that `nodes=` or `presence=` names."""
        is_complete = self._add(source, np.arange(len(self.waves)))
        if not is_complete and not are_ties_labelled:
            raise DataError(
                "An unlabelled matrix has the nodes 0, 1, 2, ... Give it the node table's labels."
            )

    def _add(self, source: NodeTable, span: np.ndarray) -> bool:
        """Returns whether the table has a row for every node of the waves `span`."""
        covered = node_tables.add_attributes(self.values, source, self.labels, self.waves, span, self.reading)
        lacking = self.present[span].any(axis=0)
        lacking[covered] = False
        if lacking.any():
            names = some([self.labels[i] for i in np.flatnonzero(lacking)])
            self.reading.warn(
                f"{source.table.name} has no row for {lacking.sum():,} node(s): {names}. "
                "Their attributes are missing."
            )
        return not lacking.any()


def _covariate(
    source: Any, labels: list[str], waves: list[str], reading: Reading
) -> Float[np.ndarray, "wave node node"]:
    """A dyadic covariate from labelled matrices or lists of pairs. What they leave out is NaN."""
    # The settings that describe the ties' files do not hold for this one.
    reading = replace(
        reading,
        columns={},
        layout=None,
        header=None,
        sheets=None,
        directed=None,
        signs={"": None},
        warnings=[],
    )
    listings, _ = read_listings(source, reading, size_matters=True)
    varies = len(listings) > 1 or listings[0].time is not None
    check_size(len(waves) if varies else 1, len(labels), bytes_per_dyad=np.dtype(float).itemsize)
    # The last row, column and wave take the entries of labels that the panel does not have.
    values = np.full((len(waves) + 1 if varies else 1, len(labels) + 1, len(labels) + 1), np.nan)
    for listing in listings:
        times = np.array([listing.table.title], object) if listing.time is None else listing.time
        wave = locate_waves(times, waves, listing.table, reading) if varies else np.zeros(1, int)
        i, j = (locate(end, labels, reading) for end in (listing.source, listing.target))
        here = locate(
            [label for label in listing.nodes or () if label not in listing.absent], labels, reading
        )
        if max(i.max(initial=-1), here.max(initial=-1)) < 0 or not listing.is_labelled:
            raise DataError(
                f"{listing.table.name} does not have the nodes' labels, such as "
                f"{some(labels, _LABELS_QUOTED)}. Add them."
            )
        if listing.is_matrix:
            values[np.ix_(wave, here, here)] = 0
        else:
            values[wave, j, i] = listing.weight  # A pair listed one way holds both ways.
        values[wave, i, j] = listing.weight
        in_panel = (i >= 0) & (j >= 0) & (wave >= 0)
        is_lost = in_panel & ~np.isclose(values[wave, i, j], listing.weight, equal_nan=True)
        for row in listing.rows[is_lost][:1]:
            raise DataError(
                f"{listing.table.where(row)}: this pair is listed again with another value. Keep one."
            )
    return np.broadcast_to(values[: len(waves), :-1, :-1], (len(waves), len(labels), len(labels)))
