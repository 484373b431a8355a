"""Parquet files."""

import io

from b2l_jax.data.codes import check_cells
from b2l_jax.data.read.formats.file import File, check_bytes
from b2l_jax.data.read.formats.tables.frames import frame_table
from b2l_jax.data.read.records import Table


def recognises(file: File) -> bool:
    return file.data.startswith(b"PAR1") and 0 in file.data


def read(file: File) -> list[Table]:
    parquet = file.library("pyarrow.parquet", "parquet")
    with file.parsing("a Parquet file"):
        stored = parquet.ParquetFile(io.BytesIO(file.data))
        about = stored.metadata
        check_cells(file.name, about.num_rows * about.num_columns)
        check_bytes(file.name, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
        # Integers with gaps would otherwise become floats.
        frame = stored.read().to_pandas(integer_object_nulls=True)
        return [frame_table(frame, file.name, file.title, file.reading)]
