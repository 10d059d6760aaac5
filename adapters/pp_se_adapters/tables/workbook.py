"""The cells of an xlsx file."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.tables.table import Percentage
from pp_se_adapters.text import MAX_LINES, MAX_UNPACKED_BYTES, FilePath

_FORMULA = re.compile(rb"<(?:\w{1,20}:)?f[ >/]")


def _value(cell: Any) -> Any:
    """Return a cell's value. An empty one is an empty string."""
    value = cell.value
    if isinstance(value, int | float) and cell.has_style and cell.number_format.endswith("%"):
        return Percentage(value)
    return "" if value is None else value


class Workbook:
    """A workbook in memory, opened with openpyxl."""

    def __init__(self, data: bytes, path: FilePath, max_cells: int) -> None:
        self.data, self.path, self.max_cells = data, path, max_cells
        try:
            import openpyxl
        except ImportError:
            raise FileFormatError(
                "reading xlsx files needs openpyxl. Install the `excel` extra "
                '(pip install ".[excel]", or pip install openpyxl), or save the table as CSV.',
                path,
            ) from None
        self._load = openpyxl.load_workbook
        with self._own_errors(), zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise FileFormatError(
                    f"the file unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB.",
                    path,
                )
            parts = [name for name in archive.namelist() if "worksheets/" in name]
            self.has_formulas = any(_FORMULA.search(archive.read(name)) for name in parts)
            self._values = self._open(data_only=True)
            self.names: list[str] = [sheet.title for sheet in self._values.worksheets]

    @contextlib.contextmanager
    def _own_errors(self) -> Iterator[None]:
        try:
            yield
        except FileFormatError:
            raise
        except Exception as error:  # a damaged file fails in zipfile, XML or openpyxl, in any way
            raise FileFormatError(
                "this is not an xlsx file, or it is damaged.", self.path
            ) from error

    def _open(self, data_only: bool) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            book = self._load(io.BytesIO(self.data), read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a wrong size
        return book

    def rows(self, name: str, check_formulas: bool = False) -> Iterator[tuple[int, list[Any]]]:
        """Yield each row's number and values; an empty cell is an empty string."""
        with self._own_errors():
            formulas = None
            if check_formulas and self.has_formulas:
                formulas = self._open(data_only=False)[name].iter_rows()
            count = 0
            for line, cells in enumerate(self._values[name].iter_rows(), 1):
                count += len(cells)
                if count > self.max_cells or line > MAX_LINES:
                    raise FileFormatError(
                        f"the sheet has more than the limit of {self.max_cells:,} cells or "
                        f"{MAX_LINES:,} rows.",
                        self.path,
                        line,
                    )
                if formulas is not None:
                    self._check_computed(line, cells, next(formulas))
                yield line, [*map(_value, cells)]

    def _check_computed(self, line: int, cells: Any, sources: Any) -> None:
        for column, (cell, source) in enumerate(zip(cells, sources, strict=True), 1):
            if source.data_type == "f" and cell.value is None and cell.data_type != "str":
                raise FileFormatError(
                    "this formula has no stored result. Open the workbook in a spreadsheet "
                    "program and save it again.",
                    self.path,
                    line,
                    column,
                )
