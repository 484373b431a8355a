"""Check the arrays that a user passes, and put them in a panel's form."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from b2l_jax.data.codes import MIN_NODES, UNKNOWN, Codes, Present, check_size, mark_absent
from b2l_jax.data.labels import index_of, plain, positions, text
from b2l_jax.data.strength import Cuts, grades_of
from b2l_jax.errors import DataError, DataWarning

Labels = tuple[Hashable, ...]


def is_frame(value: Any) -> bool:
    """Whether this is a pandas frame, found without importing pandas."""
    return hasattr(value, "columns") and hasattr(value, "iloc")


def has_labels(index: Any) -> bool:
    """Whether a pandas index was chosen by someone, rather than counted from 0 by default."""
    return index.name not in (None, "dim_0", "dim_1") or list(index) != list(range(len(index)))


def split_waves(y: Any, what: str) -> list[Any]:
    """One square matrix a wave, from a single matrix or a series of them."""
    try:
        single = len(np.shape(y)) == 2 if hasattr(y, "shape") else np.ndim(y[0]) == 1
        matrices = [y] if single else list(y)
        shapes = [np.shape(matrix) for matrix in matrices]
    except (TypeError, ValueError, LookupError):
        shapes = []
    if not shapes:
        raise DataError(f"{what} must be a square matrix, or a sequence of one or more square matrices.")
    for shape in shapes:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise DataError(f"{what} must be square matrices, as [wave, node, node]; one has shape {shape}.")
    return [matrix.to_pandas() if hasattr(matrix, "dims") else matrix for matrix in matrices]  # xarray


def frame_labels(frame: Any) -> tuple[Any, Any] | None:
    """The row and column labels of a labelled frame. One labelled side stands for both."""
    sides = [side for side in (frame.index, frame.columns) if has_labels(side)] if is_frame(frame) else []
    return (sides[0], sides[-1]) if sides else None


def aligned(matrix: Any, nodes: Labels, what: str) -> Float[np.ndarray, "node node"]:
    """A matrix as floats in the order of `nodes`. Nodes that a labelled frame lacks get NaN."""
    labels = frame_labels(matrix)
    try:
        if is_frame(matrix):
            matrix = matrix.to_numpy(dtype=float, na_value=np.nan)
        dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        values: np.ndarray = np.ma.filled(np.ma.asarray(dense, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must hold numbers, with NaN for missing: {error}.") from None
    if labels is None:
        if len(values) != len(nodes):
            raise DataError(
                f"{what} has {len(values)} rows, but there are {len(nodes)} nodes. Give every matrix all "
                "the nodes, with NaN in the row and column of an absent one, or pass labelled frames."
            )
        return values
    rows, columns = labels
    values = values[:, positions(rows, columns, f"the column labels of {what}")]
    index = index_of(rows, f"the row labels of {what}")
    order = [index.get(text(node), -1) for node in nodes]
    if max(order) < 0:
        raise DataError(f"None of the labels of {what} is a node. Label it as the nodes are labelled.")
    # Position -1 is the added row and column of NaN.
    return np.pad(values, (0, 1), constant_values=np.nan)[np.ix_(order, order)]


def node_labels(matrices: list[Any], nodes: Sequence[Hashable] | None) -> Labels:
    """The given labels, else those of the frames, else 0, 1, 2 and so on."""
    if nodes is None:
        framed = [labels[0] for labels in map(frame_labels, matrices) if labels]
        found = {text(label): label for labels in framed for label in labels}
        nodes = list(found.values()) or range(np.shape(matrices[0])[0])
    index_of(nodes, "nodes")
    if len(nodes) < MIN_NODES:
        raise DataError(f"A network needs at least {MIN_NODES} nodes; this one has {len(nodes)}.")
    return tuple(map(plain, nodes))


def wave_labels(count: int, waves: Sequence[Hashable] | None) -> Labels:
    """The given labels, else 0, 1, 2 and so on."""
    labels = tuple(range(count) if waves is None else map(plain, waves))
    if len(labels) != count:
        raise DataError(f"waves has {len(labels)} labels for {count} wave(s). Give one label a wave.")
    index_of(labels, "waves")
    return labels


def encode(
    matrices: list[Any], nodes: Labels, waves: Labels, cuts: Cuts | None = None
) -> tuple[Codes, Present]:
    """The codes of the dyads, or with `cuts` their grades, and who is present."""
    check_size(len(waves), len(nodes))
    codes = np.empty((len(waves), len(nodes), len(nodes)), np.int8)
    present = np.empty(codes.shape[:2], bool)
    loops = 0
    for t, matrix in enumerate(matrices):
        values = aligned(matrix, nodes, f"wave {waves[t]}").copy()
        loops += int(np.count_nonzero(np.nan_to_num(values.diagonal())))
        np.fill_diagonal(values, np.nan)
        known = ~np.isnan(values)
        for i, j in np.argwhere(known & ~np.isin(values, (-1, 0, 1)))[:1] if cuts is None else ():
            raise DataError(
                f"Entries must be -1, 0, 1 or NaN, but wave {waves[t]} has {values[i, j]:g} at "
                f"({nodes[i]!r}, {nodes[j]!r}). To turn weights into signs, pass numpy.sign(y); "
                "to keep their strength, pass cuts, such as strength=[2, 3]."
            )
        codes[t] = grades_of(values, cuts)
        present[t] = known.any(axis=0) | known.any(axis=1)
    if loops:
        warnings.warn(f"Dropped {loops} self-loop(s) from the diagonal.", DataWarning, stacklevel=3)
    mark_absent(codes, present)
    return codes, present


def hide_signs(
    codes: Codes, unsigned: Any, nodes: Labels, waves: Labels
) -> Bool[np.ndarray, "wave node node"] | None:
    """A user's mask of the ties of unknown sign, or None if it is empty. Their codes become unknown."""
    matrices = split_waves(unsigned, "unsigned")
    if len(matrices) != len(waves):
        raise DataError(f"unsigned has {len(matrices)} matrices. Give one for each of {len(waves)} wave(s).")
    mask = np.stack([np.nan_to_num(aligned(matrix, nodes, "unsigned")) != 0 for matrix in matrices])
    for t, i, j in np.argwhere(mask & (abs(codes) != 1))[:1]:
        raise DataError(
            f"unsigned marks ({nodes[i]!r}, {nodes[j]!r}) in wave {waves[t]}, but y has no tie. Put 1 there."
        )
    codes[mask] = UNKNOWN
    return mask if mask.any() else None


