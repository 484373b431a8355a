"""pandas frames."""

from typing import Any

from b2l_jax.data.arrays import has_labels
from b2l_jax.data.labels import text
from b2l_jax.data.read.records import Table, make_table


def frame_table(frame: Any, name: str, title: str) -> Table:
    """A frame as a table. An index that holds labels becomes its first columns."""
    is_shuffled = has_labels(frame.columns) and set(map(text, frame.index)) == set(map(text, frame.columns))
    if has_labels(frame.index) or is_shuffled:
        names = ["" if label is None or label in frame.columns else label for label in frame.index.names]
        frame = frame.rename_axis(index=names).reset_index(allow_duplicates=True)
    rows = [list(frame.columns), *frame.to_numpy(dtype=object)]
    return make_table(name, title, rows, range(len(rows)), header=True, decimal=".")
