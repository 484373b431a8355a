"""Stata's .dta files."""

import io

from b2l_jax.data.read.formats.file import File
from b2l_jax.data.read.formats.tables.frames import frame_table, with_value_labels
from b2l_jax.data.read.records import Table


def recognises(file: File) -> bool:
    # Before Stata 13 a file began with a bare version number, which is no signature.
    return file.data.startswith(b"<stata_dta>") or (
        ".dta" in map(str.lower, file.path.suffixes) and 0 in file.data
    )


def read(file: File) -> list[Table]:
    import pandas as pd

    with file.parsing("a Stata file"):
        codes, labelled = (
            pd.read_stata(io.BytesIO(file.data), convert_categoricals=flag) for flag in (False, True)
        )
        return [frame_table(with_value_labels(codes, labelled), file.name, file.title, file.reading)]
