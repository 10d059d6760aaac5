"""Readings wait in a temporary file, so that a series of any length and order fits in memory."""

from __future__ import annotations

import tempfile
import threading
import weakref
from typing import Any, NamedTuple

import numpy as np

from pp_se_adapters.errors import EstimationError

_IN_MEMORY_BYTES = 2**24
_MARK_EVERY = 256


class Spool:
    """Arrays, one after another."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._lock = threading.Lock()
        self.size = 0
        weakref.finalize(self, self._file.close)

    def write(self, array: np.ndarray) -> int:
        """Append an array, and return where it starts."""
        start, self.size = self.size, self.size + array.nbytes
        try:
            self._file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        except OSError as error:
            raise EstimationError(
                f"The series cannot be kept in {tempfile.gettempdir()} while it is read: "
                f"{error.strerror}. Name another directory in the environment variable TMPDIR."
            ) from error
        return start

    def read(self, start: int, first: int, count: int, dtype: Any) -> np.ndarray:
        """Return `count` items from the `first` on, of the array at `start`."""
        array = np.empty(count, dtype)
        with self._lock:
            self._file.seek(start + first * array.itemsize)
            self._file.readinto(array.view(np.uint8).data)
        return array


class Records(NamedTuple):
    """Single readings: the time in ns, the target and the value, which is NaN if it was lost."""

    times: np.ndarray
    targets: np.ndarray
    values: np.ndarray

    def take(self, rows: Any) -> Records:
        return Records(*(array[rows] for array in self))


_TYPES = (np.int64, np.int32, np.float64)


def joined(parts: list[Records]) -> Records:
    """Return the records of all parts, in their order."""
    return Records(
        *(np.concatenate([np.zeros(0, t), *(p[n] for p in parts)]) for n, t in enumerate(_TYPES))
    )


class _Run(NamedTuple):
    starts: list[int]
    size: int
    marks: np.ndarray  # every `_MARK_EVERY`th time


class RecordSpool:
    """Runs of records, each in the order of time, from which any span can be fetched."""

    def __init__(self) -> None:
        self._spool, self._runs = Spool(), list[_Run]()
        self.spans: list[tuple[int, int]] = []  # the first and last time of each run
        self.size = 0

    def add(self, records: Records) -> np.ndarray:
        """Keep some records, and return their times in order."""
        if (records.times[1:] < records.times[:-1]).any():
            records = records.take(np.argsort(records.times, kind="stable"))
        times = records.times
        if len(times):
            typed = (np.asarray(array, kind) for array, kind in zip(records, _TYPES, strict=True))
            starts = [self._spool.write(array) for array in typed]
            self._runs.append(_Run(starts, len(times), times[::_MARK_EVERY].copy()))
            self.spans.append((int(times[0]), int(times[-1])))
            self.size += len(times)
        return times

    def between(self, start: int, stop: int) -> Records:
        """Return the records from `start` to before `stop`. Those of one time keep their order."""
        parts = []
        for run, (earliest, latest) in zip(self._runs, self.spans, strict=True):
            if earliest >= stop or latest < start:
                continue
            first, last = np.searchsorted(run.marks, (start, stop)) * _MARK_EVERY
            first = max(first - _MARK_EVERY, 0)
            count = min(last, run.size) - first
            places = zip(run.starts, _TYPES, strict=True)
            part = Records(*(self._spool.read(at, first, count, kind) for at, kind in places))
            parts.append(part.take(slice(*np.searchsorted(part.times, (start, stop)))))
        return joined(parts)
