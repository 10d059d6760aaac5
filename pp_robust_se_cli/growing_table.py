"""A CSV table that arrives in chunks, and waits on disk until the run has succeeded."""

from __future__ import annotations

import codecs
import io
import shutil
import tempfile
from pathlib import Path

import pandas as pd

from pp_se_adapters.tables.output import csv_text


class GrowingTable:
    """Gives the file that `write_csv` would for the whole table, but for trailing zeros.

    Parameters
    ----------
    target : Path
        Where it will go. It waits on the same disk, since the system's temporary folder may be
        held in memory.
    """

    def __init__(self, target: Path) -> None:
        folder = next(folder for folder in target.absolute().parents if folder.exists())
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._ascii = True

    def append(self, table: pd.DataFrame, index: bool = True) -> None:
        """Add rows; the first ones bring the header."""
        if not self._file.tell():
            self._write(csv_text(table.iloc[:0], index=index).encode("utf-8", "backslashreplace"))
        if index and table.size and all(kind == "float64" for kind in set(table.dtypes)):
            self._write(_numbers(table))
        else:
            text = csv_text(table, index=index, header=False)
            self._write(text.encode("utf-8", "backslashreplace"))

    def _write(self, data: bytes) -> None:
        self._ascii &= data.isascii()
        self._file.write(data)

    def save(self, path: Path) -> None:
        """Write all of it."""
        self._file.seek(0)
        with open(path, "wb") as file:
            file.write(b"" if self._ascii else codecs.BOM_UTF8)
            shutil.copyfileobj(self._file, file)

    def close(self) -> None:
        """Give the disk space back."""
        self._file.close()


def _numbers(table: pd.DataFrame) -> bytes:
    """Format a table of floats with pyarrow, which is ten times as fast at it as pandas."""
    import pyarrow as pa
    from pyarrow import csv

    columns = [pa.array(column, from_pandas=True) for column in table.to_numpy().T]
    body = io.BytesIO()
    numbers = pa.table(columns, names=[str(number) for number in range(len(columns))])
    csv.write_csv(numbers, body, csv.WriteOptions(include_header=False))
    # pandas quotes the labels, and ends each with a comma for the one empty cell.
    labels = csv_text(pd.DataFrame({"": ""}, index=table.index), header=False)
    starts = labels.encode("utf-8", "backslashreplace").split(b",\r\n")
    lines = zip(starts, body.getvalue().splitlines(), strict=False)
    return b"".join(start + b"," + line + b"\r\n" for start, line in lines)
