"""Files that are written as things happen, and begun anew at intervals."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import time
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from pp_robust_se.errors import EstimationError
from pp_se_adapters.tables.output import escape


class RollingFile:
    """Writes STEM-TIME.SUFFIX, where TIME is when the file was begun, in UTC.

    Nothing is buffered, so what was written survives a kill. No file is ever overwritten.

    Parameters
    ----------
    path : Path
        The folder, the stem and the suffix.
    roll : float
        The seconds that a file covers.
    keep : int, optional
        How many files to keep. Only those that this object wrote are ever deleted.

    Attributes
    ----------
    header : bytes
        What each file begins with.
    """

    def __init__(self, path: Path, roll: float, keep: int | None = None) -> None:
        self.header = b""
        self._path, self._roll, self._keep = path, roll, keep
        self._file: BinaryIO | None = None
        self._until = 0.0
        self._own: deque[Path] = deque()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._failure(error) from error

    def write(self, data: bytes) -> None:
        """Append whole lines or frames."""
        try:
            if self._file is None or time.monotonic() >= self._until:
                self.close()
                self._file, data = self._begin(), self.header + data
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise self._failure(error) from error

    def close(self) -> None:
        """End the current file. The next `write` begins another."""
        file, self._file = self._file, None
        if file is not None:
            with contextlib.suppress(OSError):  # a write that failed has said so
                file.close()

    def _begin(self) -> BinaryIO:
        self._until = time.monotonic() + self._roll
        stem = f"{self._path.stem}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
        for number in itertools.count():
            path = self._path.with_stem(f"{stem}_{number:03}" if number else stem)
            with contextlib.suppress(FileExistsError):
                file = open(path, "xb")  # noqa: SIM115
                break
        if self._keep is not None:
            self._own.append(path)
            if len(self._own) > self._keep:
                self._own.popleft().unlink(missing_ok=True)
        return file

    def _failure(self, error: OSError) -> EstimationError:
        folder = self._path.parent
        return EstimationError(f"{folder} cannot be written: {error.strerror or error}.")


def csv_line(cells: Iterable[object]) -> bytes:
    """Return a line of CSV, in which no text passes for a formula."""
    text = io.StringIO()
    csv.writer(text).writerow(map(escape, cells))
    return text.getvalue().encode(errors="backslashreplace")