def is_directed(codes: Codes, nodes: Labels, waves: Labels, directed: bool | None) -> bool:
    """The direction that was asked for, checked; if none was, whether any wave is asymmetric."""
    for label, wave in zip(waves, codes, strict=True):
        for i, j in np.argwhere(wave != wave.T)[:1]:
            if directed is None or directed:
                return True
            raise DataError(
                f"directed=False, but wave {label} is not symmetric at ({nodes[i]!r}, {nodes[j]!r}). "
                "Pass directed=True, then call panel.to_undirected(rule)."
            )
    return bool(directed)


def node_attributes(attrs: Any, nodes: Labels, num_waves: int) -> dict[str, Shaped[np.ndarray, "wave node"]]:
    """Each attribute as an object array, with None for missing."""
    if attrs is None:
        return {}
    import pandas as pd

    if is_frame(attrs):
        attrs = _indexed_by_node(attrs, nodes)
    elif not isinstance(attrs, Mapping):
        raise DataError("node_attrs must be a DataFrame, or a dict of sequences such as {'party': [...]}.")
    result = {}
    for name, values in attrs.items():
        what = f"node attribute {name!r}"
        if isinstance(values, Mapping) or (isinstance(values, pd.Series) and _is_labelled(values, nodes)):
            listed = [value for _, value in values.items()]
            values = [listed[i] for i in positions(nodes, values.keys(), f"the labels of {what}")]
        array = np.array(values, dtype=object)
        if array.shape not in ((len(nodes),), (num_waves, len(nodes))):
            raise DataError(
                f"The {what} has shape {array.shape}. Give one value for each of the {len(nodes)} nodes, "
                f"or one such row for each of the {num_waves} wave(s)."
            )
        array = np.where(pd.isna(array), np.array(None), np.frompyfunc(plain, 1, 1)(array))
        result[str(name)] = np.broadcast_to(array, (num_waves, len(nodes))).copy()
    return result


def _is_labelled(series: Any, nodes: Labels) -> bool:
    return has_labels(series.index) or set(series.index) >= set(nodes)


def _indexed_by_node(frame: Any, nodes: Labels) -> Any:
    """Index a frame by the column that holds the node labels, unless its index already does."""
    wanted = set(map(text, nodes))
    if has_labels(frame.index) and wanted <= set(map(text, frame.index)):
        return frame
    # Default labels are positions, and a column of ranks must not be taken for them.
    if nodes != tuple(range(len(nodes))):
        shared = {name: len(wanted & set(map(text, column))) for name, column in frame.items()}
        best = max(shared, key=shared.__getitem__, default=None)
        if best is not None and shared[best] > len(wanted) / 2 and frame[best].is_unique:
            return frame.set_index(best)
    elif len(frame) == len(nodes):
        return frame.reset_index(drop=True)
    return frame


def dyad_attributes(
    attrs: Mapping[str, Any] | None, nodes: Labels, num_waves: int
) -> dict[str, Float[np.ndarray, "wave node node"]]:
    """Each covariate as floats. One that does not vary by wave is stored once."""
    if attrs is not None and not isinstance(attrs, Mapping):
        raise DataError("dyad_attrs must be a dict of matrices, such as {'distance': matrix}.")
    result = {}
    for name, values in (attrs or {}).items():
        what = f"dyad attribute {name!r}"
        matrices = split_waves(values, f"The {what}")
        if len(matrices) not in (1, num_waves):
            raise DataError(f"The {what} has {len(matrices)} matrices. Give one, or one for each wave.")
        stack = np.stack([aligned(matrix, nodes, what) for matrix in matrices])
        result[str(name)] = np.broadcast_to(stack, (num_waves, len(nodes), len(nodes)))
    return result
