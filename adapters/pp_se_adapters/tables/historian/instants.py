"""From single readings to one row per instant: the nearest reading, or else a held one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pp_se_adapters.tables.historian.spool import Records, RecordSpool

_WINDOW_CELLS = 500_000
_NEVER, _ALWAYS = -(2**63) + 1, 2**63 - 1


@dataclass
class Grid:
    """The instants and columns to fill. Times are in ns.

    Attributes
    ----------
    step
        Between instants; 0 if these are the times of the readings themselves.
    hold
        The age up to which a reading stands in for a missing one.
    column_of
        The column of each target.
    is_state
        The columns that keep their value until the next one, such as a switch's.
    """

    instants: np.ndarray
    step: int
    hold: int
    column_of: np.ndarray
    is_state: np.ndarray

    def windows(self, spool: RecordSpool) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yield the values of some instants at a time, and which of them are held."""
        width = len(self.is_state)
        last = np.full(width, _NEVER), np.full(width, np.nan)
        for instants, records in self._spans(spool):
            columns = self.column_of[records.targets]
            values, is_covered = self._nearest(instants, records, columns)
            held = None
            if self.hold or (self.step and self.is_state.any()):
                since, before = self._before(instants, records, columns, last)
                last, since, before = (since[-1], before[-1]), since[:-1], before[:-1]
                if self.hold:
                    held = (
                        ~is_covered & ~np.isnan(before) & (since >= instants[:, None] - self.hold)
                    )
                    values[held] = before[held]
                in_force = self.is_state & (since > _NEVER) & bool(self.step)
                values[in_force] = before[in_force]
            yield values, held

    def _spans(self, spool: RecordSpool) -> Iterator[tuple[np.ndarray, Records]]:
        per_instant = max(len(self.is_state), spool.size // max(len(self.instants), 1), 1)
        size = max(_WINDOW_CELLS // per_instant, 1)
        for first in range(0, len(self.instants), size):
            instants = self.instants[first : first + size]
            start = instants[0] - self.step // 2
            yield instants, spool.between(start, instants[-1] + max(self.step - self.step // 2, 1))

    def _slots(self, instants: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self.step:
            return (times - (instants[0] - self.step // 2)) // self.step
        return np.searchsorted(instants, times)

    def _nearest(
        self, instants: np.ndarray, records: Records, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's nearest sound reading, and whether it has any, sound or lost."""
        shape = len(instants), len(self.is_state)
        slots = self._slots(instants, records.times)
        cells = slots * shape[1] + columns
        values, is_covered = np.full(shape, np.nan), np.zeros(shape, bool)
        is_covered.ravel()[cells] = True
        chosen: np.ndarray | slice = slice(None)
        if np.count_nonzero(is_covered) < len(cells):
            lag = records.times - instants[slots]
            rank = np.where(np.isnan(records.values), _ALWAYS, 2 * np.abs(lag) + (lag > 0))
            best = np.full(values.size, _ALWAYS)
            np.minimum.at(best, cells, rank)
            chosen = _last_of_each(cells, rank == best[cells], values.size)
        values.ravel()[cells[chosen]] = records.values[chosen]
        return values, is_covered

    def _before(
        self,
        instants: np.ndarray,
        records: Records,
        columns: np.ndarray,
        last: tuple[np.ndarray, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the time and value of the last record up to each instant, and up to the end."""
        width = len(self.is_state)
        # A state that is stamped just after an instant came with that instant's scan.
        times = records.times - self.is_state[columns] * (self.step // 20)
        cells = np.searchsorted(instants, times) * width + columns + width
        since = np.full((len(instants) + 2, width), _NEVER)
        values = np.full(since.shape, np.nan)
        since[0], values[0] = last
        np.maximum.at(since.ravel(), cells, times)
        chosen = _last_of_each(cells, times == since.ravel()[cells], since.size)
        values.ravel()[cells[chosen]] = records.values[chosen]
        rows = np.maximum.accumulate((since > _NEVER) * np.arange(len(since))[:, None])[1:]
        return np.take_along_axis(since, rows, 0), np.take_along_axis(values, rows, 0)


def _last_of_each(cells: np.ndarray, allowed: np.ndarray, size: int) -> np.ndarray:
    """Return the position of the last allowed record in each cell."""
    rows, last = np.flatnonzero(allowed), np.full(size, -1)
    np.maximum.at(last, cells[rows], rows)
    return last[last >= 0]
