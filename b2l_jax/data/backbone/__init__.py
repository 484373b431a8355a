"""`backbone`: a signed panel from two-mode records, by the stochastic degree sequence model."""

import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float

from b2l_jax.data.backbone.null import fit_null
from b2l_jax.data.backbone.records import NAMES, Wave, read_records
from b2l_jax.data.backbone.tails import tail_chances
from b2l_jax.data.codes import MIN_NODES, Present, check_size, mark_absent
from b2l_jax.data.labels import typed
from b2l_jax.data.panel import Panel
from b2l_jax.data.read import check_reading
from b2l_jax.data.read import nodes as node_tables
from b2l_jax.data.read.assemble import Attributes, given_table
from b2l_jax.data.read.records import Reading
from b2l_jax.errors import DataError, DataWarning, choices
from b2l_jax.names import CORRECTIONS
from b2l_jax.runtime.threads import single_threaded_blas

# The arguments of `read_panel` that mean the same for records.
OPTIONS = ("key", "waves", "period", "breaks", "dayfirst", "encoding", "separator", "skip_rows")
OF_NODE_TABLES = ("decimal", "na_values")
P_VALUES = ("p_positive", "p_negative")


def backbone(
    records: Any,
    nodes: Any = None,
    *,
    alpha: float = 0.05,
    correction: Literal["bonferroni", "holm", "fdr"] | None = None,
    missing_as_zero: bool = True,
    columns: Mapping[str, str | int | None] | None = None,
    **options: Any,
) -> Panel:
    """The signed backbone of two-mode records, such as who sponsored which bill (Neal 2014).

    In each wave, two nodes get a positive tie if they share more items than chance would give them, and a
    negative tie if fewer. Chance keeps each node's and each item's expected number of records (Neal,
    Domagalski and Sagan 2021).

    Args:
        records: A DataFrame or a file with the columns `node`, `item` and, if any, `wave`; a matrix
            `[node, item]` of 0 and 1; or a list of these, or a dict by wave. A node is present in the waves
            in which it has a row. A row whose item is blank lists a member who backed nothing.
        nodes: A table of node attributes, as for `read_panel`. With a column `wave`, they may vary.
        alpha: The level of the two-sided test of each pair.
        correction: For the number of pairs tested in a wave. `"fdr"` is Benjamini and Hochberg's.
        missing_as_zero: Whether pairs that share no item are tested too. In R the default is false.
        columns: The column of any of `node`, `item` and `wave`, by name or by position from 0.
        **options: `key`, `waves`, `period`, `breaks`, `dayfirst`, `encoding`, `separator`, `skip_rows`,
            `decimal` and `na_values`, as for `read_panel`.

    Returns:
        An undirected panel. Its `dyad_attrs` hold the one-sided p-values, before any correction:
        `p_positive` of sharing at least so many items, and `p_negative` of at most so many. They are NaN
        for a pair that was not tested.

    Raises:
        DataError: If the records are wrong or ambiguous. The message names the place and the fix.
    """
    if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise DataError(f"alpha must be a number between 0 and 1, such as 0.05, not {alpha!r}.")
    if correction is not None and correction not in CORRECTIONS:
        raise DataError(f"Unknown correction {correction!r}. {choices(correction, CORRECTIONS)}")
    if missing_as_zero not in (True, False):
        raise DataError(f"missing_as_zero must be True or False, not {missing_as_zero!r}.")
    reading = _reading(columns, options)
    waves = read_records(records, reading)
    labels, present, attrs = _members(waves, nodes, replace(reading, columns={}))
    check_size(len(waves), len(labels), len(P_VALUES) * np.dtype(float).itemsize)
    codes = np.zeros((len(waves), len(labels), len(labels)), np.int8)
    p_values = np.full((len(P_VALUES), *codes.shape), np.nan)
    for t, wave in enumerate(waves.values()):
        # A member whom only the table of nodes lists backs nothing, so each count is 0 for certain.
        here, listed = np.flatnonzero(present[t]), node_tables.locate(wave.nodes, labels, _plain(reading))
        p_values[:, t, here[:, None], here] = 1 if missing_as_zero else np.nan
        p_values[:, t, listed[:, None], listed] = _p_values(wave.backed, missing_as_zero)
        p_values[:, t, here, here] = np.nan
        codes[t] = _signs(p_values[:, t], alpha, correction)
    mark_absent(codes, present)
    for message in dict.fromkeys(reading.warnings):
        warnings.warn(message, DataWarning, stacklevel=2)
    note = (
        f"A signed backbone at alpha = {alpha:g}, with {f'the {correction}' if correction else 'no'} "
        f"correction. Pairs that share nothing were {'' if missing_as_zero else 'not '}tested."
    )
    return Panel(
        codes=codes,
        present=present,
        nodes=typed(labels),
        waves=typed(list(waves)),
        directed=False,
        node_attrs=attrs,
        dyad_attrs=dict(zip(P_VALUES, p_values, strict=True)),
        notes=(note, *dict.fromkeys(reading.notes)),
    )


