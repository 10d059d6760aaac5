"""The columns of a Parquet file."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.text import FilePath

_BATCH_CELLS = 2_000_000


class Parquet:
    """A file whose rows count from 1. pandas' unnamed index is a first column without a title."""

    def __init__(self, path: FilePath) -> None:
        self.path = path
        with self._opened() as file:
            names, self.size = file.schema_arrow.names, file.metadata.num_rows
        titles = ["" if name.startswith("__index_level_") else name for name in names]
        self._order = sorted(range(len(titles)), key=lambda column: bool(titles[column]))
        self.header = [titles[column] for column in self._order]

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            # An open file, since pyarrow would take some names for the address of a server.
            with open(os.fspath(self.path), "rb") as file:
                yield pq.ParquetFile(file, buffer_size=2**16, pre_buffer=False)
        except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
            cause = f"this Parquet file is damaged, or is no plain table ({error})."
            raise FileFormatError(cause, self.path) from error

    def batches(self, rows: int | None = None) -> Iterator[list[Any]]:
        """Yield some rows at a time, as a pyarrow array of numbers, times or text per column."""
        with self._opened() as file:
            for batch in file.iter_batches(rows or max(1, _BATCH_CELLS // len(self.header))):
                yield [_plain(batch.column(column)) for column in self._order]


def _plain(array: Any) -> Any:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return array.cast(pa.float64())
    if pa.types.is_duration(kind):
        return pa.array(array.to_pandas().dt.total_seconds())
    if pa.types.is_integer(kind) or pa.types.is_timestamp(kind):
        return array
    return array.cast(pa.string()).fill_null("")
