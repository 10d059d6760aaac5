"""How often and when the method rejected each row, over all instants."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_robust_se.numerics.kernel import Integers

STREAK = 3  # instants


def flattened(marks: NDArray[Any]) -> tuple[Integers, Integers]:
    """Turn each instant's array of rows, or None, into pairs of an instant and a row."""
    arrays = [rows for rows in marks.tolist() if rows is not None]
    instants = [at for at, rows in enumerate(marks.tolist()) if rows is not None] if arrays else []
    counts = np.array([len(rows) for rows in arrays], dtype=np.int64)
    rows = np.concatenate([np.zeros(0, dtype=np.int64), *arrays])
    return np.repeat(np.array(instants, dtype=np.int64), counts), rows


class Tally:
    """Counts with one entry for each row. Instants are positions in the series.

    Attributes
    ----------
    bad, suspect
        The instants with that status.
    kinds : dict
        For each kind of fault, the instants at which a bad row had it.
    first, last
        The first and the last instant at which the row was bad or suspect.
    longest
        The most rejections in a row.
    began, ended
        The first and the last instant of all streaks of rejections; -1 without one.
    """

    def __init__(self, n_rows: int) -> None:
        self.length = 0
        self.bad, self.suspect, self.longest, self._running = np.zeros((4, n_rows), dtype=np.int64)
        self.first, self.last, self.began, self.ended = np.full((4, n_rows), -1)
        self.kinds: dict[str, Integers] = {}

    def add(self, bad: NDArray[Any], suspect: NDArray[Any], fault: NDArray[Any]) -> None:
        """Count the next instants: their bad rows, suspect rows, and the bad rows' kinds."""
        rejections, doubts, n_rows = flattened(bad), flattened(suspect), len(self.bad)
        for count, (instant, row) in ((self.bad, rejections), (self.suspect, doubts)):
            count += np.bincount(row, minlength=n_rows)
            _stretch(self.first, self.last, row, instant + self.length, instant + self.length)
        if len(row := rejections[1]):
            codes, kinds = pd.factorize(np.concatenate([k for k in fault if k is not None]))
            for code, kind in enumerate(kinds):
                counts = np.bincount(row[codes == code], minlength=n_rows)
                self.kinds[kind] = self.kinds.get(kind, 0) + counts
        if len(bad):
            self._add_streaks(*rejections, len(bad))
        self.length += len(bad)

    def _add_streaks(self, instant: Integers, row: Integers, length: int) -> None:
        key = np.sort(row * (length + 1) + instant)
        starts = np.flatnonzero(np.diff(key, prepend=-2) > 1)
        size = np.diff(starts, append=len(key))
        row, start = np.divmod(key[starts], length + 1)
        end = start + size - 1
        size += (start == 0) * self._running[row]
        self._running[:] = 0
        self._running[row[end == length - 1]] = size[end == length - 1]
        np.maximum.at(self.longest, row, size)
        long, end = size >= STREAK, end + self.length
        _stretch(self.began, self.ended, row[long], (end - size + 1)[long], end[long])

    def usual_kind(self, row: int) -> tuple[str, int]:
        """Return the kind that a row had most often, and how often."""
        counts = [(kind, int(count[row])) for kind, count in self.kinds.items() if count[row]]
        return max(counts, key=lambda pair: pair[1], default=("gross", 0))


def _stretch(
    first: Integers, last: Integers, row: Integers, start: Integers, end: Integers
) -> None:
    """Widen the rows' spans, in place, to take in some more."""
    first[row[first[row] < 0]] = np.iinfo(first.dtype).max
    np.minimum.at(first, row, start)
    np.maximum.at(last, row, end)