def _reading(columns: Any, options: dict[str, Any]) -> Reading:
    if not isinstance(columns, Mapping | None):
        raise DataError(f"columns must be a dict, not a {type(columns).__name__}.")
    for what, given, valid in [
        ("column", columns or {}, NAMES),
        ("argument", options, OPTIONS + OF_NODE_TABLES),
    ]:
        for name in set(given) - set(valid):
            raise DataError(f"backbone has no {what} {name!r}. {choices(name, valid)}")
    unset: dict[str, Any] = dict.fromkeys(each.name for each in fields(Reading))
    unset |= {"columns": {}, "signs": {}, "threshold": 0, "notes": [], "warnings": []}
    for name in ("waves", "na_values"):
        if isinstance(options.get(name), str | int):
            options[name] = [options[name]]
    reading = Reading(**unset | options)
    check_reading(reading)
    return replace(reading, columns=columns or {})


def _plain(reading: Reading) -> Reading:
    """For labels that `key=` has renamed already."""
    return replace(reading, key=None)


def _members(
    waves: dict[str, Wave], nodes: Any, reading: Reading
) -> tuple[list[str], Present, dict[str, np.ndarray]]:
    """The nodes, who is in each wave, and their attributes. A table's further nodes back nothing."""
    labels = list(dict.fromkeys(node for wave in waves.values() for node in wave.nodes))
    known = {label.casefold() for label in labels}
    roster = given_table(nodes, "nodes", known, reading)
    listed = [] if roster is None else [node_tables.keyed(label, reading) for label in roster.labels]
    idle = list(dict.fromkeys(label for label in listed if label.casefold() not in known))
    labels += idle
    if len(labels) < MIN_NODES:
        raise DataError(f"The records have {len(labels)} node(s); a network needs at least {MIN_NODES}.")
    present = np.zeros((len(waves), len(labels)), bool)
    for here, wave in zip(present, waves.values(), strict=True):
        here[node_tables.locate(wave.nodes, labels, _plain(reading))] = True
    attrs = Attributes(labels, list(waves), present, reading)
    if roster is None:
        return labels, present, {}
    if roster.times is None:
        present[:, len(labels) - len(idle) :] = True
    else:
        times = node_tables.locate_waves(roster.times, list(waves), roster.table, reading)
        present[times[times >= 0], node_tables.locate(roster.labels, labels, reading)[times >= 0]] = True
    attrs.add_given(roster, are_ties_labelled=True)
    return labels, present, attrs.values


def _p_values(
    backed: Bool[np.ndarray, "node item"], missing_as_zero: bool
) -> Float[np.ndarray, "2 node node"]:
    found = np.full((len(P_VALUES), len(backed), len(backed)), 1.0 if missing_as_zero else np.nan)
    if backed.any():
        # Only floats get a fast matrix product. Single ones count exactly up to 2**24 items.
        matrix = backed.astype(np.float32 if backed.shape[1] < 2**24 else float)
        counts = (matrix @ matrix.T).astype(int)
        first, second = np.nonzero(np.triu((counts > 0) | missing_as_zero, 1))
        with single_threaded_blas:  # These matrices are small.
            null = fit_null(counts.diagonal(), matrix.sum(0))
            found[:, first, second] = found[:, second, first] = tail_chances(
                null, first, second, counts[first, second]
            )
    return found


def _signs(p_values: Float[np.ndarray, "2 node node"], alpha: float, correction: str | None) -> np.ndarray:
    tested = np.triu(~np.isnan(p_values[0]))
    above, below = p_values[:, tested]
    two_sided, signs = np.minimum(2 * np.minimum(above, below), 1), np.zeros(tested.shape, np.int8)
    signs[tested] = np.where(above < below, 1, -1) * (_adjusted(two_sided, correction) < alpha)
    return signs + signs.T


def _adjusted(p: Float[np.ndarray, " pair"], correction: str | None) -> Float[np.ndarray, " pair"]:
    if correction is None or not len(p):
        return p
    if correction == "bonferroni":
        return p * len(p)
    if correction == "fdr":
        from scipy.stats import false_discovery_control

        return false_discovery_control(p)
    order, adjusted = np.argsort(p), np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))  # Holm (1979)
    return adjusted
